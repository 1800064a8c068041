"""Coarse times, spans, frailties, strata, smooths and offsets, against truths and R's values."""

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments import published
from experiments.support import cohorts, harness, studies
from experiments.support.cohorts import cohort

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning")


def scores(fit):
    """How far the effects lie from the truth, in posterior sds."""
    at = [fit.names.index(name) for name in cohorts.EFFECTS]
    return (fit.mean[0, at] - list(cohorts.EFFECTS.values())) / fit.sd[0, at]


@pytest.mark.parametrize(
    "features",
    [
        "ticks",
        "visits entry",
        "offset",
        "strata",
        "smooth",
        "surface",
        "frailty",
        "frailty visits",
        "frailty strata smooth offset entry ticks",
    ],
)
def test_the_true_effects_are_found(features):
    fit = cohort(3000, features, groups=1000).fit(static=True, num_particles=1000)
    assert np.abs(scores(fit)).max() < 3.5 and fit.sd[0, 1] < 0.05
    assert not np.ptp(fit.paths[..., 1:], axis=1).any()
    if "frailty" in features:
        variance = fit.hyperparameters(0.999).loc["frailty variance"]
        assert 0.2 < variance["lower"] < cohorts.FRAILTY_VARIANCE < variance["upper"] < 1


@pytest.mark.parametrize(
    ("features", "left_out"), [("ticks", {"resolution": 0}), ("frailty", {"frailty": None})]
)
@pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")
def test_they_are_missed_without_the_feature(features, left_out):
    assert (
        scores(
            cohort(3000, features, groups=1000).fit(static=True, num_particles=500, **left_out)
        ).min()
        < -3.5
    )


def test_a_weight_is_a_repeated_row_and_an_offset_a_known_effect():
    study = cohort(300, "frailty ticks weights offset")
    weighted = study.fit()
    repeated = study._replace(table=study.table.loc[study.table.index.repeat(study.table["count"])])
    np.testing.assert_allclose(repeated.fit(weights_col=None).mean, weighted.mean, atol=1e-4)
    doubled = study.fit(formula="x + arm + offset(log(2 * dose))")
    np.testing.assert_allclose(doubled.mean - weighted.mean + [np.log(2), 0, 0], 0, atol=1e-4)
    assert doubled.log_evidence == pytest.approx(weighted.log_evidence, abs=1e-3)


def test_an_offset_reaches_the_chain_and_its_evidence():
    study, walk = cohort(200, "offset"), ps.RandomWalk(0.05)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pslib_jax.analysis.sampling.run.MAX_UNKNOWNS", 0)
        chain = study.fit(evolution=walk, breakpoints=[0.25, 0.5, 1.0, 1.5])
    dense = study.fit(evolution=walk, breakpoints=[0.25, 0.5, 1.0, 1.5])
    reports = chain.diagnostics, dense.diagnostics
    assert (
        np.abs(chain.mean - dense.mean) < 4.5 * np.hypot(*(it.mc_error for it in reports))
    ).all()
    assert abs(chain.log_evidence - dense.log_evidence) < 4 * np.hypot(
        *(it.log_evidence_error for it in reports)
    )


def test_a_covariate_of_the_groups_gets_the_interval_of_so_many_groups():
    study = cohort(2000, "frailty", groups=10)
    fit, naive = study.fit(static=True), study.fit(static=True, frailty=None)
    # Two arms of five groups, whose log frailties have about the frailty's variance.
    expected = np.sqrt(2 / 5 * fit.hyperparameters().loc["frailty variance", "median"])
    assert 0.9 < fit.sd[0, 2] / expected < 1.5 and fit.sd[0, 2] > 5 * naive.sd[0, 2]


@pytest.mark.parametrize(("size", "groups"), [(12_000, 10), (1500, 1500)])
def test_the_proposal_suits_groups_of_any_size(size, groups, monkeypatch):
    monkeypatch.setattr("pslib_jax.analysis.sampling.dense_run.Weighted.suffices", lambda *_: True)
    report = cohort(size, "frailty", groups=groups).fit(static=True, num_particles=1000).diagnostics
    assert report.converged and report.ess["filter"].min() > 250


def test_a_smooth_finds_its_curve_and_falls_back_to_a_line():
    ages = pd.DataFrame({"age": np.linspace(-1.8, 1.8, 19), "x": 0.0, "arm": 0.0})
    curved = cohort(3000, "smooth").fit(static=True, num_particles=500)
    found = np.log(curved.predict_hazard(ages, 1.0).iloc[0]) - cohorts.bump(ages["age"])
    assert np.abs(found - found.mean()).max() < 0.2
    straight = cohort(3000).fit(formula="s(x) + arm", static=True, num_particles=500)
    roughness = (
        straight.hyperparameters().loc["s(x) roughness"],
        curved.hyperparameters().loc["s(age) roughness"],
    )
    assert roughness[0]["upper"] < roughness[1]["lower"] and roughness[0]["median"] < 0.1


def test_what_cannot_be_fitted_is_refused_with_a_remedy():
    with pytest.raises(ps.DataError, match=r"[\d,]{6} unknowns.*frailty in place of strata"):
        cohort(40_000, "frailty", groups=20_000).fit(formula="x", frailty=None, strata="family")
    with pytest.raises(ps.DataError, match="same 'family'"):
        cohort(100, "frailty", groups=1).fit(formula="x")


def test_a_stratum_with_no_events_borrows_a_low_baseline():
    study = cohort(600, "strata", strata=6)
    study.table.loc[study.table["site"] == 0, "event"] = False
    profiles = pd.DataFrame({"site": range(6), "x": 0.0, "arm": 0.0})
    survival = study.fit().predict_survival_function(profiles, 3.0).iloc[0]
    assert 0.95 < survival[0] < 1 and survival[1:].max() < 0.85


@pytest.mark.parametrize("case", published.CASES, ids=lambda case: case.__name__)
def test_public_studies_give_the_values_of_r(case):
    """Within a standard error, since R's are estimates under other priors and baselines.

    Turnbull's steps have noise that a smooth curve does not share, so they get the usual two.
    """
    for name, (ours, theirs, error) in case().items():
        assert abs(ours - theirs) < (2 if case is published.bcdeter else 1) * error, name


@pytest.mark.parametrize(("name", "formula"), [("whas500", "1"), ("dataDIVAT1", None)])
def test_events_that_were_not_expected_do_not_run_a_drift_away(name, formula):
    """The Gaussian stand-in for such an event promises a boundless gain to a large drift."""
    with harness.recorded_in_results():  # the second has columns that determine each other
        fit = studies.survset(name).fit(formula=formula, num_particles=500)
    assert fit.diagnostics.ess["filter"].min() > 150 and not fit.diagnostics.num_moves
