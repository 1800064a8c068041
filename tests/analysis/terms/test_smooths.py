"""Curves by group against a simulation's truth and in every use, and the roughness's prior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments.smooths import simulated_scores
from experiments.studies.curves import FORMULA, curves_by_sex, log_hazard
from pslib_jax import model
from pslib_jax.analysis.terms.smooths import roughness_scale
from pslib_jax.data.study.schema import Schema
from tests.data.samples import load

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.DataWarning")
AGES = np.array([42.0, 50, 60, 70, 78])
PROFILES = pd.DataFrame({"age": [*AGES, *AGES], "sex": ["F"] * 5 + ["M"] * 5, "arm": 0})
QUICK = {"num_particles": 500, "breakpoints": [2, 5]}
TERM = "s(age, by=sex)"


@pytest.fixture(scope="module")
def study():
    return curves_by_sex()


@pytest.fixture(scope="module")
def fit(study):
    return study.fit(static=True, **QUICK)


def log_ratios(fit, row="sex[T.M]", at=None):
    table = fit.hazard_ratios(at=at or {"age": AGES}).loc[row]
    return np.log(table[["hazard_ratio", "lower", "upper"]].to_numpy(float)).T


def drawn_log_hazards(fit, rows):
    """(draws, rows) in the first interval, from the pure function."""
    survival = model.survival_function(**fit.arrays(rows), times=np.ones(1))
    return np.log(-np.log(survival[..., 0]))


def test_the_groups_ratio_at_each_age_is_the_true_one(study, fit):
    truth = log_hazard(AGES, "M") - log_hazard(AGES, "F")

    def distances(fit):
        estimate, lower, upper = log_ratios(fit)
        return np.abs(estimate - truth) / ((upper - lower) / (2 * 1.96))

    assert distances(fit).max() < 3
    one_curve = ps.fit(study.table, "time", "event", formula="arm + s(age) + age * sex", **QUICK)
    assert distances(one_curve).max() > 6


def test_predictions_follow_each_groups_curve(fit):
    curves = model.survival_function(**fit.arrays(PROFILES), times=np.array([5.0]))[..., 0]
    found = fit.predict_survival_function(PROFILES, [5]).to_numpy()[0]
    truth = np.exp(-5 * np.exp(log_hazard(PROFILES.age, PROFILES.sex)))
    assert (np.abs(found - truth) < 3.5 * curves.std(axis=0)).all()


def test_the_ratios_and_the_plot_are_contrasts_of_predicted_hazards(study):
    table = study.table.assign(sex=1 + (study.table.sex == "M"))
    formula = "arm * sex + s(log(age)) + s(log(age), by=sex)"
    fit = ps.fit(table, "time", "event", formula=formula, static=True, **QUICK)
    rows = PROFILES.assign(sex=1 + (PROFILES.sex == "M"))
    for arm in (1, 0):
        draws = drawn_log_hazards(fit, rows.assign(arm=arm))
        gaps = draws[:, 5:] - draws[:, :5]
        expected = [gaps.mean(axis=0), *np.quantile(gaps, [0.025, 0.975], axis=0)]
        found = log_ratios(fit, "sex", {"age": AGES, "arm": [arm]})
        np.testing.assert_allclose(found, expected, atol=0.01)
    (ax,) = fit.plot("s(log(age), by=sex)")
    drawn = np.ravel([np.interp(np.log(AGES), *line.get_data()) for line in ax.lines[:2]])
    assert np.ptp(drawn - draws.mean(axis=0)) < 0.01  # the plot's means are not from the draws
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["1", "2"]


def test_the_groups_own_row_is_its_ratio_averaged_over_the_ages(study, fit):
    rows = study.table[::10]
    gaps = [drawn_log_hazards(fit, study.table.assign(sex=sex)).mean() for sex in "MF"]
    found = np.log(fit.hazard_ratios().loc["sex[T.M]", "hazard_ratio"])
    assert found == pytest.approx(gaps[0] - gaps[1], abs=0.01)
    later = ps.fit(rows.assign(age=rows.age + 1900), "time", "event", formula=FORMULA, **QUICK)
    same = ps.fit(rows, "time", "event", formula=FORMULA, **QUICK)
    np.testing.assert_allclose(later.hazard_ratios(), same.hazard_ratios(), rtol=1e-2)


def test_standardising_sets_the_group_in_its_curves_too(study, fit):
    for values in ({"sex": ["M"]}, {"age": [45]}, {"arm": [1]}):
        rows = study.table.assign(**{name: it for name, (it,) in values.items()})
        expected = fit.predict_survival_function(rows, [5]).to_numpy().mean()
        assert fit.standardize(at=values, times=[5]).iloc[0, 0] == pytest.approx(
            expected, abs=0.003
        )


def test_an_age_that_only_the_other_group_has_gets_a_warning(study):
    table = study.table.query("sex == 'F' or age < 50")
    fit = ps.fit(table, "time", "event", formula=FORMULA, static=True, **QUICK)
    fit.predict_survival_function(PROFILES[:5], [5])
    with pytest.warns(ps.InferenceWarning, match="in the fitted rows with sex = 'M'"):
        fit.predict_survival_function(PROFILES[-1:], [5])
    with pytest.warns(ps.InferenceWarning, match="in the fitted rows with sex = 'M'"):
        fit.hazard_ratios(at={"age": [78]})


def test_saving_the_report_and_arviz(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = ps.load(tmp_path / "fit")
    np.testing.assert_allclose(log_ratios(loaded), log_ratios(fit))
    loaded.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Each level of sex had an effect of age of its own" in text
    assert {f"{TERM}[F]", f"{TERM}[M]"} <= set(loaded.to_arviz().posterior.data_vars)


def test_a_surface_has_a_map_for_each_group(study):
    table = study.table[:600].assign(dose=np.random.default_rng(1).uniform(size=600))
    fit = ps.fit(table, "time", "event", formula="s(age, dose, by=sex, k=8)", **QUICK)
    titles = [ax.get_title() for ax in fit.plot("s(age,dose,by=sex)")]
    assert titles == ["s(age, dose, by=sex)[F]", "s(age, dose, by=sex)[M]"]


@pytest.mark.parametrize("static", [[TERM], ["s(age,by=sex)"], ["age", "age:sex"]])
def test_static_holds_the_slopes(static):
    fit = curves_by_sex(300).fit(static=static, **QUICK)
    moves = dict(zip(fit.names, np.ptp(fit.mean, axis=0) > 0, strict=True))
    assert not moves["age"] and not moves["age:sex[T.M]"] and moves["sex[T.M]"]


def test_select_prefers_the_curves(study, fit):
    formulas = ["arm + sex + s(age)", FORMULA]
    chosen = ps.select(study.table, "time", "event", formulas=formulas, **QUICK)
    assert chosen.best.names == fit.names


@pytest.mark.parametrize(
    "options",
    [
        {"strata": "site"},
        {"frailty": "family"},
        {"cluster_col": "family", "weights_col": "weight"},
        {"duration_col": "year", "resolution": 1, "rounding": "up"},
        {"expected_col": "rate"},
        {"formula": f"{FORMULA} + random(family) + offset(rate)"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_feature_that_is_idle_in_the_study_leaves_the_ratios(study, fit, options):
    rows = np.arange(len(study.table))
    table = study.table.assign(site=rows % 3, family=rows % 40, weight=1 + 0.1 * (rows % 2))
    table = table.assign(year=np.ceil(table.time), rate=0.001)
    found = ps.fit(table, **study.arguments | QUICK | {"static": True} | options)
    estimate, lower, upper = log_ratios(fit)
    assert (np.abs(log_ratios(found)[0] - estimate) < (upper - lower) / 4).all()  # one sd


@pytest.mark.parametrize(("events", "scale"), [(8, 0.05), (60, 0.15), (200, 0.5), (900, 0.5)])
def test_the_prior_follows_the_events_for_each_curve(study, events, scale):
    table = study.table.assign(event=study.table.index < events)
    rows = load(table, event_col="event", formula=FORMULA)
    assert roughness_scale(rows) == pytest.approx(scale)
    saved = rows.schema.to_dict()
    for smooth in saved["smooths"]:
        del smooth["is_tempered"]  # as in formats 1 and 2
    assert roughness_scale(replace(rows, schema=Schema.from_dict(saved))) == 0.5


@pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")
def test_smooths_cost_little_in_a_small_study_with_straight_effects():
    scores = pd.DataFrame([simulated_scores(160, "linear", seed) for seed in range(6)]).mean()
    costs = scores - scores["linear terms"]
    assert costs["default"] < costs["wide"] / 2
