"""Coarse times, spans, frailties, strata, smooths and offsets, against truths and R's values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pslib_jax as ps
from experiments import published
from experiments.speed import registry
from experiments.support import cohorts, harness, studies
from experiments.support.cohorts import cohort
from pslib_jax.inference.dense import gaussian

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning")

FEATURES = [
    "ticks",
    "visits entry",
    "offset",
    "strata",
    "smooth",
    "surface",
    "frailty",
    "frailty visits",
    "frailty strata smooth offset entry ticks",
]


def confounded(features):
    return cohort(3000, features, groups=1000, confounded=True)


def without(study, feature):
    """The options that leave one feature out of a fit. A smooth gives way to straight lines."""
    formula = study.arguments["formula"]
    return {
        "ticks": {"resolution": 0, "breakpoints": [1, 2, 3, 4, 5]},  # the cuts that ticks get
        "visits": {"lower_col": None},
        "entry": {"entry_col": None},
        "strata": {"strata": None},
        "frailty": {"frailty": None},
        "offset": {"formula": formula.replace(" + offset(log(dose))", "")},
        "smooth": {"formula": formula.replace("s(age)", "age")},
        "surface": {"formula": formula.replace("s(east, north)", "east + north")},
    }[feature]


def finds_the_effects(fit):
    """Whether each effect lies within 3.5 posterior sds of the truth."""
    at = [fit.names.index(name) for name in cohorts.EFFECTS]
    distance = np.abs(fit.mean[0, at] - list(cohorts.EFFECTS.values()))
    return (distance < 3.5 * fit.sd[0, at]).all()


@pytest.mark.parametrize("features", FEATURES)
def test_the_true_effects_are_found(features):
    fit = confounded(features).fit(static=True, num_particles=1000)
    assert finds_the_effects(fit)
    assert (fit.sd[0, 1:3] < [0.05, 0.1]).all()  # a vague fit would find anything
    assert not np.ptp(fit.paths[..., 1:], axis=1).any()
    if "frailty" in features:
        variance = fit.hyperparameters(0.999).loc["frailty variance"]
        assert 0.2 < variance["lower"] < cohorts.FRAILTY_VARIANCE < variance["upper"] < 1


@pytest.mark.parametrize(
    ("features", "left_out"),
    [(features, feature) for features in FEATURES for feature in features.split()],
)
def test_they_are_missed_without_any_one_feature(features, left_out):
    study = confounded(features)
    with harness.recorded_in_results():
        fit = study.fit(static=True, num_particles=300, **without(study, left_out))
    assert np.isfinite(fit.mean).all() and np.isfinite(fit.sd).all()
    assert not finds_the_effects(fit)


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
    chain, dense = (
        study.fit(evolution=walk, breakpoints=[0.25, 0.5, 1.0, 1.5], method=method)
        for method in ("twisted", "dense")
    )
    assert (chain.method, dense.method) == ("twisted", "dense")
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
    # A gamma regression of the ten groups' own rates on their arm, with eight degrees of freedom.
    table = study.table
    exposure = table["time"] * np.exp(cohorts.EFFECTS["x"] * table["x"])
    totals = table.assign(exposure=exposure).groupby(["arm", "family"]).sum()
    rates = totals["event"] / totals["exposure"]
    shape, _, _ = stats.gamma.fit(rates / rates.groupby("arm").transform("mean"), floc=0)
    expected = np.sqrt(2 / 5 * (10 / 8) / shape)
    assert 0.9 < fit.sd[0, 2] / expected < 1.5 and fit.sd[0, 2] > 5 * naive.sd[0, 2]


@pytest.mark.parametrize(("size", "groups"), [(12_000, 10), (1500, 1500)])
def test_the_proposal_suits_groups_of_any_size(size, groups):
    report = cohort(size, "frailty", groups=groups).fit(static=True, num_particles=1000).diagnostics
    # A fit draws until its ESS is enough. The evidence's variance is 1 / ESS - 1 / draws.
    ess_per_draw = 1 - report.ess["filter"].min() * report.log_evidence_error**2
    assert report.converged and ess_per_draw > 0.25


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
    """Within one of R's standard errors, since its estimates are under other priors and baselines.

    Turnbull's steps have noise that a smooth curve does not share, so they get the usual two.
    Our sd is within a quarter of that standard error too, but that a smooth curve is steadier than
    Turnbull's, and than Aalen-Johansen's where few are left at risk.
    """
    errors_allowed = 2 if case is published.bcdeter else 1
    narrowest = {published.bcdeter: 0.6, published.mgus2: 0.4}.get(case, 0.75)
    for name, found in case().items():
        assert abs(found.ours - found.r) < errors_allowed * found.standard_error, name
        assert narrowest < found.sd / found.standard_error < 1.25, name


@pytest.mark.parametrize(("name", "formula"), [("whas500", "1"), ("dataDIVAT1", None)])
def test_events_that_were_not_expected_do_not_run_a_drift_away(name, formula):
    """The Gaussian stand-in for such an event promises a boundless gain to a large drift."""
    with harness.recorded_in_results():  # the second has columns that determine each other
        fit = studies.survset(name).fit(formula=formula, num_particles=500)
    assert fit.diagnostics.ess["filter"].min() > 150 and not fit.diagnostics.num_moves


def test_a_small_frailty_variance_in_a_large_study_settles_in_a_few_steps(monkeypatch):
    """Below its mode the likelihood is convex in the variance's score, and a step could leap."""
    monkeypatch.setattr(gaussian, "MAX_ITERATIONS", 10)
    fit = registry.fit(registry.table(30_000), "frailty", num_particles=300)
    assert fit.diagnostics.converged and fit.diagnostics.ess["filter"].iloc[0] > 100
