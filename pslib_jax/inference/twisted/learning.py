"""One evolution variance per coefficient, from the marginal likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pslib_jax.inference.scales import scale_step
from pslib_jax.inference.twisted.variational import (
    MAX_ITERATIONS,
    GaussianFit,
    Problem,
    as_fit,
    evaluate_sites,
    starting_sites,
)
from pslib_jax.model.blocks import log_scale_prior
from pslib_jax.model.prior import Prior, as_matrix, random_walk_prior
from pslib_jax.model.survival import Data, as_risk_sets
from pslib_jax.smc.ascent import Evaluation, ascend
from pslib_jax.smc.gaussian import psd_root
from pslib_jax.smc.kalman import Sites
from pslib_jax.smc.loops import Progress, compiled

_TOLERANCE = 1e-3
_CAUCHY = 1.0  # its degrees of freedom as a t distribution


class LearnedPrior(NamedTuple):
    """The outcome of `learn_prior`.

    Attributes:
        prior: the `Prior`, a random walk with the learned variances.
        step_sd: (coefficients,) the learned standard deviations of one step.
        gaussian: the `GaussianFit` under that prior. Its `converged` covers the variances too.
    """

    prior: Prior
    step_sd: Array
    gaussian: GaussianFit


def _log_hyperprior(log_ratios: Array) -> Array:
    return jnp.asarray(log_scale_prior(log_ratios, jnp.asarray(_CAUCHY, log_ratios.dtype))).sum()


@compiled()
def _evaluate(inputs: tuple[Problem, Array], position: tuple[Sites, Array]) -> Evaluation:
    (problem, scale), (sites, log_ratios) = inputs, position
    step_sd = scale * jnp.exp(log_ratios)
    roots = problem.step_roots.at[1:].set(jnp.diag(step_sd)[None])
    fit = evaluate_sites(problem._replace(step_roots=roots), sites)
    # A coefficient's steps are its block. The chain's score and curvature give their moments.
    signal = step_sd**2 * (fit.output.score[1:] ** 2).sum(axis=0)
    informed = step_sd**2 * jnp.diag(fit.output.curvature[1:].sum(axis=0))
    step = scale_step(log_ratios, _CAUCHY, signal, informed, fit.gap)
    value, target = fit.value + _log_hyperprior(log_ratios), (fit.target, log_ratios + step.change)
    return Evaluation(value, target, fit.gap + step.gap, fit.output)


@compiled()
def learn_prior(
    data: Data,
    mean: ArrayLike,
    initial_cov: ArrayLike,
    step_scale: ArrayLike,
    *,
    progress: Progress | None = None,
) -> LearnedPrior:
    """Learn from the data how fast each coefficient changes, and give the prior with those steps.

    The step covariance is diagonal. It maximises the Gaussian approximation of the marginal
    likelihood, times a half-Cauchy prior on each step's standard deviation. The variances and the
    approximation are optimised together, at one pass over the data for each iteration.

    Args:
        data: the study, from `risk_sets`, `survival_data` or `prepare`, with no censoring
            intervals, frailty or excess hazard.
        mean: (coefficients,) the prior mean of the first interval's coefficients.
        initial_cov: their covariance: a number (one variance for all), a diagonal or a matrix.
        step_scale: a number or (coefficients,): the scale of the half-Cauchy prior, which is also
            the answer when the data say nothing. 0 holds an effect constant.
        progress: a function, called as `progress(stage, done, total)` as the work goes on. Not for
            use under `jit` or `vmap`.

    Returns:
        A `LearnedPrior`, whose `prior` a smoother takes.

    Examples:
        >>> learned = inference.learn_prior(data, jnp.zeros(2), 4.0, step_scale=0.3)
        >>> learned.step_sd.shape, learned.prior.cov.shape
        ((2,), (3, 2, 2))
    """
    data = as_risk_sets(data)
    mean = jnp.asarray(mean, data.widths.dtype)
    scale = jnp.broadcast_to(jnp.asarray(step_scale, mean.dtype), mean.shape)
    root = psd_root(as_matrix(initial_cov, mean))
    problem = Problem(data, mean, jnp.broadcast_to(root, (data.num_intervals, *root.shape)))
    result = ascend(
        _evaluate,
        (problem, scale),
        (starting_sites(data), jnp.zeros_like(scale)),
        tolerance=_TOLERANCE,
        max_iterations=MAX_ITERATIONS,
        stage="learning the variances",
        progress=progress,
    )
    sites, log_ratio = result.position
    step_sd = scale * jnp.exp(log_ratio)
    bound = result.evaluation.value - _log_hyperprior(log_ratio)
    prior = random_walk_prior(mean, initial_cov, step_sd**2, data.num_intervals)
    return LearnedPrior(prior, step_sd, as_fit(result, sites, bound))
