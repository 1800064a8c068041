"""A good Gaussian fit leaves the weights and the moves so little to do that a fault in them can
hide. Under a poor one they must do the work, and the answer is the same."""

import jax
import numpy as np
import pytest

from pslib_jax.inference import gaussian_fit, rejuvenate, twisted_smoother
from tests.exact import assert_exact_posterior, small_data, small_prior, small_rows

KEYS = 40


def keys(seed):
    return jax.random.split(jax.random.key(seed), KEYS)


@pytest.fixture(scope="module")
def gaussian():
    """The fit to fewer subjects, with a higher hazard."""
    rows = small_rows()
    rows["weights"] = rows["weights"] * np.where(rows["event"], 0.6, 0.3)
    return gaussian_fit(small_data(rows), small_prior())


def run_all(gaussian, threshold):
    data, options = small_data(), {"gaussian": gaussian, "resample_below": threshold}
    return jax.vmap(lambda key: twisted_smoother(key, data, small_prior(), **options))(keys(0))


@pytest.mark.parametrize("threshold", [0.0, 1.0], ids=["never resample", "always resample"])
def test_the_weights_correct_it_and_the_errors_say_at_what_cost(gaussian, threshold):
    result = run_all(gaussian, threshold)
    assert_exact_posterior(result)
    report = result.diagnostics
    # With 40 runs an sd is known to 11%, so a factor of 1.6 is four standard errors.
    assert (result.mean.std(axis=0) < 1.6 * np.sqrt((report.mc_error**2).mean(axis=0))).all()
    assert result.log_evidence.std() < 1.6 * np.sqrt((report.log_evidence_error**2).mean())
    # Resampling makes a stage's weights final, and each such stage adds its variance.
    stages = 1 / report.ess["filter"] - 1 / result.paths.shape[1]
    variance = stages.sum(axis=1) if threshold else stages[:, -1]
    np.testing.assert_allclose(report.log_evidence_error**2, variance, rtol=1e-3)


def test_the_moves_keep_the_posterior(gaussian):
    start = run_all(gaussian, 0.0)
    moved = jax.vmap(rejuvenate, (0, None, None, 0))(keys(1), small_data(), gaussian, start)
    assert_exact_posterior(moved)
