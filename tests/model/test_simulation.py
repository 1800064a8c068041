import jax
import numpy as np
import pytest
from scipy import integrate, stats

from pslib_jax.model import (
    expected_discrimination,
    log_prior,
    random_walk_prior,
    sample_prior,
    sample_times,
    simulate,
)
from tests.exact import EDGES, assert_agrees, small_prior

PATH = np.array([[-0.4, 0.5], [0.6, 0.2], [-0.8, -0.3]])


def cumulative_hazard(rates, edges, time):
    ends = np.append(edges[1:-1], np.inf)
    return (rates * np.maximum(np.minimum(np.asarray(time)[..., None], ends) - edges[:-1], 0)).sum(
        -1
    )


def test_times_have_the_models_distribution():
    design = np.column_stack([np.ones(20_000), np.random.default_rng(0).normal(size=20_000)])
    time = sample_times(jax.random.key(0), design, PATH, EDGES)
    assert (
        stats.kstest(cumulative_hazard(np.exp(design @ PATH.T), EDGES, time), "expon").pvalue > 1e-4
    )


@pytest.mark.parametrize(("scheme", "scale"), [("paper", 0.6), ("independent", 1.0)])
def test_the_papers_censoring_scales_the_hazard_and_independent_censoring_does_not(scheme, scale):
    study = jax.tree.map(
        np.asarray, simulate(jax.random.key(1), 40_000, 3, censoring=0.4, scheme=scheme)
    )
    rates = np.exp(np.asarray(study.design, np.float64) @ study.coefficients.T)
    expected = scale * cumulative_hazard(rates, study.edges, study.time).sum()
    assert abs(study.event.sum() - expected) < 4 * np.sqrt(expected)
    assert study.time.min() > 0 and study.time.max() == 520
    np.testing.assert_allclose(study.coefficients[:, 0], np.log(np.arange(1, 27)) - 11, rtol=1e-6)
    steps = np.diff(study.coefficients[:, 1:], axis=0, prepend=0)
    assert stats.kstest(steps.ravel(), stats.norm(0, 0.5).cdf).pvalue > 1e-4


def test_prior_density_and_draws():
    steps = np.diff(PATH, axis=0, prepend=small_prior().mean[None])
    expected = sum(
        stats.multivariate_normal(cov=c).logpdf(x)
        for c, x in zip(small_prior().cov, steps, strict=True)
    )
    np.testing.assert_allclose(log_prior(small_prior(), PATH), expected, rtol=1e-5)
    draws = jax.vmap(sample_prior, (0, None))(
        jax.random.split(jax.random.key(0), 20_000), small_prior()
    )
    last = np.asarray(draws[:, -1]) - small_prior().mean
    assert_agrees(last[:, :, None] * last[:, None], small_prior().cov.sum(axis=0), 0.1)
    with pytest.raises(ValueError, match="covariance"):
        random_walk_prior(np.zeros(2), np.ones(3), 1.0, 4)


@pytest.mark.parametrize("level", [0, 4])
def test_edm_matches_adaptive_quadrature(float64, level):
    """At level 4 nearly all the mass lies in the first twentieth of the first interval."""
    truth = PATH + np.array([level, 0])
    design = np.array([[1, 0.5], [1, -1.5]])
    paths = truth + np.random.default_rng(0).normal(0, 0.4, (5, 3, 2))

    def density(mixture, z, u):
        rates = np.exp(mixture @ z)
        at_u = rates[:, np.searchsorted(EDGES, u) - 1] * np.exp(-cumulative_hazard(rates, EDGES, u))
        return at_u.sum() / (1 - np.exp(-cumulative_hazard(rates, EDGES, EDGES[-1]))).sum()

    def integrand(u, z):
        true = density(truth[None], z, u)
        return true * np.log(true / density(paths, z, u))

    expected = np.mean([integrate.quad(integrand, 0, 2.5, (z,), points=EDGES)[0] for z in design])
    np.testing.assert_allclose(
        expected_discrimination(design, truth, paths, EDGES), expected, rtol=0.01
    )
    np.testing.assert_allclose(
        expected_discrimination(design, truth, truth[None], EDGES), 0, atol=1e-12
    )
