"""The estimator, held to scikit-learn's own checks and to scikit-survival's functions."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator
from sksurv import metrics
from sksurv.functions import StepFunction
from sksurv.util import Surv

import pslib_jax as ps
from pslib_jax.analysis import fitting
from pslib_jax.analysis.adapters.devices import Address
from tests.analysis.adapters.test_estimator import TABLE, X, Y
from tests.analysis.handmade import SMALL, make_fit

NOT_APPLICABLE = {
    "check_dtype_object": "it wants a TypeError for a dict in a cell, and bad input is a DataError",
    "check_array_api_input": "it skips itself unless SciPy was started in its array API mode",
}


class OnPlainTargets(ps.SurvivalEstimator):
    """The checks make numbers for `y`. Each becomes the time of an event."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_events(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_events(y), sample_weight)


def as_events(y):
    if y is None:
        return None
    times = np.exp(np.arcsinh(np.asarray(y).real.astype(float)))
    return Surv.from_arrays(np.ones(len(times), bool), times) if len(times) else times


@pytest.mark.filterwarnings("ignore")  # the checks' tables are tiny, and some are complex
def test_scikit_learns_own_checks():
    estimator = OnPlainTargets(num_particles=50, breakpoints=(1.5,), resolution=0)
    passed = set()
    for fresh, check in estimator_checks_generator(estimator):
        if (name := check.func.__name__) not in NOT_APPLICABLE:
            check(fresh)
            passed.add(name)
    assert {"check_estimators_pickle", "check_sample_weight_equivalence_on_dense_data"} <= passed


def every_parameter():
    return {
        **{"formula": "x + z", "strata": ["site"], "cluster_col": "home", "robust": True},
        **{"breakpoints": np.array([1.0, 2.5]), "evolution": ps.Learned(order=2), "static": ["z"]},
        **{"initial": ps.Normal(0, np.eye(3)), "num_particles": 200, "seed": 3, "resolution": 0},
    }


@pytest.mark.parametrize(
    "duplicate", [clone, copy.copy, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))]
)
@pytest.mark.parametrize("hold", [list, tuple])
def test_a_copy_has_every_parameter(duplicate, hold):
    estimator = ps.SurvivalEstimator(devices=hold(jax.devices()), **every_parameter())
    again = duplicate(make_pipeline(estimator))[0], duplicate(estimator)
    for each in (*again, ps.SurvivalEstimator().set_params(**estimator.get_params())):
        assert each.devices == estimator.devices == hold(jax.devices())
        np.testing.assert_equal(each.get_params(), estimator.get_params())
        assert "Learned(order=2)" in repr(each) and "Learned(order=2)" in each._repr_html_()


def test_a_pickle_from_a_machine_with_other_devices_opens_with_a_warning():
    pickled = pickle.dumps(ps.SurvivalEstimator(devices=[Address("cpu", 10**6)]))
    with pytest.warns(ps.DataWarning, match="devices is now None"):
        assert pickle.loads(pickled).devices is None


@pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")
def test_a_search_with_every_parameter_refits_as_fit_does():
    labels = {"site": ["a", "b"] * 60, "home": np.arange(120) // 2}
    pipeline = make_pipeline("passthrough", ps.SurvivalEstimator(**every_parameter()))
    grid = {"survivalestimator__breakpoints": [np.array([1.0, 2.5])]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X.assign(**labels), Y)
    expected = ps.fit(TABLE.assign(**labels), "time", "dead", **every_parameter())
    np.testing.assert_array_equal(search.best_estimator_[-1].fit_.paths, expected.paths)
    assert list(search.best_estimator_[-1].feature_names_in_) == ["x", "z", "site", "home"]


def test_sample_weights_are_routed_to_fit_and_score():
    weights, (train, test) = np.array([1, 3] * 60), next(KFold(2).split(X))
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = ps.SurvivalEstimator(**SMALL).set_fit_request(sample_weight=True)
        scaler = StandardScaler(with_mean=False, with_std=False).set_fit_request(
            sample_weight=False
        )
        pipeline = make_pipeline(scaler, estimator.set_score_request(sample_weight=True))
        found = cross_validate(
            pipeline, X, Y, cv=[(train, test)], params={"sample_weight": weights}
        )
    direct = ps.SurvivalEstimator(**SMALL).fit(X.iloc[train], Y[train], weights[train])
    assert found["test_score"][0] == direct.score(X.iloc[test], Y[test], weights[test])


def test_a_gap_gets_advice_that_the_estimator_can_follow():
    with pytest.raises(ps.DataError, match=r"'x' has 1.*imputer") as raised:
        ps.SurvivalEstimator().fit(X.assign(x=X.x.shift()), Y)
    assert "missing=" not in str(raised.value)


@pytest.fixture
def handmade(monkeypatch):
    monkeypatch.setattr(fitting, "fit", lambda *_, **__: make_fit())
    return ps.SurvivalEstimator().fit(X, Y)


@pytest.mark.parametrize("method", ["survival", "cumulative_hazard"])
@pytest.mark.parametrize(
    "labels", [range(5), [3, 0, 4, 1, 2], [50, 1, 70, -1, 90], list("abcde"), [0, 0, 1, 1, 2]]
)
def test_keys_pick_what_they_pick_of_step_functions(handmade, method, labels):
    """Five subjects, as many as the frame has times, so that a mask fits either."""
    predict, new = getattr(handmade, f"predict_{method}_function"), X[:5].set_axis(labels)
    ours, times = predict(new), handmade.unique_times_
    theirs = np.array([StepFunction(times, it) for it in predict(new, return_array=True)])
    mask = np.array([True, False, False, True, True])

    def assert_same(found, expected):
        assert len(found) == len(expected)
        for one, other in zip(found, expected, strict=True):
            assert one.domain == other.domain and np.array_equal(one.x, other.x)
            np.testing.assert_allclose(one.y, other.y)
            np.testing.assert_allclose(one(times[[9, 2, 9]]), other(times[[9, 2, 9]]))

    for key in (
        *(slice(3), slice(-2, None), slice(None, None, -2), slice(0), slice(None), ..., range(2)),
        *([1, 0], [-1, 2, 2], np.array([4, 1]), [], np.where(mask), pd.Series([2, 0])),
        *(mask, list(mask), pd.Series(mask, new.index)),
    ):
        assert_same(ours[key], theirs[key])
        assert_same(ours[key][::-1], theirs[key][::-1])
    assert_same([ours[i] for i in range(-5, 5)], [*theirs, *theirs])
    assert_same(list(reversed(ours)), theirs[::-1])
    for whole in (np.asarray(ours, object), ours.tolist(), copy.copy(ours), copy.deepcopy(ours)):
        assert_same(whole, theirs)
    assert_same([pickle.loads(pickle.dumps(ours[1]))], theirs[1:2])
    assert ours[:2][0] == predict(new)[:2][0] != ours[:2][1]
    with pytest.raises(IndexError):
        ours[5]


@pytest.mark.parametrize("labels", [[2, 0, 1], [50, 60, 70], list("abc")])
def test_the_curves_are_still_a_frame(handmade, labels):
    new = X[:3].set_axis(labels)
    curves, frame = (it.predict_survival_function(new) for it in (handmade, handmade.fit_))
    for use in (
        lambda it: it[labels[:2]],
        lambda it: it[it.index > 1],
        lambda it: it[it[labels[0]] < 0.9],
        lambda it: it[it < 0.9],
        lambda it: it[0.5:3.0],
        lambda it: it.iloc[:2],
        lambda it: pd.DataFrame(np.asarray(it)),
        lambda it: frame.join(it, rsuffix=" again"),
        lambda it: pd.merge(it, frame.iloc[2:], left_index=True, right_index=True),
        lambda it: pd.DataFrame(np.reshape(it, -1)),
        lambda it: pd.DataFrame(np.repeat(it, 2, axis=0)),
        np.sqrt,
    ):
        pd.testing.assert_frame_equal(use(curves), use(frame))
    with pytest.raises(KeyError):
        curves["nobody"]


def test_scikit_survivals_scorers_score_the_risk(handmade):
    times, risk = [0.4, 1.1, 2.0], handmade.predict(X)
    auc = metrics.as_cumulative_dynamic_auc_scorer(handmade, times).fit(X, Y)
    assert auc.score(X, Y) == metrics.cumulative_dynamic_auc(Y, Y, risk, times)[1]
    ipcw = metrics.as_concordance_index_ipcw_scorer(handmade, tau=4).fit(X, Y)
    assert ipcw.score(X, Y) == metrics.concordance_index_ipcw(Y, Y, risk, tau=4)[0]
    assert callable(ipcw.predict_survival_function(X)[-3:][0])
