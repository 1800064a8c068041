import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from scipy.stats import binomtest
from sksurv.metrics import brier_score
from sksurv.util import Surv

import pslib_jax as ps
from pslib_jax.analysis import fitting
from tests.analysis.handmade import constant_hazard_fit, make_fit, make_table, split_rows

TRUE = np.tile([-1.0, 1.0, 0.0], (1, 4, 1))
TIMES = [0.5, 2.0, 5.0]


@pytest.mark.parametrize("kind", ["martingale", "deviance"])
def test_residuals_match_lifelines_given_its_hazard(kind):
    table = make_table()
    cox = CoxPHFitter().fit(table, "time", "dead")
    edges = np.append(0, cox.baseline_hazard_.index)
    rates = cox.baseline_hazard_.to_numpy()[:, 0] / np.diff(edges)
    intercept = np.log(rates + 1e-100) - cox.params_ @ table[["x", "z"]].mean()
    paths = np.column_stack([intercept, np.tile(cox.params_, (len(rates), 1))])[None]
    expected = cox.compute_residuals(table, kind)[kind].sort_index()
    whole = make_fit(table, paths=paths, edges=edges)
    np.testing.assert_allclose(whole.residuals(kind), expected, atol=1e-8)
    parts = make_fit(split_rows(table), paths=paths, edges=edges, entry_col="start", id_col="id")
    np.testing.assert_allclose(parts.residuals(kind).sort_index(), expected, atol=1e-8)


def test_martingale_residuals_of_coarse_times_have_mean_zero():
    table = make_table(20_000).query("dead or time == 6")
    rng = np.random.default_rng(0)
    death = np.ceil(rng.exponential(np.exp(1 - table["x"])))
    fit = make_fit(table.assign(time=np.minimum(death, 6), dead=death <= 6), paths=TRUE)
    assert fit._study.schema.resolution == 1
    error = np.sqrt(np.mean(death <= 6) / len(table))  # a martingale's variance is its mean count
    assert abs(fit.residuals().mean()) < 3 * error


def test_the_brier_score_matches_scikit_survival_and_weights_are_copies():
    fit, test = make_fit(), make_table(300, seed=5).assign(w=[1, 2, 3] * 100)
    outcome = Surv.from_dataframe("dead", "time", test)
    predicted = fit.predict_survival_function(test, TIMES).T
    expected = brier_score(outcome, outcome, predicted, TIMES)[1]
    np.testing.assert_allclose(fit.brier_score(test, times=TIMES), expected)
    copies = test.loc[test.index.repeat(test["w"])].reset_index(drop=True)
    weighted = make_fit(test, weights_col="w")
    for name in ("brier_score", "calibration"):
        np.testing.assert_allclose(
            getattr(weighted, name)(times=TIMES), getattr(fit, name)(copies, times=TIMES)
        )
    parts = make_fit(split_rows(test), entry_col="start", id_col="id")
    np.testing.assert_allclose(parts.brier_score(times=TIMES), expected)


def test_calibration_is_kaplan_meier_in_each_group():
    table = make_table(400)
    table["time"] = table["time"].round(1) + 0.1
    fit = make_fit(table, paths=TRUE, resolution=0)
    result = fit.calibration(times=2.05, bins=4).loc[2.05]
    risk = 1 - fit.predict_survival_function(table, 2.05).iloc[0]
    for place, rows in table.groupby(pd.qcut(risk, 4, labels=False)):
        estimate = KaplanMeierFitter().fit(rows["time"], rows["dead"])
        expected = [100, risk[rows.index].mean(), 1 - estimate.predict(2.05)]
        np.testing.assert_allclose(result.iloc[place, :3], expected)
        theirs = 1 - estimate.confidence_interval_.loc[:2.05].iloc[-1, ::-1]
        np.testing.assert_allclose(result.iloc[place, 3:], theirs, atol=0.02)


