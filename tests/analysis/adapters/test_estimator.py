import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import (
    as_integrated_brier_score_scorer,
    concordance_index_censored,
    integrated_brier_score,
)
from sksurv.util import Surv

import pslib_jax as ps
from pslib_jax.analysis import fitting
from pslib_jax.analysis.assessment.concordance import concordance
from tests.analysis.handmade import SMALL, make_fit, make_table

TABLE = make_table()
X, Y = TABLE[["x", "z"]], Surv.from_dataframe("dead", "time", TABLE)


def test_concordance_matches_scikit_survival_under_ties():
    rng = np.random.default_rng(0)
    event, (time, risk) = rng.random(300) < 0.6, rng.integers(1, 12, (2, 300)).astype(float)
    expected = concordance_index_censored(event, time, risk)[0]
    assert concordance(event, time, risk) == pytest.approx(expected)
    with pytest.raises(ps.DataError, match="needs an event"):
        concordance(np.zeros(300, bool), time, risk)


def test_the_estimator_is_fit_and_ranks_as_a_cox_model_does():
    estimator = ps.SurvivalEstimator(**SMALL).fit(X, Y)
    np.testing.assert_array_equal(
        estimator.fit_.paths, ps.fit(TABLE, "time", "dead", **SMALL).paths
    )
    risk = estimator.predict(X)
    assert estimator.score(X, Y) == pytest.approx(
        concordance_index_censored(Y["dead"], Y["time"], risk)[0]
    )
    cox = CoxPHSurvivalAnalysis().fit(X, Y)
    assert estimator.score(X, Y) == pytest.approx(cox.score(X, Y), abs=0.02)
    for same in (X[["z", "x"]], X.assign(other=1)):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimator)).predict(same), risk)
    pd.testing.assert_frame_equal(
        estimator.predict_survival_function(X, [1]),
        estimator.fit_.predict_survival_function(X, [1]),
    )


def test_sample_weights_reach_the_fit():
    weights = [1, 3] * 60
    estimator = ps.SurvivalEstimator(**SMALL).fit(X, Y, sample_weight=weights)
    expected = ps.fit(TABLE.assign(w=weights), "time", "dead", weights_col="w", **SMALL)
    np.testing.assert_array_equal(estimator.fit_.paths, expected.paths)


def test_a_pipeline_in_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), ps.SurvivalEstimator(**SMALL))
    grid = {"survivalestimator__formula": ["x1 + I(x1**2)", "x0 + x1"]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, Y)
    assert search.best_estimator_[-1].fit_.names == ("Intercept", "x0", "x1")
    assert search.best_score_ > 0.65
    assert search.predict(X).shape == (120,)


def test_clone_keeps_the_parameters_and_is_unfitted():
    estimator = ps.SurvivalEstimator(evolution=ps.Discount(0.5), static=["x"], **SMALL)
    assert clone(estimator).get_params() == estimator.get_params()
    with pytest.raises(NotFittedError):
        clone(estimator).predict(X)


@pytest.mark.parametrize(
    ("covariates", "outcome", "message"),
    [
        (X, TABLE["time"], "structured array"),
        (X, Y[["time", "dead"]], "in that order"),
        (X, Y[:5], "120 rows"),
        (X.assign(y_time=1.0), Y, "Rename"),
    ],
)
def test_bad_input_is_named(covariates, outcome, message):
    with pytest.raises(ps.DataError, match=message):
        ps.SurvivalEstimator().fit(covariates, outcome)


@pytest.fixture
def handmade(monkeypatch):
    """An estimator that is fitted without sampling."""
    monkeypatch.setattr(fitting, "fit", lambda *_, **__: make_fit())
    return ps.SurvivalEstimator().fit(X, Y)


def test_weighted_concordance_is_that_of_repeated_rows(handmade):
    rng = np.random.default_rng(0)
    event, (time, risk, counts) = rng.random(120) < 0.6, rng.integers(0, 12, (3, 120))
    rows = np.repeat(np.arange(120), counts)
    expected = concordance_index_censored(event[rows], time[rows], risk[rows])[0]
    assert concordance(event, time, risk, counts / 7) == pytest.approx(expected)
    assert handmade.score(X, Y, counts) == pytest.approx(handmade.score(X.iloc[rows], Y[rows]))
    for bad in (counts[:5], -counts, ["a"] * 120):
        with pytest.raises(ps.DataError, match="sample_weight"):
            handmade.score(X, Y, bad)


def test_the_brier_scorer_scores_the_fits_curves(handmade):
    times = [0.4, 1.1, 2.0]
    curves = handmade.fit_.predict_survival_function(X, times).to_numpy().T
    scorer = as_integrated_brier_score_scorer(handmade, times).fit(X, Y)
    assert scorer.score(X, Y) == pytest.approx(-integrated_brier_score(Y, Y, curves, times))


@pytest.mark.parametrize("rows", [[2, 0, 1], [50, 60, 70]])
def test_curves_are_a_frame_and_scikit_survivals_functions(handmade, rows):
    new, times = X.iloc[rows], handmade.unique_times_
    curves, frame = (model.predict_survival_function(new) for model in (handmade, handmade.fit_))
    pd.testing.assert_frame_equal(curves, frame)
    pd.testing.assert_frame_equal(1 - curves, 1 - frame)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(curves)).reset_index(), frame.reset_index()
    )
    np.testing.assert_array_equal(curves[rows[0]], frame[rows[0]])
    assert repr(curves) == repr(frame)
    for method, own in [
        (handmade.predict_survival_function, handmade.fit_.predict_survival_function),
        (handmade.predict_cumulative_hazard_function, handmade.fit_.predict_cumulative_hazard),
    ]:
        expected, functions = own(new, times).to_numpy().T, method(new)
        np.testing.assert_allclose(method(new, return_array=True), expected)
        np.testing.assert_allclose([function(function.x) for function in functions], expected)
        np.testing.assert_allclose(functions[0].y, expected[0])
        assert functions[1](times[3]) == pytest.approx(expected[1, 3])


def test_the_risk_is_that_of_an_event_before_a_random_training_event(handmade):
    weights = np.where(Y["time"] < 1, 1, 5)
    risk = handmade.fit(X, Y, sample_weight=weights).predict(X)
    survival = handmade.fit_.predict_survival_function(X, Y["time"][Y["dead"]])
    expected = 1 - np.average(survival, axis=0, weights=weights[Y["dead"]])
    # The mean of a monotone curve over 32 quantiles errs by at most half of one's share.
    np.testing.assert_allclose(risk, expected, rtol=0, atol=1 / 64)


def test_one_late_exit_does_not_change_the_scale_of_the_risk():
    late = Y.copy()
    late["time"][np.argmax(Y["time"] * ~Y["dead"])] *= 3
    risks = [ps.SurvivalEstimator(**SMALL).fit(X, y).predict(X) for y in (Y, late)]
    assert np.abs(risks[0] - risks[1]).max() < 0.03 < risks[0].std()


@pytest.mark.parametrize("hold", [pl.from_pandas, pa.Table.from_pandas])
def test_other_frames_keep_their_names(hold):
    estimator = ps.SurvivalEstimator(**SMALL).fit(hold(X), Y)
    expected = ps.SurvivalEstimator(**SMALL).fit(X, Y)
    assert estimator.fit_.names == ("Intercept", "x", "z")
    np.testing.assert_array_equal(estimator.predict(hold(X[["z", "x"]])), expected.predict(X))
