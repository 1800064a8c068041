"""Quick versions of the experiments that judge the posterior."""

import numpy as np
import pytest
from scipy import stats

import pslib_jax as ps
from experiments import brier, calibration, proportional
from experiments.support import harness, nuts, studies
from tests.references import kept
from tests.references.cases import CASES, trace


def against_nuts(name, fit):
    reference = kept.reference(name, fit)
    return nuts.discrepancy(fit, reference.mean, reference.sd)


def sampler_warnings(fit):
    """A high discount factor is too stiff for TRACE's early deaths, and both methods say so."""
    return [text for text in fit.diagnostics.warnings if "misses the data" not in text]


def assert_within(gap, median, worst, sd):
    assert gap["mean_median"] < median and gap["mean_worst"] < worst and gap["sd_median_%"] < sd, (
        gap
    )


@pytest.mark.parametrize("discount", [0.5, 0.9])
def test_trace_matches_nuts_with_both_methods(discount):
    name = f"trace_{discount}"
    with harness.recorded_in_results():
        twisted = CASES[name].fit()
        pslib = CASES[name].fit(method="pslib")
    assert not sampler_warnings(twisted)
    assert discount == 0.9 or not twisted.diagnostics.warnings + pslib.diagnostics.warnings
    assert_within(against_nuts(name, twisted), 0.06, 0.35, 6)
    np.testing.assert_allclose(pslib.prior.cov, twisted.prior.cov)
    assert not sampler_warnings(pslib)
    assert_within(against_nuts(name, pslib), 0.1, 0.6, 8)
    error = np.hypot(pslib.diagnostics.log_evidence_error, twisted.diagnostics.log_evidence_error)
    assert abs(pslib.log_evidence - twisted.log_evidence) < 4 * error
    age, vf = (pslib.mean[:, pslib.names.index(term)] for term in ("age", "vf"))
    assert 0.05 < np.expm1(age.mean()) < 0.07
    if discount == 0.5:  # under the stiffer prior the exact posterior keeps a late effect too
        assert vf[:5].mean() > 1 > 0.3 > vf[-5:].mean()


@pytest.mark.parametrize("name", ["trace_0.5", "ovarian", "heart_joint", "few_groups"])
def test_the_ends_of_intervals_are_those_of_nuts(name):
    fits = [CASES[name].fit(seed=seed) for seed in range(6)]
    reference, tables = kept.reference(name, fits[0]), [fit.summary() for fit in fits]
    ours = np.mean([fit._quantile_error for fit in fits], axis=0).ravel() / np.sqrt(len(fits))
    for end in ("lower", "upper"):
        found = np.mean([it.sort_values("interval", kind="stable")[end] for it in tables], axis=0)
        error = np.hypot(ours, getattr(reference, f"{end}_error").ravel())
        scores = (found - getattr(reference, end).ravel()) / error
        assert np.abs(scores).max() < stats.t(kept.NUM_BATCHES - 1).isf(1e-4 / len(scores))


@pytest.mark.parametrize("discount", [0.6, 0.65, 0.7, 0.8])
def test_pslib_is_right_between_those(discount):
    case = trace(discount)
    with harness.recorded_in_results():
        pslib = case.fit(method="pslib")
        twisted = case.fit()
    gap = nuts.discrepancy(pslib, twisted.mean, twisted.sd)
    assert not sampler_warnings(pslib) and gap["mean_worst"] < 0.35


@pytest.mark.parametrize("name", ["heart", "ovarian"])
def test_learned_fits_of_small_studies_match_nuts(name):
    assert_within(against_nuts(name, CASES[name].fit()), 0.06, 0.35, 6)


@pytest.mark.parametrize("name", ["heart", "ovarian"])
def test_small_studies_have_the_skew_that_the_gaussian_fit_lacks(name):
    """The Gaussian fit has nearly the right means and sds, so only shape shows the weights."""
    fits = [CASES[name].fit(seed=seed) for seed in range(20)]
    reference = kept.reference(name, fits[0])
    # The share of the reference's skew that each fit has: 1 if exact, and 0 for any Gaussian.
    direction = reference.skew / (reference.skew**2 - reference.skew_error**2).sum()
    shares = [(stats.skew(fit.paths) * direction).sum() for fit in fits]
    # Intervals are taken to err together, and coefficients apart.
    reference_error = np.linalg.norm((np.abs(direction) * reference.skew_error).sum(axis=0))
    bound = 4 * np.hypot(stats.sem(shares), reference_error)
    assert abs(np.mean(shares) - 1) < bound < 0.5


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
    with harness.recorded_in_results():
        p_values = calibration.uniformity(
            np.array([calibration.ranks(seed) for seed in range(200)])
        )
    assert p_values.min() > 1e-3 / len(p_values)


def test_learned_intervals_cover():
    with harness.recorded_in_results():
        shares = [calibration.coverage("fading effects", 200, seed) for seed in range(40)]
    assert np.mean(shares) > 0.9


def test_static_effects_agree_with_cox():
    result = proportional.compare(studies.survset("heart"))
    assert result["distance_worst"] < 1 and 0.9 < result["sd_ratio_median"] < 1.1


def test_a_small_study_predicts_no_worse_than_cox():
    with harness.recorded_in_results():
        ours, cox = brier.cross_validated_brier(studies.survset("ovarian"), seed=0)
    assert ours < 1.02 * cox
