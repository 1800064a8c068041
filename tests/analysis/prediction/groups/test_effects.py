"""Predictions and scores in fitted groups and in new ones, against sums written out here."""

import jax
import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments.studies.centres import FORMULA, trial
from pslib_jax import model
from pslib_jax.analysis.prediction import bulk, predictor, rates, units
from pslib_jax.analysis.prediction.groups.rules import rule_for
from pslib_jax.analysis.prediction.sweeps import subjects
from pslib_jax.data.study.new_rows import read_covariates

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.DataWarning")

TIMES = np.array([0.5, 2.0, 3.5])
ROWS = pd.DataFrame({"arm": [1, 1, 0, 1], "age": [60, 60, 70, 75], "centre": [3, 99, None, 5]})
SCORES, MASSES = np.polynomial.hermite_e.hermegauss(80)
MASSES /= MASSES.sum()
CLOSE = {"atol": 2e-5, "rtol": 2e-5}


@pytest.fixture(scope="module")
def table():
    return trial(400, 20, centre_sd=0.8, slope_sd=0.5).table


@pytest.fixture(scope="module")
def fit(table):
    return ps.fit(table, "time", "event", formula=FORMULA, breakpoints=[1, 3], num_particles=200)


def by_hand(fit, row, time):
    """(draws, nodes) the hazard and the cumulative hazard, for each score of a new centre."""
    u, v = (fit._term_draws[f"random({it})"] for it in ("centre", "centre, arm"))
    sd_u, sd_v = (fit._hyperparameters[f"random({it}) sd"] for it in ("centre", "centre, arm"))
    shared = np.hypot(sd_u, row["arm"] * sd_v)[:, None] * SCORES
    if row["centre"] in range(20):
        shared = (u + row["arm"] * v)[:, [int(row["centre"])] * len(SCORES)]
    levels = np.exp(fit.paths @ [1, row["arm"], row["age"]])
    spent = np.clip(time - fit.edges[:-1], 0, np.diff(fit.edges))
    now = levels[:, np.flatnonzero(spent)[-1]]
    return now[:, None] * np.exp(shared), (levels @ spent)[:, None] * np.exp(shared)


def survival(fit, times=TIMES):
    """(times, rows, draws)."""
    rows = [row for _, row in ROWS.iterrows()]
    return np.array([[np.exp(-by_hand(fit, row, t)[1]) @ MASSES for row in rows] for t in times])


def test_survival_and_its_band_are_those_of_the_marginal_curve(fit):
    found, draws = fit.predict_survival_function(ROWS, TIMES, level=0.9), survival(fit)
    np.testing.assert_allclose(found["estimate"], draws.mean(axis=-1), **CLOSE)
    np.testing.assert_allclose(found["lower"], np.quantile(draws, 0.05, axis=-1), **CLOSE)
    no_column = fit.predict_survival_function(ROWS.drop(columns="centre"), TIMES)
    np.testing.assert_allclose(no_column[[1, 2]], found["estimate"][[1, 2]])


def test_the_other_predictions_follow_from_that_curve(fit):
    after = fit.predict_survival_function(ROWS, 1.5, conditional_after=2)
    np.testing.assert_allclose(after.iloc[0], np.divide(*survival(fit, [3.5, 2])).mean(-1), **CLOSE)
    hazard, total = by_hand(fit, ROWS.iloc[1], 2)
    among_survivors = (hazard * np.exp(-total)) @ MASSES / (np.exp(-total) @ MASSES)
    np.testing.assert_allclose(fit.predict_hazard(ROWS, 2)[1], among_survivors.mean(), **CLOSE)
    middles = (np.arange(100) + 0.5) * 0.02
    area = survival(fit, middles).mean(axis=-1).sum(axis=0) * 0.02
    np.testing.assert_allclose(fit.predict_restricted_mean(ROWS, 2), area, **CLOSE)
    quartile = fit.predict_percentile(ROWS, 0.75, num_draws=1)
    reached = fit.predict_survival_function(ROWS, quartile, num_draws=1)
    np.testing.assert_allclose(np.diag(reached), 0.75, rtol=1e-9)


def test_a_given_frailty_takes_the_place_of_a_new_groups_effects(fit):
    typical = np.exp(fit.paths[:, 0] @ [1, 1, 60]).mean()
    found = fit.predict_hazard(ROWS, 0.5, frailty=2).iloc[0]
    np.testing.assert_allclose(found[1], 2 * typical)
    np.testing.assert_allclose(found[0], 2 * fit.predict_hazard(ROWS, 0.5).iloc[0, 0])


def test_averages_and_the_shortcuts_for_many_rows_agree(fit, monkeypatch):
    expected = survival(fit)
    found = fit.standardize(ROWS, times=TIMES, level=0.9)
    np.testing.assert_allclose(found["estimate"], expected.mean(axis=(1, 2)), **CLOSE)
    np.testing.assert_allclose(found["upper"], np.quantile(expected.mean(1), 0.95, 1), **CLOSE)
    areas, typical = (fit.predict_restricted_mean(ROWS, 3, frailty=it) for it in (None, 1))
    monkeypatch.setattr(bulk, "LEAST_WORK", 0)
    monkeypatch.setattr(subjects, "LEAST_WORK", 0)
    monkeypatch.setattr(rates, "LEAST_SINGLE_WORK", 0)
    found = fit.predict_survival_function(ROWS, TIMES)
    np.testing.assert_allclose(found, expected.mean(axis=-1), **CLOSE)
    np.testing.assert_allclose(fit.predict_restricted_mean(ROWS, 3), areas, **CLOSE)
    np.testing.assert_allclose(fit.predict_restricted_mean(ROWS, 3, frailty=1), typical, **CLOSE)


