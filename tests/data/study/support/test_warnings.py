"""Answers that rest on no data warn and name the cause. Ordinary questions do not."""

import gc
import tracemalloc
import warnings
import weakref

import matplotlib
import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax._errors import collected
from pslib_jax.data.study.new_rows import read_covariates
from pslib_jax.data.study.support.gaps import Question, warn_unfollowed
from pslib_jax.data.study.support.values import warn_unseen
from tests.data.samples import load

matplotlib.use("Agg")
PATIENT = {"age": 60.0, "dose": 50.0, "sex": 1, "arm": "A", "site": "north"}


def trial(count=600, seed=0):
    """Arm C is followed to time 2, and the others to 10. No woman (sex 1) is in arm B."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.normal(60, 10, count),
            "dose": rng.uniform(10, 100, count),
            "arm": rng.choice(["A", "B", "C"], count),
            "site": rng.choice(["north", "south"], count),
        }
    )
    table["sex"] = rng.integers(0, 2, count) * (table.arm != "B")
    death, end = rng.exponential(8, count), np.where(table.arm == "C", 2, 10)
    cause = np.where(death <= end, rng.integers(1, 3, count), 0)
    return table.assign(time=np.minimum(death, end), dead=cause > 0, cause=cause)


def fitted(table, formula, **options):
    with collected():
        return ps.fit(table, "time", "dead", formula=formula, num_particles=200, **options)


def said(ask, *arguments, **options):
    """The text of the warnings that a call raises, none of which may come twice."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ask(*arguments, **options)
    texts = [str(it.message) for it in caught]
    assert len(set(texts)) == len(texts)
    return " ".join(texts)


def of_new_rows(table, formula, rows):
    study = load(table, formula=formula)
    return said(warn_unseen, study, read_covariates(study.schema, rows)[0])


@pytest.fixture(scope="module")
def fit():
    return fitted(trial(), "age + dose + sex + arm", strata="site")


@pytest.fixture(scope="module")
def crossed():
    table = trial()
    table.loc[table.arm == "B", "dose"] = 10 + table.dose / 10
    return fitted(table, "arm * sex + arm * dose + arm * age", static=True)


@pytest.fixture(scope="module")
def late():
    """Time is age. Nobody is at risk before 40, or between 55 and 70."""
    rng, count = np.random.default_rng(0), 800
    entry = rng.uniform(0, 5, count) + rng.choice([40, 70], count)
    lived = rng.exponential(12, count)
    table = pd.DataFrame(
        {"entry": entry, "time": entry + np.minimum(lived, 10), "dead": lived < 10}
    )
    return fitted(table.assign(x=rng.integers(0, 2, count)), "x", entry_col="entry")


@pytest.mark.parametrize(
    ("name", "value"), [("age", 650), ("age", -5), ("dose", 5e4), ("dose", 0.05), ("sex", 2)]
)
def test_a_far_value_is_named_by_every_kind_of_answer(fit, name, value):
    far, named = PATIENT | {name: value}, f"'{name}' is {value:g}, but runs from"
    history = pd.DataFrame([far]).assign(start=0)
    assert named in said(fit.predict_survival_function, far, [1])
    assert named in said(fit.predict_hazard, far)
    assert named in said(fit.predict_restricted_mean, far, 1)
    assert named in said(fit.predict_contrast, PATIENT, far, [1])
    assert named in said(fit.predict_survival_along, history, [1], start_col="start")
    assert named in said(fit.standardize, at={name: value}, times=[1])
    assert named in said(fit.arrays, far)
    assert named in said(fit.log_predictive_density, history.assign(time=1.0, dead=True))


def test_ordinary_questions_get_no_warning(fit):
    table = trial()
    older = PATIENT | {"age": table.age.max() + 5, "dose": 5.0, "sex": 0.5}
    assert not said(fit.predict_survival_function, older, [1, 9])
    assert not said(fit.predict_survival_function, trial(seed=1), [1, 2.1])
    assert not said(fit.predict_survival_function, table)
    assert not said(fit.predict_restricted_mean, table[:20])
    assert not said(fit.standardize, at={"arm": ["A", "C"]})
    assert not said(fit.plot_survival, PATIENT | {"arm": "C"})
    assert not said(fit.plot_standardized, at={"arm": ["A", "C"]})
    assert not said(fit.hazard_ratios, periods=[1])


def test_a_held_out_fold_of_a_long_tailed_marker_is_seldom_far():
    """For a Pareto tail, about 1 fold in 70 would hold a value beyond the limit."""
    alarms = 0
    for seed in range(100):
        table = trial(250, seed)
        table["marker"] = np.random.default_rng(seed).lognormal(0, 1.5, 250)
        alarms += bool(of_new_rows(table[:200], "marker", table[200:]))
    assert alarms <= 5


@pytest.mark.parametrize("formula", ["s(age)", "np.log(age)", "cr(age, df=3)", "age:arm"])
def test_a_far_value_is_seen_through_a_transform(formula):
    assert "The fit has no data there" in of_new_rows(trial(), formula, PATIENT | {"age": 650})
    assert not of_new_rows(trial(), formula, trial(seed=1))


