"""Quick versions of the experiments that judge the posterior."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import pslib_jax as ps
from experiments import brier, calibration, proportional
from experiments.support import harness, nuts, studies
from tests.exact import assert_agrees
from tests.references import kept
from tests.references.cases import CASES, trace

RUNS, FALSE_ALARMS = 20, 1e-4


@cache
def runs_of(name):
    """Independent fits of one posterior."""
    case = CASES[name]
    case = case._replace(study=cache(case.study))
    with harness.recorded_in_results():
        return [case.fit(seed=seed) for seed in range(RUNS)]


@cache
def papers_fit(name):
    with harness.recorded_in_results():
        return CASES[name].fit(method="pslib")


def reported(fit):
    """Each array (J, p) that a user reads, by where it comes from and the reference's statistic."""
    table = fit.summary().sort_values("interval", kind="stable")
    found = {("fit", "mean"): fit.mean, ("fit", "sd"): fit.sd}
    for end in ("lower", "upper"):
        found["summary", end] = table[end].to_numpy().reshape(fit.mean.shape)
        found["paths", end] = kept.STATISTICS[end](fit.paths, axis=0)
    return found


def sampler_warnings(fit):
    """A high discount factor is too stiff for TRACE's early deaths, and both methods say so."""
    return [text for text in fit.diagnostics.warnings if "misses the data" not in text]


def assert_within(fits, reference, median, worst, sd):
    """The limits are on the typical fit, as `nuts.discrepancy` measures one."""
    mean, spread = (it.reshape(fits[0].mean.shape) for it in (reference.mean, reference.sd))
    gaps = [nuts.discrepancy(fit, mean, spread) for fit in fits]
    for key, limit in {"mean_median": median, "mean_worst": worst, "sd_median_%": sd}.items():
        assert np.median([gap[key] for gap in gaps]) < limit, key


@pytest.mark.parametrize(
    "name", ["trace_0.5", "trace_0.9", "heart", "ovarian", "heart_joint", "few_groups"]
)
def test_the_default_sampler_matches_nuts(name):
    """Within the Monte Carlo error of both samplers.

    The proposal has nearly the right means and sds, so it is the ends of the intervals that show
    the weights. Only under the stiff prior of trace_0.9 is the posterior too Gaussian for that.
    """
    fits = runs_of(name)
    reference, runs = kept.reference(name, fits[0]), [reported(fit) for fit in fits]
    assert_within(fits, reference, 0.06, 0.35, 6)  # or noisy runs could pass by being noisy
    comparisons = len(runs[0]) * fits[0].mean.size
    bound = stats.t(min(RUNS, kept.NUM_BATCHES) - 1).isf(FALSE_ALARMS / 2 / comparisons)
    for source, statistic in runs[0]:
        ours = np.array([run[source, statistic].ravel() for run in runs])
        error = np.hypot(stats.sem(ours), getattr(reference, f"{statistic}_error").ravel())
        scores = (ours.mean(axis=0) - getattr(reference, statistic).ravel()) / error
        assert np.abs(scores).max() < bound, (source, statistic)


@pytest.mark.parametrize("discount", [0.5, 0.9])
def test_the_papers_sampler_matches_nuts_on_trace(discount):
    name = f"trace_{discount}"
    default, pslib = runs_of(name)[0], papers_fit(name)
    assert not sampler_warnings(default) + sampler_warnings(pslib)
    assert discount == 0.9 or not default.diagnostics.warnings + pslib.diagnostics.warnings
    np.testing.assert_allclose(pslib.prior.cov, default.prior.cov)
    assert_within([pslib], kept.reference(name, pslib), 0.1, 0.6, 8)
    error = np.hypot(pslib.diagnostics.log_evidence_error, default.diagnostics.log_evidence_error)
    assert abs(pslib.log_evidence - default.log_evidence) < 4 * error
    age, vf = (pslib.mean[:, pslib.names.index(term)] for term in ("age", "vf"))
    assert 0.05 < np.expm1(age.mean()) < 0.07
    if discount == 0.5:  # under the stiffer prior the exact posterior keeps a late effect too
        assert vf[:5].mean() > 1 > 0.3 > vf[-5:].mean()