def test_the_true_model_is_calibrated_under_delayed_entry():
    table = make_table(20_000)
    table["start"] = np.random.default_rng(1).uniform(0, 3, len(table))
    entered = table.query("start < time")
    fit = make_fit(entered, paths=TRUE, entry_col="start")
    for time in (2.0, 5.0):
        result, rows = fit.calibration(times=time, bins=3), entered.query("start < @time")
        risk = -np.expm1(-np.exp(rows["x"] - 1) * (time - rows["start"]))
        groups = risk.groupby(pd.qcut(risk, 3, labels=False))
        np.testing.assert_allclose(result["predicted"], groups.mean(), rtol=1e-3)
        # The chance of being followed for 5 is exp(-5 / 12), which bounds what censoring costs.
        error = np.sqrt(groups.mean() * (1 - groups.mean()) / groups.size() * np.exp(5 / 12))
        assert (np.abs(result["observed"].to_numpy() - groups.mean()) < 4 * error).all()


def test_censoring_weights_count_from_each_subjects_entry():
    rng, count = np.random.default_rng(0), 20_000
    start, life, stay = rng.uniform(0, 3, count), *rng.exponential([[np.e], [2]], (2, count))
    table = make_table(count).assign(
        start=start, time=start + np.minimum(life, stay), dead=life < stay
    )
    observed = make_fit(table, entry_col="start").calibration(times=3.0, bins=1)["observed"].item()
    error = np.sqrt(np.exp(3 / 2) / 4 / count)  # at most, since exp(-3 / 2) are followed to the end
    assert observed == pytest.approx(np.mean(start + life < 3), abs=3 * error)


@pytest.mark.filterwarnings("ignore:All .* rows at the last time")
def test_without_censoring_the_interval_is_wilsons():
    table = make_table().assign(dead=True)
    result = make_fit(table).calibration(times=1.0, bins=1, level=0.9)
    ends = binomtest((table["time"] <= 1).sum(), len(table)).proportion_ci(0.9, "wilson")
    np.testing.assert_allclose(result[["lower", "upper"]].iloc[0], ends)


def test_cross_predict_uses_the_other_folds(monkeypatch):
    monkeypatch.setattr(fitting, "fit_study", constant_hazard_fit)
    table = make_table()
    folds = ps.cross_validate(table, "time", "dead", formula="1")["fold"]
    result = ps.cross_predict(table, "time", "dead", formula="1", times=TIMES)
    rates = [table["dead"][folds != k].sum() / table["time"][folds != k].sum() for k in folds]
    np.testing.assert_allclose(result.survival, np.exp(-np.outer(TIMES, rates)))
    outcome = Surv.from_dataframe("dead", "time", table)
    expected = brier_score(outcome, outcome, result.survival.T, TIMES)[1]
    np.testing.assert_allclose(result.brier_score(), expected)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_loo_is_near_waic():
    rng = np.random.default_rng(0)
    fit = make_fit(paths=TRUE + rng.normal(0, 0.05, (1000, 4, 3)))
    result = fit.loo()
    elpd = result.elpd_loo if hasattr(result, "elpd_loo") else result.elpd
    assert -2 * elpd == pytest.approx(fit.waic(), abs=0.1)
    assert fit.log_predictive_density().sum() - elpd > 0.25  # so leaving out must have been done


def test_bad_arguments_are_named():
    fit = make_fit()
    for call, message in [
        (lambda: fit.brier_score(times=7), "Nobody is followed at time 7"),
        (lambda: fit.calibration(times=1, bins=0), "bins"),
        (lambda: fit.residuals("schoenfeld"), "kind"),
    ]:
        with pytest.raises(ps.DataError, match=message):
            call()


def test_follow_up_that_ends_a_set_time_after_entry_biases_the_scores_and_says_so():
    rng = np.random.default_rng(0)
    start, life = rng.uniform(0, 4, 2000), rng.exponential(8, 2000)

    def fit_until(end):
        time, dead = np.minimum(start + life, end), start + life < end
        return make_fit(
            make_table(2000).assign(start=start, time=time, dead=dead), entry_col="start"
        )

    with pytest.warns(ps.DataWarning, match="entered early"):
        fit_until(start + 2).brier_score(times=4)
    with warnings.catch_warnings(action="error"):
        fit_until(np.minimum(start + rng.exponential(3, 2000), 6)).calibration(times=4)
