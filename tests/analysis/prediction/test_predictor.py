"""Strata that share a few profiles in time, against the same strata written out."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from pslib_jax import model
from pslib_jax.analysis.prediction import predictor, rates
from pslib_jax.analysis.reporting import arrays
from tests.analysis.handmade import make_fit, make_table, widened

TABLE = make_table().assign(site=np.arange(120) % 30, family=np.arange(120) // 4)
FEW, TIMES = TABLE.iloc[[7, 3, 37, 20]], [0.2, 1.0, 4.0]


def both_forms(variance=None):
    groups = {"frailty": "family"} if variance else {}
    fit = widened(make_fit(TABLE, strata="site", **groups), variance)
    loadings, profiles = fit._strata[:, :2], np.random.default_rng(0).normal(size=(4, 2))
    compact = replace(fit, _strata=loadings, _strata_profiles=profiles)
    return compact, replace(fit, _strata=profiles @ loadings)


def lines_of(axes):
    values = [line.get_ydata() for line in np.ravel(axes)[0].lines]
    plt.close("all")
    return np.concatenate(values)


ANSWERS = {
    "survival": lambda fit: fit.predict_survival_function(FEW, TIMES, level=0.9),
    "median": lambda fit: fit.predict_median(TABLE),
    "standardize": lambda fit: fit.standardize(at={"x": [0, 1]}, times=TIMES),
    "density": lambda fit: fit.log_predictive_density(),
    "residuals": lambda fit: fit.residuals(),
    "arrays": lambda fit: model.survival_function(**fit.arrays(FEW), times=np.array(TIMES)),
    "plot": lambda fit: lines_of(fit.plot("strata")),
    "kaplan_meier": lambda fit: lines_of(fit.plot_kaplan_meier()),
}


@pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")
@pytest.mark.parametrize("variance", [None, 0.5])
@pytest.mark.parametrize("name", ANSWERS)
def test_profiles_give_the_answers_of_the_whole_array(name, variance, monkeypatch):
    monkeypatch.setattr(rates, "LEAST_SINGLE_WORK", 0)
    compact, whole = map(ANSWERS[name], both_forms(variance))
    np.testing.assert_allclose(compact, whole, rtol=1e-5, atol=1e-6)


def test_only_the_strata_of_the_rows_are_expanded():
    fit, _ = both_forms()
    columns = predictor.columns(fit, fit._study.at([7, 3, 37]))
    _, own = predictor.narrowed(fit, columns, predictor.coefficients(fit))
    assert own.indexed.shape == (4, 2, len(fit.paths))


def test_the_arrays_hold_every_stratum_if_there_is_room(monkeypatch):
    compact, whole = both_forms()
    for name in ("design", "paths"):
        np.testing.assert_allclose(compact.arrays(FEW)[name], whole.arrays(FEW)[name])
    monkeypatch.setattr(arrays, "MAX_STRATA_BYTES", 0)
    assert compact.arrays(FEW)["paths"].shape[-1] == len(compact.names) + FEW["site"].nunique()
    np.testing.assert_allclose(*map(ANSWERS["arrays"], (compact, whole)), rtol=1e-5, atol=1e-6)
