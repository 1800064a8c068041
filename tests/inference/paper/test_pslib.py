import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pslib_jax.inference import (
    backward_filter,
    forward_filter,
    linear_bayes_update,
    pslib_smoother,
    smoothing_step,
    two_filter_combination,
)
from tests.exact import (
    assert_agrees,
    assert_exact_posterior,
    expand,
    quadrature,
    small_data,
    small_prior,
    small_rows,
)


def runs(function, count=32):
    return jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(0), count))


def weighted_means(result):
    return np.einsum("mjk,mjkp->mjp", np.exp(result.log_weights), result.particles)


def test_recursion_matches_the_papers_loop(precision):
    rows = {**small_rows(size=40), "entry": np.zeros(40)}
    exposure, events = expand(rows)
    starts = np.random.default_rng(0).normal(size=(3, 2))
    for j in range(3):
        means, cov = linear_bayes_update(
            small_data(rows), j, jnp.asarray(starts), small_prior().cov[j]
        )
        for start, result in zip(starts, means, strict=True):
            m, c = start, small_prior().cov[j]
            for i in np.lexsort((rows["design"][:, 1], rows["time"])):
                z, t, d = rows["design"][i], exposure[i, j], events[i, j]
                a, q = c @ z, z @ c @ z
                m = m + a / q * np.log((1 + q * d) / (1 + t * q * np.exp(z @ m)))
                c = c - np.outer(a, a) * d / (1 + d * q)
            np.testing.assert_allclose(result, m, atol=200 * np.finfo(precision).eps)
        np.testing.assert_allclose(cov, c, atol=200 * np.finfo(precision).eps)


def test_smoother_paths_and_evidence_match_quadrature(precision):
    data = small_data()
    result = runs(lambda key: pslib_smoother(key, data, small_prior(), 2000))
    assert result.mean.dtype == result.paths.dtype == precision
    assert_exact_posterior(result)


def test_the_smoother_with_no_view_of_the_future_matches_quadrature():
    data = small_data()
    assert_exact_posterior(
        runs(lambda key: pslib_smoother(key, data, small_prior(), 2000, lookahead="predictive"))
    )


def test_forward_filter_matches_quadrature(precision):
    data = small_data()
    result = runs(lambda key: forward_filter(key, data, small_prior(), 2000))
    assert_agrees(weighted_means(result), quadrature().filter_mean, 0.05)
    assert_agrees(np.exp(result.log_increments.sum(axis=1) - quadrature().log_evidence), 1, 0.1)


def test_the_papers_variants_and_both_combinations_match_quadrature():
    data, truth = small_data(), quadrature()

    def run(key):
        keys = jax.random.split(key, 3)
        forward = forward_filter(
            keys[0], data, small_prior(), 2000, proposal="bootstrap", lookahead="paper"
        )
        backward = backward_filter(keys[1], data, small_prior(), forward, lookahead="paper")
        linear = smoothing_step(keys[2], data, small_prior(), forward, backward, smoothing_ratio=3)
        return forward, backward, linear, two_filter_combination(small_prior(), forward, backward)

    forward, backward, linear, quadratic = runs(run, 24)
    assert linear.particles.shape == (24, 3, 6000, 2)
    assert_agrees(weighted_means(forward), truth.filter_mean, 0.15)
    assert_agrees(weighted_means(linear), truth.mean, 0.15)
    assert_agrees(weighted_means(quadratic), truth.mean, 0.15)

    guide = jax.tree.map(lambda array: np.asarray(array[0]), forward.guide)
    means, covs = (
        [small_prior().mean, *guide.mean[:-1]],
        small_prior().cov + np.array([0 * guide.cov[0], *guide.cov[:-1]]),
    )
    gamma = [
        stats.multivariate_normal(*pair).pdf(truth.points) for pair in zip(means, covs, strict=True)
    ]
    target = np.array(gamma) * truth.likelihood_from
    assert_agrees(weighted_means(backward), target @ truth.points / target.sum(1)[:, None], 0.15)


@pytest.mark.parametrize("option", ["proposal", "lookahead", "combination"])
def test_unknown_options_are_named(option):
    with pytest.raises(ValueError, match=option):
        pslib_smoother(jax.random.key(0), small_data(), small_prior(), **{option: "other"})