def test_a_combination_that_no_row_has_is_named(crossed):
    man, named = PATIENT | {"arm": "B", "sex": 0, "dose": 15}, "arm = 'B' and sex = 1"
    assert not said(crossed.predict_survival_function, man, [1])
    assert named in said(crossed.predict_survival_function, man | {"sex": 1}, [1])
    assert named in said(crossed.standardize, at={"arm": "B"}, times=[1])
    assert named in said(crossed.hazard_ratios, at={"sex": 1, "dose": 15})


def test_a_value_that_only_the_other_arm_has_is_named(crossed):
    named = "in the fitted rows with arm = 'B'"
    assert named in said(crossed.predict_hazard, PATIENT | {"arm": "B", "sex": 0}, [1])
    assert named in said(crossed.hazard_ratios, at={"dose": 80})
    assert "'age' is 650" in said(crossed.hazard_ratios, at={"age": [60, 650], "dose": 15})


def test_a_level_whose_rows_all_have_weight_0_is_refused():
    table = trial().eval("w = 1 * (arm != 'A')")
    fit = fitted(table, "arm", weights_col="w", breakpoints=[])
    with pytest.raises(ps.DataError, match="'A', which is not among the model's levels"):
        fit.predict_hazard(PATIENT, [1])


@pytest.mark.parametrize("options", [{"formula": "arm"}, {"formula": "age", "strata": "arm"}])
def test_a_group_whose_follow_up_ended_long_before_is_named(options):
    fit, short = fitted(trial(), **options), PATIENT | {"arm": "C"}
    named = "nobody with arm = 'C' was at risk after time 2."
    assert named in said(fit.predict_survival_function, short, [1, 8])
    assert named in said(fit.predict_survival_function, short, conditional_after=5)
    assert named in said(fit.predict_hazard, short, [8])
    assert named in said(fit.predict_median, short)
    assert named in said(fit.predict_restricted_mean, short, 8)
    assert named in said(fit.predict_contrast, PATIENT, short, [8])
    assert named in said(fit.standardize, at={"arm": ["A", "C"]}, times=[8])
    assert not said(fit.standardize, at={"arm": ["A", "B"]}, times=[8])
    history = pd.DataFrame([short, PATIENT])
    along = fit.predict_survival_along
    assert not said(along, history.assign(start=[0, 1.5]), [8], start_col="start")
    assert named in said(along, history.assign(start=[1.5, 0]), [8], start_col="start")


def test_a_period_after_an_arms_follow_up_is_named(fit):
    assert "nobody with arm = 'C' was at risk after" in said(fit.hazard_ratios, periods=[3])


def test_a_group_that_died_out_or_is_tiny_is_not_short_of_data():
    table = trial().query("arm != 'C'").reset_index(drop=True)
    table.loc[table.arm == "B", ["time", "dead"]] = table.assign(time=table.time / 20, dead=True)
    fit = fitted(table, "arm")
    assert not said(fit.predict_survival_function, PATIENT | {"arm": "B"}, [8])
    assert "arm = 'B'" in said(fit.predict_hazard, PATIENT | {"arm": "B"}, [8])
    pairs = trial(60).assign(pair=np.arange(60) // 2)
    assert not said(fitted(pairs, "age", strata="pair").predict_survival_function, pairs, [8])


def test_times_at_which_nobody_was_at_risk_are_named(late):
    predict, row = late.predict_survival_function, {"x": 0}
    before, between = "nobody was at risk before time 40.", "nobody was at risk between times 54."
    assert before in said(predict, row, [30])
    assert before in said(predict, row, [50], conditional_after=0)
    assert before in said(predict, row, conditional_after=20)
    assert between in said(predict, row, [80])
    assert between in said(late.predict_hazard, row, [60])
    assert between in said(late.standardize, times=[60])
    assert between in said(late.hazard_ratios, periods=[58, 68])
    assert not said(predict, row, [0, 40, 50])
    assert not said(predict, row, [8], conditional_after=72)
    assert not said(late.predict_hazard, row, [80])
    assert not said(late.plot_survival, row)


def test_competing_risks_say_each_thing_once():
    risks = ps.fit_competing(trial(), "time", "cause", formula="age + arm", num_particles=200)
    predict = risks.predict_cumulative_incidence
    assert "'age' is 650" in said(predict, PATIENT | {"age": 650}, cause=1, times=[1])
    assert "arm = 'C'" in said(predict, PATIENT | {"arm": "C"}, cause=1, times=[8])
    assert "arm = 'C'" in said(risks.standardize, at={"arm": "C"}, cause=1, times=[8])
    assert not said(predict, PATIENT | {"arm": "C"}, cause=1)


def test_an_average_over_many_rows_is_checked_without_an_array_of_rows_by_times():
    study, times = load(trial(20_000), formula="arm"), np.linspace(1, 9, 200)
    question = Question(np.zeros(len(study)), times[None])
    tracemalloc.start()
    try:
        assert "arm = 'C'" in said(warn_unfollowed, study, study, question)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < len(study) * times.nbytes / 10


def test_what_is_kept_for_later_checks_does_not_keep_a_study_alive():
    study = load(trial(), formula="arm * age")
    rows = read_covariates(study.schema, PATIENT | {"arm": "C", "age": 95})[0]
    said(warn_unseen, study, rows)
    assert said(warn_unfollowed, study, rows, Question(np.zeros(1), np.array([[8.0]])))
    reference = weakref.ref(study)
    del study
    gc.collect()
    assert reference() is None
