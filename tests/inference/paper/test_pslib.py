import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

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
    log_likelihoods,
    quadrature,
    small_data,
    small_prior,
    small_rows,
)

KEY = jax.random.key(0)
MOST_CAUTION = 4  # a reported error over the true one, beyond which it would mislead


def runs(function, count=32):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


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

    # The reported errors may be cautious, but they are of the size of the true ones.
    truth, report = quadrature(), result.diagnostics
    for errors, reported in [
        (result.mean - truth.mean[None], report.mc_error),
        (result.log_evidence - truth.log_evidence, report.log_evidence_error),
    ]:
        ratio = np.sqrt(np.mean(reported**2) / np.mean(errors**2))
        assert 1 / np.sqrt(stats.chi2(32).isf(1e-4) / 32) < ratio < MOST_CAUTION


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


def assert_equal_but_for_a_constant(found, expected):
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-9)


@pytest.mark.parametrize("proposal", ["linear_bayes", "bootstrap"])
@pytest.mark.parametrize("lookahead", ["predictive", "paper"])
def test_the_forward_filter_proposes_and_looks_ahead_as_asked(float64, proposal, lookahead):
    """Every option gives the same posterior, so agreeing with quadrature does not show this."""
    data, prior = small_data(), small_prior()
    forward = forward_filter(KEY, data, prior, 64, proposal=proposal, lookahead=lookahead)
    parents, step = forward.particles[0], jax.tree.map(lambda array: array[1], forward.steps)
    means, cov = parents, prior.cov[1]
    if proposal == "linear_bayes":
        means, cov = linear_bayes_update(data, 1, means, cov)
    np.testing.assert_allclose(step.means, means, rtol=1e-9)
    np.testing.assert_allclose(step.cov, cov, rtol=1e-9)

    if lookahead == "paper":
        look = log_likelihoods(small_rows(), parents)[1]
    else:
        look = log_likelihoods(small_rows(), means)[1]
        look += stats.multivariate_normal(cov=prior.cov[1]).logpdf(means - parents)
    chances = special.softmax(np.asarray(forward.log_weights[0] + look))
    np.testing.assert_allclose(np.exp(step.log_parent_weights), chances, rtol=1e-9)
    np.testing.assert_allclose(forward.ancestor_ess[1], 1 / (chances**2).sum(), rtol=1e-9)
    # Systematic resampling gives each parent its due, rounded up or down.
    assert np.abs(np.bincount(forward.ancestors[1], minlength=64) - 64 * chances).max() < 1


@pytest.mark.parametrize("combination", ["linear", "quadratic"])
def test_the_smoother_hands_each_option_to_its_stage(float64, combination):
    data, prior, keys = small_data(), small_prior(), jax.random.split(KEY, 4)
    options = {"proposal": "bootstrap", "lookahead": "paper"}
    forward = forward_filter(keys[0], data, prior, 64, **options)
    backward = backward_filter(keys[1], data, prior, forward, lookahead="paper")
    look = log_likelihoods(small_rows(), backward.particles[2])[1]
    assert_equal_but_for_a_constant(backward.steps.log_lookahead[1], look)
    if combination == "linear":
        marginals = smoothing_step(keys[2], data, prior, forward, backward, smoothing_ratio=3)
    else:
        marginals = two_filter_combination(prior, forward, backward)

    options |= {"combination": combination, "smoothing_ratio": 3, "pool_paths": False}
    # With `progress` it runs a step at a time, as in `fit`.
    posterior = pslib_smoother(KEY, data, prior, 64, progress=lambda *_: None, **options)
    mean = np.einsum("jk,jkp->jp", np.exp(marginals.log_weights), marginals.particles)
    np.testing.assert_allclose(posterior.mean, mean, rtol=1e-9)
    np.testing.assert_allclose(posterior.log_evidence, backward.log_increments.sum(), rtol=1e-9)


@pytest.mark.parametrize("option", ["proposal", "lookahead", "combination"])
def test_unknown_options_are_named(option):
    with pytest.raises(ValueError, match=option):
        pslib_smoother(KEY, small_data(), small_prior(), **{option: "other"})