def test_standardising_sets_the_slopes_covariate_and_the_group(fit, table):
    for at in ({"arm": 1}, {"centre": 4}, {"centre": "new", "arm": 0}):
        curves = fit.predict_survival_function(table.assign(**at), 2)
        found = fit.standardize(at=at, times=2)["estimate"]
        np.testing.assert_allclose(found, curves.mean(axis=1), **CLOSE)


def test_the_pure_predictions_hold_the_whole_model(fit):
    with pytest.warns(ps.DataWarning, match="random effects"):
        fit.design(ROWS)
    arrays = fit.arrays(ROWS)
    np.testing.assert_allclose(
        jax.jit(model.survival_function)(**arrays, times=TIMES), survival(fit).T, **CLOSE
    )
    slope = jax.grad(lambda t: model.cumulative_hazard_function(**arrays, times=t)[:, 1].mean())
    np.testing.assert_allclose(slope(2.0), fit.predict_hazard(ROWS, 2)[1], rtol=1e-4)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_new_groups_subject_is_scored_by_the_integral(fit, is_large, monkeypatch):
    monkeypatch.setattr(units, "LEAST_SHORTCUT_WORK", 0 if is_large else np.inf)
    test = ROWS.assign(time=[1.5, 2.5, 0.7, 4.0], event=[1, 1, 0, 1])
    likelihoods = np.array(
        [
            (hazard ** row["event"] * np.exp(-total)) @ MASSES
            for _, row in test.iterrows()
            for hazard, total in [by_hand(fit, row, row["time"])]
        ]
    )
    log_means = np.log(likelihoods.mean(axis=1))
    np.testing.assert_allclose(fit.log_predictive_density(test), log_means, **CLOSE)
    penalty = np.log(likelihoods).var(axis=1).sum()
    np.testing.assert_allclose(fit.waic(test), -2 * (log_means.sum() - penalty), rtol=1e-4)


def test_a_new_group_that_is_not_integrated_gets_draws_of_its_effect(fit):
    rows, _ = read_covariates(fit._study.schema, ROWS.iloc[[2]])
    effects = predictor.log_hazard(fit, rows)[0, 0] - fit.paths[:, 0] @ rows.design[0]
    scores = effects / fit._hyperparameters["random(centre) sd"]
    assert abs(scores.mean()) < 1e-9 and abs(scores.std() - 1) < 0.01


def test_a_group_that_a_fold_lacks_is_new(table):
    alone = table.assign(patient=table.index)
    options = {"folds": 2, "breakpoints": [1, 3], "num_particles": 200}
    scores = ps.cross_validate(alone, "time", "event", formula="arm + random(patient)", **options)
    plain = ps.cross_validate(alone, "time", "event", formula="arm", **options)
    # Left to the prior's draws, a subject's own effect would count as doubt about the model.
    assert scores["penalty"].sum() < 2 * plain["penalty"].sum()


def test_a_history_in_a_new_group_must_keep_one_factor(fit):
    history = pd.DataFrame({"start": [0, 1], "arm": 1, "age": 60, "centre": 99})
    found = fit.predict_survival_along(history, TIMES, start_col="start")
    np.testing.assert_allclose(found[0], survival(fit)[:, 1].mean(axis=-1), **CLOSE)
    with pytest.raises(ps.DataError, match="random slope"):
        fit.predict_survival_along(history.assign(arm=[0, 1]), TIMES, start_col="start")


@pytest.mark.parametrize(
    ("count", "error"), [(1, 1e-5), (2, 1e-4), (3, 3e-4), (4, 1e-3), (6, 1e-3)]
)
def test_the_rule_for_several_fits_gives_the_product_of_their_survivals(count, error):
    scores, masses = rule_for([True] * count + [False])
    hazard, sd = 1 / count, 0.7
    exact = (np.exp(-hazard * np.exp(sd * SCORES)) @ MASSES) ** count
    assert not scores[:, -1].any()
    assert abs(np.exp(-hazard * np.exp(sd * scores[:, :-1]).sum(axis=1)) @ masses - exact) < error


@pytest.mark.parametrize("count", range(2, 21))
def test_the_rule_holds_for_unequal_hazards_and_sds_of_1(count):
    scores, masses = rule_for([True] * count)
    assert (masses > 0).all() and masses.sum() == pytest.approx(1)
    shares = np.random.default_rng(0).dirichlet(np.ones(count), 12)
    hazards, factors = np.geomspace(0.1, 4, 12)[:, None] * shares, np.exp(scores)
    exact = (np.exp(-hazards[..., None] * np.exp(SCORES)) @ MASSES).prod(axis=1)
    assert np.abs(np.exp(-hazards @ factors.T) @ masses - exact).max() < 1e-3
    # Causes with equal hazards take equal shares of the events.
    incidences = masses @ (factors / factors.sum(axis=1, keepdims=True))
    assert np.abs(incidences - 1 / count).max() < 1e-3
