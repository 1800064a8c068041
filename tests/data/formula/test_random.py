"""Reading random(...), its groups and its slopes."""

import re

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments.studies.centres import trial
from pslib_jax._options import split_options
from pslib_jax.data.study.groupings import NEW
from pslib_jax.data.study.loading import load_study
from pslib_jax.data.study.new_rows import read_covariates

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.DataWarning")


@pytest.fixture(scope="module")
def table():
    rows = np.arange(240)
    return trial(240, 6).table.assign(
        ward=rows % 4,
        stage=np.array(["a", "b", "c"])[rows // 7 % 3],
        site=lambda it: "00" + it["centre"].astype(str),
        town=lambda it: np.array(["Oslo", "Bergen", "Tromsø"])[it["centre"] % 3],
    )


def read(table, formula, **options):
    names = {"duration_col": "time", "event_col": "event"}
    return load_study(table, split_options("fit", formula=formula, **names, **options)[0])


@pytest.mark.parametrize(
    ("formula", "fixed", "effects"),
    [
        ("random(centre)", [], ["centre"]),
        ("random(C(centre), 1) + arm + random('centre')", ["arm"], ["centre"]),
        ("random(centre, arm)", ["arm"], ["centre, arm"]),
        ("random(centre/ward)", [], ["centre", "centre:ward"]),
        ("random(centre : ward, log(age))", ["log(age)"], ["centre:ward, log(age)"]),
        (
            "C(stage, Treatment('c')) + random(centre, stage)",
            [f"C(stage, Treatment('c'))[T.{level}]" for level in "ab"],
            [f"centre, C(stage, Treatment('c'))[T.{level}]" for level in "ab"],
        ),
        ("I((age > 60) | (arm > 0)) + random(ward)", ["I((age > 60) | (arm > 0))"], ["ward"]),
        (". + random(centre) - surgeon - stage - site - town - ward", ["arm", "age"], ["centre"]),
    ],
)
def test_each_spelling_gives_its_effects(table, formula, fixed, effects):
    schema = read(table, formula).schema
    assert list(schema.names[1:]) == fixed
    assert [it.name for it in schema.random.effects] == [f"random({it})" for it in effects]
    again = read(table, " + ".join([*schema.term_formulas.values(), *schema.random.formulas]))
    assert again.schema.random == schema.random


def test_any_name_can_hold_the_groups(table):
    renamed = table.rename(columns={"centre": "care (home), a/b", "ward": "class"})
    study = read(renamed, "random(`care (home), a/b`:class)")
    assert study.members.max() + 1 == len(table.groupby(["centre", "ward"]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("arm + (1 | centre)", "Write random(centre)."),
        ("(arm | centre)", "Write random(centre) + random(centre, arm), which are independent"),
        ("(0 + arm || centre)", "Write random(centre, arm)."),
        ("(1 | centre/ward)", "Write random(centre/ward)."),
        ("frailty.gaussian(centre)", "Write random(centre)."),
        ("frailty(centre, distribution='gaussian')", "Write random(centre)."),
        ('s(centre, bs="re")', "Write random(centre)."),
        ("s(centre, by=arm, bs='re')", "Write random(centre, arm)"),
        ("arm:random(centre)", "a term of its own"),
        ("random(centre, arm, age)", "one argument or two"),
        ("random(centre, arm + age)", "one column or one expression"),
        ("random(centre, k=3)", "no option 'k'"),
        ("random(centre, stage, origin=1)", "origin for a factor"),
        ("random(centr)", "Did you mean 'centre'"),
        ("random(age)", "looks like a measurement"),
        ("random(event)", "is the outcome"),
        ("town + random(town)", "both give each group an effect"),
        ("random(centre) + random(site)", "in the same groups"),
    ],
)
def test_a_mistake_is_named(table, formula, message):
    with pytest.raises(ps.DataError, match=re.escape(message)):
        read(table, formula)


def test_swapped_arguments_draw_a_warning(table):
    with pytest.warns(ps.DataWarning, match="the groups come first"):
        read(table, "random(arm, centre)")


def test_a_measurement_counts_from_its_mean_and_two_values_from_the_reference(table):
    coded = table.assign(sex=table["arm"] + 1, half=table["ward"] % 2 - 0.5)
    formula = " + ".join(f"random(centre, {it})" for it in ("age", "sex", "half"))
    age, sex, half, given = read(coded, f"{formula} + random(ward, age, origin=50)").loadings.T
    assert np.ptp(age - table["age"]) < 1e-9 and abs(age.mean()) < 0.1 * age.std()
    np.testing.assert_array_equal([sex, half], [table["arm"], coded["half"]])
    np.testing.assert_allclose(given, table["age"] - 50)


def test_a_missing_label_is_a_missing_value_in_a_fit(table):
    gappy = table.assign(centre=table["centre"].mask(table.index < 3))
    with pytest.raises(ps.DataError, match="'centre' has 3"):
        read(gappy, "random(centre)")
    with pytest.warns(ps.DataWarning, match="Dropped 3"):
        assert len(read(gappy, "random(centre)", missing="drop")) == 237


def test_new_rows_find_their_groups_or_are_new(table):
    schema = read(table, "random(centre/ward)").schema
    pairs = sorted(set(zip(table["centre"], table["ward"], strict=True)))
    new = pd.DataFrame({"centre": [2.0, "2", 2, 9, None], "ward": [1, 1, 9, 1, 1]})
    fitted = [2, pairs.index((2, 1))]
    expected = [fitted, fitted, [2, NEW], [NEW, NEW], [NEW, NEW]]
    assert read_covariates(schema, new)[0].members.tolist() == expected
    assert read_covariates(schema, {"centre": 2})[0].members.tolist() == [[2, NEW]]


@pytest.mark.parametrize(("column", "label"), [("site", 3), ("town", "oslo"), ("town", "Ber gen")])
def test_only_a_label_that_looks_misspelt_draws_a_warning(table, column, label):
    schema = read(table, f"random({column})").schema
    assert read_covariates(schema, {column: "Paris"})[0].members.item() == NEW
    with pytest.warns(ps.DataWarning, match="taken for a new group"):
        assert read_covariates(schema, {column: label})[0].members.item() == NEW


@pytest.mark.parametrize(
    ("labels", "typed"),
    [
        (np.float32([0.1, 0.2, 0.3]), 0.1),
        (pd.date_range("2020-01-01", periods=3), "2020-01-02"),
    ],
)
def test_a_fraction_or_a_date_typed_by_hand_is_not_silently_new(table, labels, typed):
    schema = read(table.assign(batch=labels[table.index % 3]), "random(batch)").schema
    assert read_covariates(schema, {"batch": labels[:2]})[0].members.tolist() == [[0], [1]]
    with pytest.warns(ps.DataWarning, match="taken for a new group"):
        read_covariates(schema, {"batch": typed})


def test_a_files_labels_keep_their_spelling(table, tmp_path):
    table.to_csv(tmp_path / "study.csv", index=False)
    (grouping,) = read(tmp_path / "study.csv", "random(site)").schema.random.groupings
    assert grouping.labels == [f"00{centre}" for centre in range(6)]


@pytest.mark.parametrize("options", [{}, {"id_col": "patient"}])
def test_a_repeated_subject_with_a_random_effect_is_accounted_for(table, options):
    eyes = table.assign(patient=table.index // 2, eye=table.index % 2, age=table.index // 2 % 37)
    eyes = eyes[["time", "event", "patient", "eye", "age"]]
    with pytest.warns(ps.DataWarning):
        read(eyes, "age", **options)
    read(eyes, "age + random(patient)", **options)