def test_the_papers_sampler_has_the_lopsided_intervals_that_its_proposals_lack():
    """Its proposals have nearly the right means and sds too, so only shape shows its weights."""
    pslib = papers_fit("trace_0.5")
    reference = kept.reference("trace_0.5", pslib)

    def lean(lower, mean, upper):
        return ((lower + upper) / 2 - mean) / reference.sd

    direction = lean(reference.lower, reference.mean, reference.upper)
    ours = lean(*(kept.STATISTICS[it](pslib.paths, axis=0) for it in ("lower", "mean", "upper")))
    # The share of the reference's lean: 1 if exact, and 0 for any Gaussian.
    share = (ours * direction).sum() / (direction**2).sum()
    assert abs(share - 1) < 5 * 0.1  # its sd from seed to seed is about 0.1


@pytest.mark.parametrize("discount", [0.6, 0.65, 0.7, 0.8])
def test_pslib_is_right_between_those(discount):
    case = trace(discount)
    with harness.recorded_in_results():
        pslib = case.fit(method="pslib")
        default = case.fit()
    assert not sampler_warnings(pslib)
    assert_within([pslib], default, 0.1, 0.35, 8)
    error = np.hypot(pslib.diagnostics.mc_error, default.diagnostics.mc_error)
    bound = stats.norm.isf(FALSE_ALARMS / 2 / error.size) * error
    assert (np.abs(pslib.mean - default.mean) < bound).all()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"breakpoints": [268, 432]}, "edges"),
        ({"initial": ps.Normal(0, 4)}, "prior_cov"),
        ({"formula": "fac_resid_ds + fac_rx + fac_ecog_ps + I(num_age / 2)"}, "design"),
    ],
)
def test_a_reference_refuses_another_posterior(change, named):
    case = CASES["ovarian"]
    with harness.recorded_in_results():
        fit = case._replace(options={**case.options, **change}).fit()
    with pytest.raises(pytest.fail.Exception, match=f"stale.*{named}.*make references"):
        kept.reference("ovarian", fit)


def test_ranks_are_uniform():
    """This checks the model and the posterior's width. 200 studies are too few to show its skew."""
    with harness.recorded_in_results():
        ranks = np.array([calibration.ranks(seed) for seed in range(200)])
    p_values = calibration.uniformity(ranks)
    assert p_values.min() > FALSE_ALARMS / len(p_values)
    # Ranks from 0 to 99 lie 25 from the middle on average, and nearer if the posterior is too wide.
    assert_agrees(np.abs(ranks - 49.5).mean(axis=1), 25, power=3)


def test_learned_intervals_cover_neither_too_seldom_nor_too_often():
    shares = []
    for seed in range(150):
        with harness.recorded_in_results():
            fit, path = calibration.fit_and_truth("fading effects", 200, seed)
        found = reported(fit)
        shares.append(
            ((found["summary", "lower"] < path) & (path < found["summary", "upper"])).mean()
        )
    assert_agrees(shares, 0.95, power=0.03)


def test_static_effects_agree_with_cox():
    result = proportional.compare(studies.survset("heart"))
    assert result["distance_worst"] < 1 and 0.9 < result["sd_ratio_median"] < 1.1


def test_a_stage_whose_start_nearly_overflows_begins_again():
    """With seven smooths, one of these folds gives its second stage a bound of about -1e155."""
    study = studies.complete(studies.survset("whas500"))
    with harness.recorded_in_results():
        smooths, cox = brier.cross_validated_brier(study, seed=0, models=("smooths", "cox"))
    assert smooths < 1.05 * cox


def test_a_small_study_predicts_no_worse_than_cox():
    with harness.recorded_in_results():
        ours, cox = brier.cross_validated_brier(studies.survset("ovarian"), seed=0)
    assert ours < 1.02 * cox
