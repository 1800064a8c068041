import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import pslib_jax as ps
from experiments.support.cohorts import cohort
from pslib_jax._errors import warn
from pslib_jax.analysis.assessment import variation
from pslib_jax.analysis.reporting import printing
from tests.analysis.handmade import make_fit


def test_the_table_comes_first_and_the_facts_name_each_part():
    fit = cohort(200, "frailty strata smooth").fit(static=True)
    report = replace(fit.diagnostics, notes=("It was assumed.",), subsample_error=0.012)
    text = repr(replace(fit, diagnostics=report))
    row = re.search(r"^arm +(.+)", text, re.M)
    np.testing.assert_allclose(
        np.array(row[1].split(), float), fit.hazard_ratios().loc["arm"], atol=0.005
    )
    for fact in (
        "4, by site",
        "s(age)\n",
        "by family (30 groups)",
        "Pareto k",
        "0.012 sd",
        "assumed.",
    ):
        assert text.index(fact) > row.end()
    assert "risk sets" not in repr(fit)


def test_the_printed_error_covers_how_the_interval_ends_move_between_seeds():
    fits = [cohort(200).fit(seed=seed, num_particles=500) for seed in range(12)]
    ends = np.array([fit.summary()[["lower", "upper"]] for fit in fits])
    moved = ends.std(axis=0, ddof=1) / fits[0].summary()[["sd"]].to_numpy()
    most, typical = re.search(
        r"at most (\S+) sd.*?typically\s+([\d.]+)", repr(fits[0]), re.S
    ).groups()
    assert np.median(moved) < float(most)
    assert 0.5 < np.median(moved) / float(typical) < 1.5  # an sd from 12 runs is off by a fifth


def test_printing_a_large_fit_does_not_wait_for_time_variation(monkeypatch):
    monkeypatch.setattr(printing, "QUICK", 100)
    monkeypatch.delattr(variation, "_table")
    assert "hazard_ratios() adds" in repr(make_fit())


def test_printing_neither_raises_a_warning_nor_swallows_it(monkeypatch):
    def doubtful(fit, table=variation._table):
        warn("rough", ps.InferenceWarning)
        return table(fit)

    monkeypatch.setattr(variation, "_table", doubtful)
    fit = make_fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert "probability_varying" not in repr(fit)
    assert not caught
    with pytest.warns(ps.InferenceWarning, match="rough"):
        fit.hazard_ratios()
