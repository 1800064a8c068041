"""Quick versions of the experiments that judge the posterior."""

import warnings

import numpy as np
import pytest

import pslib_jax as ps
from experiments import brier, calibration, proportional
from experiments.support import harness, nuts, studies


def against_nuts(fit, reference=None):
    paths = (reference or nuts.reference(fit, 1500)).paths
    return nuts.discrepancy(fit, paths.mean(axis=0), paths.std(axis=0))


def assert_within(gap, median, worst, sd):
    assert gap["mean_median"] < median and gap["mean_worst"] < worst and gap["sd_median_%"] < sd, (
        gap
    )


@pytest.mark.parametrize("discount", [0.5, 0.9])
def test_trace_matches_nuts_with_both_methods_or_warns(discount):
    study, evolution = studies.trace(), ps.Discount(discount)
    twisted = study.fit(evolution=evolution)
    reference = nuts.reference(twisted, 1500)
    assert not twisted.diagnostics.warnings
    assert_within(against_nuts(twisted, reference), 0.06, 0.35, 6)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pslib = study.fit(evolution=evolution, method="pslib", num_particles=10_000)
    np.testing.assert_allclose(pslib.prior.cov, twisted.prior.cov)
    if discount == 0.9 and any(item.category is ps.InferenceWarning for item in caught):
        assert "twisted" in pslib.diagnostics.warnings[0]
        return
    assert not pslib.diagnostics.warnings
    assert_within(against_nuts(pslib, reference), 0.1, 0.6, 8)
    error = np.hypot(pslib.diagnostics.log_evidence_error, twisted.diagnostics.log_evidence_error)
    assert abs(pslib.log_evidence - twisted.log_evidence) < 4 * error
    age, vf = (pslib.mean[:, pslib.names.index(name)] for name in ("age", "vf"))
    assert 0.05 < np.expm1(age.mean()) < 0.07
    assert vf[:5].mean() > 1 > 0.3 > vf[-5:].mean()


@pytest.mark.parametrize("discount", [0.6, 0.65, 0.7, 0.8])
def test_pslib_is_never_silently_wrong_between_those(discount):
    study, evolution = studies.trace(), ps.Discount(discount)
    with harness.recorded_in_results():
        pslib = study.fit(evolution=evolution, method="pslib", num_particles=10_000)
    twisted = study.fit(evolution=evolution)
    gap = nuts.discrepancy(pslib, twisted.mean, twisted.sd)
    assert pslib.diagnostics.warnings or gap["mean_worst"] < 0.35


@pytest.mark.parametrize("name", ["heart", "ovarian"])
def test_default_fits_of_small_studies_match_nuts(name):
    assert_within(against_nuts(studies.survset(name).fit()), 0.06, 0.35, 6)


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
