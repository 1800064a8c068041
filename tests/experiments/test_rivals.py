"""A wrong rival or a wrong reference would prove nothing, so each is held to the others."""

import jax
import numpy as np
import pytest

import pslib_jax as ps
from experiments import calibration
from experiments.support import dense_pslib, mixture_sampler, nuts, plain_nuts
from tests.exact import assert_agrees


@pytest.fixture(scope="module")
def fit():
    path = np.tile([-0.5, 0.5, -0.5], (3, 1))
    table = calibration.draw_table(np.random.default_rng(0), path, np.array([0.5, 1.2]), 80)
    prior = {"evolution": ps.RandomWalk(0.2), "initial": ps.Normal(0, 1)}
    return ps.fit(table, "time", "event", breakpoints=[0.5, 1.2], **prior)


def moments(batches):
    return np.stack([batches.mean(axis=1), (batches**2).mean(axis=1)], axis=1)


@pytest.fixture(scope="module")
def reference(fit):
    return moments(nuts.reference(fit, 30 * 400).paths.reshape(30, 400, 3, 3))


def test_the_mixture_has_the_moments_of_minus_log_exponential():
    weights, means = mixture_sampler.WEIGHTS, mixture_sampler.MEANS
    variance = weights @ (mixture_sampler.VARIANCES + means**2) - (weights @ means) ** 2
    np.testing.assert_allclose(
        [weights @ means, variance], [np.euler_gamma, np.pi**2 / 6], atol=1e-4
    )


def test_the_mixture_sampler_agrees_with_nuts(fit, reference):
    problem = mixture_sampler.prepare(nuts.dense_model(fit))
    draws = mixture_sampler.sample(jax.random.key(0), problem, np.float32(fit.paths[0]), 30 * 1500)
    assert_agrees(moments(np.asarray(draws).reshape(30, -1, 3, 3)) - reference, 0, 0.1)


@pytest.mark.parametrize("parametrisation", plain_nuts.PARAMETRISATIONS)
def test_the_timed_nuts_agrees_with_the_reference(fit, reference, parametrisation):
    kernel = plain_nuts.make_kernel(nuts.dense_model(fit), parametrisation)
    draws, _ = plain_nuts.timed_runs(kernel, 300, 30, 400)
    assert_agrees(moments(draws) - reference, 0, 0.1)


def test_the_timed_nuts_that_learns_the_drifts_agrees_with_a_default_fit():
    path = np.array([[-0.5, 1.0, 0.5], [-1.0, 0.3, 0.5], [0.0, -0.5, 0.5]])
    table = calibration.draw_table(np.random.default_rng(0), path, np.array([0.5, 1.2]), 150)
    fits = [ps.fit(table, "time", "event", breakpoints=[0.5, 1.2], seed=it) for it in range(30)]
    kernel = plain_nuts.learning_kernel(fits[0])
    draws, _ = plain_nuts.timed_runs(kernel, 300, 30, 400)
    assert_agrees(moments(draws) - moments(np.stack([fit.paths for fit in fits])), 0, 0.1)


def test_the_dense_smoother_agrees_with_nuts(fit, reference, float64):
    problem = dense_pslib.prepare(fit)
    runs = [dense_pslib.run(jax.random.key(seed), problem, 2000) for seed in range(30)]
    means = [np.einsum("js,jsp->jp", weights, points) for points, weights in runs]
    assert_agrees(means - reference[:, 0], 0, 0.1)
