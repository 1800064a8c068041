import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

import pslib_jax as ps
from pslib_jax.analysis.assessment.concordance import concordance
from tests.analysis.handmade import SMALL, make_table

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
