from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from scipy.special import ndtri

import pslib_jax as ps
from experiments.support import studies
from experiments.support.cox import encoded_table, fit_cox
from pslib_jax.analysis.assessment import variation
from pslib_jax.analysis.record import NORMAL_SCORES
from tests.analysis.handmade import EDGES, make_fit, make_table, widened

FADING = np.array([[-1.0, 2.0, 0.3], [-1.0, 1.2, 0.3], [-1.0, 0.4, 0.3], [-1.0, -0.4, 0.3]])


@pytest.fixture(autouse=True)
def verdicts(monkeypatch):
    table = pd.DataFrame({"probability_varying": [0.1, 0.9, 0.2]}, ["Intercept", "x", "z"])
    monkeypatch.setattr(variation, "time_variation", lambda fit: table)


def test_a_fading_effect_is_averaged_as_by_cox_overall_and_by_period():
    rng, count = np.random.default_rng(0), 6000
    design = np.column_stack([np.ones(count), rng.random(count) < 0.3, rng.normal(size=count)])
    waits = rng.exponential(np.exp(-FADING @ design.T))
    time = np.where(waits < np.diff(EDGES)[:, None], EDGES[:-1, None] + waits, 6).min(axis=0)
    table = pd.DataFrame({"time": time, "dead": time < 6, "x": design[:, 1], "z": design[:, 2]})
    fit = make_fit(table, paths=FADING[None])
    whole, parts = fit.hazard_ratios(), fit.hazard_ratios(periods=[0.7])
    assert list(whole["probability_varying"].items()) == [("x", 0.9), ("z", 0.2)]
    for ratio, rows in [
        (whole.loc["x", "hazard_ratio"], table),
        (parts["hazard_ratio"].iloc[0], table.assign(dead=time < 0.7)),
        (parts["hazard_ratio"].iloc[1], table[time > 0.7]),
    ]:
        cox = CoxPHFitter().fit(rows, "time", "dead")
        assert np.log(ratio) == pytest.approx(cox.params_["x"], abs=3 * cox.standard_errors_["x"])
    assert parts.index[1] == ("x", pd.Interval(0.7, 6.0))


def test_an_effect_that_changes_much_is_averaged_as_by_cox_too():
    """Weights at each interval's own effect would put fibrillation 1.2 standard errors off."""
    study = studies.survset("TRACE")
    cox, ratios = fit_cox(encoded_table(study)), study.fit().hazard_ratios()["hazard_ratio"]
    assert (np.abs(np.log(ratios.to_numpy()) - cox.params_) < cox.standard_errors_).all()


def test_a_constant_effect_has_the_interval_of_the_summary():
    fit = make_fit(paths=make_fit().paths[:, [0, 0, 0, 0]])
    expected = fit.summary(0.8).query("interval == 1").filter(like="hazard_ratio")[1:]
    np.testing.assert_allclose(fit.hazard_ratios(0.8).iloc[:, :3], expected)
    assert make_fit(formula="1").hazard_ratios().empty


@pytest.mark.parametrize("periods", [[2, 1], [1, 7, 8], [-1]])
def test_bad_periods_are_refused(periods):
    with pytest.raises(ps.DataError, match="periods"):
        make_fit().hazard_ratios(periods=periods)


def test_the_summary_uses_the_samplers_quantiles_where_they_reach():
    plain = make_fit()
    fit = replace(plain, _quantiles=plain.mean + NORMAL_SCORES[:, None, None] * plain.sd)
    table = fit.summary(0.9)
    np.testing.assert_allclose(table["lower"], table["mean"] + ndtri(0.05) * table["sd"])
    pd.testing.assert_frame_equal(fit.summary(0.999), plain.summary(0.999))


def test_hyperparameters_smooths_and_strata_are_tabulated_and_exported():
    table = make_table().assign(site=list("abc") * 40, family=np.arange(120) // 4)
    fit = widened(make_fit(table, formula="s(x)", strata="site", frailty="family"), 2.0)
    np.testing.assert_allclose(fit.hyperparameters(0.8).loc["frailty variance"], [2.5, 2.1, 2.9])
    assert make_fit().hyperparameters().empty
    posterior = fit.to_arviz().posterior.sel(chain=0)
    np.testing.assert_array_equal(posterior["s(x)"], fit._curves)
    np.testing.assert_array_equal(posterior["strata"].sel(stratum="b"), fit._strata[..., 1])
    assert posterior["hyperparameters"].sel(name="frailty variance").max() == 3
