import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pslib_jax.inference import gaussian_fit, rejuvenate, twisted_smoother
from pslib_jax.model import Prior, risk_sets
from tests.exact import (
    assert_agrees,
    assert_exact_posterior,
    log_likelihoods,
    small_data,
    small_prior,
    small_rows,
)

KEYS = 40


def keys():
    return jax.random.split(jax.random.key(0), KEYS)


def run_all(data, prior, gaussian, **options):
    return jax.vmap(lambda key: twisted_smoother(key, data, prior, gaussian=gaussian, **options))(
        keys()
    )


@pytest.mark.parametrize("threshold", [0.0, 1.0], ids=["never resample", "always resample"])
def test_matches_quadrature_with_honest_errors(precision, threshold):
    data = small_data()
    result = run_all(
        data, small_prior(), gaussian_fit(data, small_prior()), resample_below=threshold
    )
    assert result.mean.dtype == result.paths.dtype == precision
    assert_exact_posterior(result, power=0.02)
    # With 40 runs an sd is known to 11%, so a factor of 1.6 is four standard errors.
    stated = np.sqrt((result.diagnostics.mc_error**2).mean(axis=0))
    ratio = result.mean.std(axis=0) / stated
    assert ratio.max() < 1.6
    # After resampling the estimate takes no credit for the balanced noise, and is only a bound.
    assert threshold > 0 or ratio.min() > 1 / 1.6


def test_constant_effects_stay_exactly_constant_and_match_quadrature():
    prior = Prior(small_prior().mean, small_prior().cov * np.array([1, 0, 0])[:, None, None])
    axis = np.linspace(-3, 3, 121)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    offsets = points - prior.mean
    quadratic = (offsets @ np.linalg.inv(prior.cov[0]) * offsets).sum(axis=1)
    density = np.exp(log_likelihoods(small_rows(), points).sum(axis=0) - quadratic / 2)

    data = small_data()
    result = run_all(data, prior, gaussian_fit(data, prior), resample_below=1.0)
    assert not np.ptp(result.paths, axis=2).any()
    assert_agrees(result.mean[:, 0], density @ points / density.sum(), 0.02)
    # Here the paths of one lineage are equal, so the lineages can be counted.
    counts = np.unique(result.paths[0, :, 0], axis=0, return_counts=True)[1]
    lineages = counts.sum() ** 2 / (counts**2).sum()
    np.testing.assert_allclose(result.diagnostics.ess["paths"][0], lineages, rtol=0.01)


def test_moves_recover_the_posterior_from_a_single_path():
    data = small_data()
    gaussian = gaussian_fit(data, small_prior())
    start = run_all(data, small_prior(), gaussian, resample_below=0.0)
    collapsed = start._replace(
        paths=jnp.broadcast_to(start.paths[:, :1], start.paths.shape),
        diagnostics=start.diagnostics._replace(ess={"paths": jnp.ones((KEYS, 3))}),
    )
    move_keys = jax.random.split(jax.random.key(1), KEYS)
    moved = jax.vmap(rejuvenate, (0, None, None, 0))(move_keys, data, gaussian, collapsed)
    assert_exact_posterior(moved, power=0.02)
    assert moved.diagnostics.ess["paths"].min() > 1000


def test_failure_is_a_value():
    data = small_data()
    broken = Prior(small_prior().mean, -small_prior().cov)
    report = run_all(data, broken, gaussian_fit(data, broken), resample_below=0.0).diagnostics
    assert not report.finite.any() and not report.converged.any()


def test_stepping_from_the_host_reports_progress_and_changes_nothing():
    data, key, calls = small_data(), keys()[0], []
    stepped = twisted_smoother(
        key, data, small_prior(), resample_below=0.0, progress=lambda *call: calls.append(call)
    )
    whole = run_all(data, small_prior(), gaussian_fit(data, small_prior()), resample_below=0.0)
    chex.assert_trees_all_close(stepped.mean, whole.mean[0], atol=1e-5)
    assert calls[0] == ("Gaussian fit", 0, None)
    assert calls[-3:] == [("twisted filter", done, 3) for done in (1, 2, 3)]


def test_float32_is_accurate_with_a_million_rows():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(1_000_000), rng.normal(size=(1_000_000, 2))])
    time = rng.exponential(40 * np.exp(-design @ [0, 0.5, -0.3]))
    arguments = design, np.minimum(time, 60), time < 60, np.arange(4) * 20
    prior = Prior(np.zeros(3), np.array([100, 0.1, 0.1])[:, None, None] * np.eye(3))

    data = risk_sets(*arguments, tile_size=1024)
    gaussian = gaussian_fit(data, prior)
    single = twisted_smoother(keys()[0], data, prior, 200, gaussian=gaussian, resample_below=0.0)
    assert single.mean.dtype == np.float32 and single.diagnostics.converged
    with jax.enable_x64(True):
        data = risk_sets(*arguments, tile_size=1024)
        exact = gaussian_fit(data, prior)
        sd = np.sqrt(np.einsum("jpp->jp", exact.cov))
        evidence = float(exact.log_evidence)
    # So much data makes the posterior Gaussian: any spread in the weights is rounding.
    assert single.diagnostics.ess["filter"].min() > 199.5
    np.testing.assert_array_less(np.abs(single.mean - np.asarray(exact.mean)) / sd, 0.02)
    np.testing.assert_allclose(single.sd, sd, rtol=4 / np.sqrt(2 * 200))
    np.testing.assert_allclose(single.log_evidence, evidence, rtol=1e-6)
