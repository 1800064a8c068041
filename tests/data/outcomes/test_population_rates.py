"""The warnings about a column of population rates."""

import numpy as np
import pytest

import pslib_jax as ps
from experiments.studies.registry import AGEING, registry
from pslib_jax._options import TableOptions
from pslib_jax.data.study.loading import load_study

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.DataWarning")
LETHAL = {"first": 1.5, "decay": 0.5, "floor": 0.1}
COHORTS = {
    "old": {},
    "lethal": LETHAL,
    "young": {"mean_age": 25},
    "children": {"mean_age": 8},
    "no excess": {"first": 0, "floor": 0, "mean_age": 80},
}


def load(table, **options):
    options = {"formula": "advanced", "expected_col": "rate", "resolution": 0, **options}
    return load_study(table, TableOptions("time", "event", **options))


@pytest.mark.parametrize("unit", ["years", "months", "days"])
@pytest.mark.parametrize("cohort", COHORTS)
def test_right_rates_draw_no_warning(cohort, unit):
    for seed, size in enumerate([60, 300, 5000]):
        table = registry(size, seed, unit, **COHORTS[cohort])
        years = table["time"] / {"years": 1, "months": 12, "days": 365.25}[unit]
        at_exit, sparse = table.assign(age=table["age"] + years), table.copy()
        sparse.loc[table["event"] == 0, "rate"] = np.nan
        ageless = [] if cohort == "children" else [table.drop(columns="age")]
        for own in (table, at_exit, sparse, *ageless):
            for time_unit in (None, unit):
                assert not load(own, time_unit=time_unit).schema.warnings


@pytest.mark.parametrize("cohort", ["old", "lethal"])
@pytest.mark.parametrize(
    ("unit", "factor", "cause"),
    [
        ("days", 365.25, "per year, while time is in days: if so, divide it by 365.25"),
        ("months", 12, "per year, while time is in months: if so, divide it by 12"),
        ("years", 1000, "per 1,000 people a year"),
        ("years", 100_000, "per 100,000 people a year"),
        ("years", 1 / 365.25, "per day, while time is in years: if so, multiply it by 365.25"),
        ("months", 12 / 365.25, "per day, while time is in months"),
    ],
)
def test_ages_tell_which_unit_was_taken(cohort, unit, factor, cause):
    table = registry(1000, 0, unit, **COHORTS[cohort])
    with pytest.warns(ps.DataWarning, match=cause):
        load(table.assign(rate=table["rate"] * factor))


@pytest.mark.parametrize(
    ("cohort", "unit", "factor", "cause"),
    [
        ("old", "months", 12, "times as many deaths"),
        ("lethal", "days", 365.25, "times as many deaths"),
        ("young", "years", 100_000, "times as many deaths"),
        ("young", "years", 1 / 365.25, "lower than the death rate of any"),
        ("old", "years", 1 / 365.25, "lower than the death rate of adults"),
    ],
)
def test_without_ages_the_gross_mistakes_still_show(cohort, unit, factor, cause):
    table = registry(1000, 0, unit, **COHORTS[cohort]).drop(columns="age")
    with pytest.warns(ps.DataWarning, match=cause):
        load(table.assign(rate=table["rate"] * factor))


@pytest.mark.parametrize("time_unit", [None, "years"])
def test_only_children_may_have_an_adults_daily_rate_for_a_year(time_unit):
    table = registry(300).assign(rate=0.05 / 365.25)
    for adults in (table, table.drop(columns="age"), table.assign(age=table["age"] - 70)):
        with pytest.warns(ps.DataWarning, match="multiply it by 365.25"):
            load(adults, time_unit=time_unit)
    assert not load(table.assign(age=table["age"] / 10), time_unit=time_unit).schema.warnings
    assert not load(table, time_unit="days").schema.warnings


def test_other_quantities_are_named():
    table = registry(1000)
    cumulative = table["rate"] * -np.expm1(-AGEING * table["time"]) / AGEING
    for values, cause in [
        (np.exp(-table["rate"]), "probability of survival"),
        (np.exp(-cumulative), "probability of survival"),
        (cumulative, "cumulative hazard"),
    ]:
        with pytest.warns(ps.DataWarning, match=cause):
            load(table.assign(rate=values))


@pytest.mark.parametrize("value", [-0.01, np.inf, np.nan])
def test_a_death_needs_a_proper_rate(value):
    table = registry(100)
    table.loc[table["event"].idxmax(), "rate"] = value
    with pytest.raises(ps.DataError, match="'rate'"):
        load(table)
