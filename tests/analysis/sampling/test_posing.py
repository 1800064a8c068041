"""Distinct rows and their scaling, on tables that are cut into many blocks."""

import gc
import weakref
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

from experiments.support.cohorts import cohort
from pslib_jax._options import TableOptions
from pslib_jax.analysis.sampling.problem import pose
from pslib_jax.analysis.sampling.scaling import column_moments
from pslib_jax.analysis.terms.effects import varying_columns
from pslib_jax.analysis.terms.kinds import columns_of
from pslib_jax.data import blocks
from pslib_jax.data.study import merging
from pslib_jax.data.study.loading import load_study
from pslib_jax.model.survival import arrange
from tests.data.samples import load

EDGES, SIZE = np.array([0.0, 2, 5, 9]), 600
ALL_VARY = np.ones(5, bool)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_CELLS", 200)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "time": rng.integers(1, 10, SIZE),
            "dead": rng.random(SIZE) < 0.6,
            "year": rng.integers(2000, 2003, SIZE),
            "dose": rng.choice([-1.0, 4.0], SIZE),
            "arm": rng.choice(["a", "b", "c"], SIZE),
            "count": rng.choice([0, 0.7, 1, 1.3], SIZE),
        }
    )


def design_of(problem):
    return problem.scaling.design(problem.study.design, problem.rows)


def study_of(table, formula="year + dose + C(arm)"):
    return load(table[table["count"] > 0], formula=formula, weights_col="count", resolution=0)


@pytest.mark.parametrize("kept_bits", [2**64 - 1, 2**10 - 1, 0], ids=["whole", "last", "none"])
def test_only_equal_rows_are_merged_however_their_digests_collide(table, monkeypatch, kept_bits):
    digests = merging._digests
    monkeypatch.setattr(merging, "_digests", lambda it: digests(it) & np.uint64(kept_bits))
    keys = ["time", "year", "dose"]
    rows, weights = merging.distinct_rows(
        [table[key].to_numpy() for key in keys], table["count"].to_numpy()
    )
    expected = table[table["count"] > 0].groupby(keys)["count"].sum()
    found = table.iloc[rows].assign(count=weights).groupby(keys)["count"].sum()
    pd.testing.assert_series_equal(found, expected)
    assert kept_bits < 2**64 - 1 or len(rows) == len(expected)


def test_the_order_of_rows_and_of_terms_changes_no_bit(table):
    first = pose(study_of(table), EDGES, ALL_VARY)
    shuffled = table.sample(frac=1, random_state=0)
    second = pose(study_of(shuffled, "C(arm) + dose + year"), EDGES, ALL_VARY)
    np.testing.assert_array_equal(design_of(first), design_of(second))
    np.testing.assert_equal(first.columns, second.columns)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e140])
def test_moments_are_those_of_the_whole_column(unit):
    rng = np.random.default_rng(1)
    steps = np.arange(SIZE) // 200  # constant in each block, and yet of three values
    design = np.column_stack([1e6 + rng.normal(size=SIZE), steps, steps > 0, np.full(SIZE, 3)])
    exposure, events = rng.random((2, SIZE)) * (np.arange(SIZE) >= 50)  # a block with no mass
    mass = exposure / exposure.sum() + events / events.sum()
    found = column_moments(design * unit, np.arange(SIZE), exposure, events)
    mean = np.average(design, axis=0, weights=mass)
    sd = np.sqrt(np.average((design - mean) ** 2, axis=0, weights=mass))
    np.testing.assert_allclose(found.mean / unit, mean, rtol=1e-13)
    np.testing.assert_allclose(found.sd / unit, sd, rtol=1e-8, atol=1e-13)
    assert found.is_binary.tolist() == [False, False, True, True]


def test_scaled_rows_and_coefficients_give_the_same_log_hazard(table):
    study = study_of(table)
    problem = pose(study, EDGES, np.array([True, False, True, False, True]))
    draws = np.random.default_rng(2).normal(size=(100, 3, 5))
    for_user = problem.scaling.coefficients(draws) @ study.design[problem.rows].T
    np.testing.assert_allclose(for_user, draws @ design_of(problem).T, atol=1e-9)


def test_a_second_posing_reuses_the_rows_only_on_the_same_edges(table):
    study = study_of(table)
    static = pose(study, EDGES, np.arange(5) < 1)
    again, fresh = pose(study, EDGES.copy(), ALL_VARY), pose(study_of(table), EDGES, ALL_VARY)
    assert again.rows is static.rows
    np.testing.assert_array_equal(design_of(again), design_of(fresh))
    assert pose(study, EDGES[[0, -1]], ALL_VARY).visits == len(again.rows) < again.visits


def test_posing_keeps_no_study_alive(table):
    study = weakref.ref(pose(study_of(table), EDGES, ALL_VARY).study)
    gc.collect()
    assert study() is None


@pytest.mark.parametrize("some", [slice(None), slice(150)])
def test_tiles_made_block_by_block_are_those_of_the_whole_columns(some):
    table, arguments = cohort(SIZE, "strata smooth offset visits frailty")
    study = load_study(table, TableOptions(**arguments))
    problem = pose(study, EDGES, varying_columns(study, ["x"]))
    rows = replace(
        study.at(problem.rows[some]),
        design=design_of(problem)[some],
    )
    outcomes = {name: values[some] for name, values in problem.columns.items()}
    whole = columns_of(problem.terms, rows)
    expected = arrange(whole, problem.width, EDGES, len(study.groups), 16, **outcomes)
    assert expected.spans is not None and all(len(kind) for kind in whole)
    jax.tree.map(np.testing.assert_array_equal, problem.dense_data(16, some), expected)
