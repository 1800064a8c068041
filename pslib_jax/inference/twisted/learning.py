"""One evolution variance per coefficient, from the marginal likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pslib_jax.inference.twisted.variational import (
    MAX_ITERATIONS,
    GaussianFit,
    Problem,
    as_fit,
    evaluate_sites,
    starting_sites,
)
from pslib_jax.model.prior import Prior, as_matrix, random_walk_prior
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.ascent import Evaluation, ascend
from pslib_jax.smc.gaussian import psd_root
from pslib_jax.smc.kalman import Sites
from pslib_jax.smc.loops import Progress, compiled

_TOLERANCE = 1e-3


class LearnedPrior(NamedTuple):
    """The outcome of `learn_prior`.

    Attributes:
        prior: the random walk with the learned variances.
        step_sd: (p,) the learned standard deviations of one step.
        gaussian: the `GaussianFit` under that prior. Its `converged` covers the variances too.
    """

    prior: Prior
    step_sd: Array
    gaussian: GaussianFit


def log_hyperprior(log_ratio: Array) -> Array:
    """The log density of log(sd / scale) when sd is half-Cauchy. Its mode is at sd = scale."""
    return jnp.log(2 / jnp.pi) + log_ratio - jnp.logaddexp(0, 2 * log_ratio)


@compiled()
def _evaluate(inputs: tuple[Problem, Array], position: tuple[Sites, Array]) -> Evaluation:
    import optax  # slow to import, and needed only here

    (problem, scale), (sites, log_ratio) = inputs, position
    step_sd = scale * jnp.exp(log_ratio)
    roots = problem.step_roots.at[1:].set(jnp.diag(step_sd)[None])
    fit = evaluate_sites(problem._replace(step_roots=roots), sites)

    # The gradient in log sd is `up - down`. The log of their ratio has the same sign and root,
    # and is close to a Newton step whether the data say much or little about the variance.
    up = step_sd**2 * (fit.output.score[1:] ** 2).sum(axis=0) + 1
    curvature = jnp.maximum(jnp.diag(fit.output.curvature[1:].sum(axis=0)), 0)
    down = step_sd**2 * curvature + 1 + jnp.tanh(log_ratio)
    optimizer = optax.chain(optax.sgd(0.8), optax.clip(1.0))
    update, _ = optimizer.update(jnp.log(down / up), optimizer.init(log_ratio))
    # The gradient is that of the bound only once the sites are near their optimum.
    target = optax.apply_updates(log_ratio, update / (1 + fit.gap / up.sum()))
    value = fit.value + log_hyperprior(log_ratio).sum()
    gap = fit.gap + ((up - down) * update).sum()
    return Evaluation(value, (fit.target, target), gap, fit.output)


@compiled()
def learn_prior(
    data: RiskSets,
    mean: ArrayLike,
    initial_cov: ArrayLike,
    step_scale: ArrayLike,
    *,
    progress: Progress | None = None,
) -> LearnedPrior:
    """Learn a diagonal step covariance by maximising the Gaussian evidence times a hyperprior.

    The variances and the Gaussian are optimised together, one data pass a step.

    Args:
        mean: (p,) mean of beta_1.
        initial_cov: its covariance: a scalar, a diagonal or a matrix.
        step_scale: a scalar or (p,): the scale of the half-Cauchy prior on each step sd, which is
            also the answer when the data are silent. 0 holds an effect constant.
        progress: see `twisted_smoother`.
    """
    mean = jnp.asarray(mean, data.widths.dtype)
    scale = jnp.broadcast_to(jnp.asarray(step_scale, mean.dtype), mean.shape)
    intervals = jnp.arange(data.num_intervals, dtype=jnp.int32)
    root = psd_root(as_matrix(initial_cov, mean))
    problem = Problem(data, intervals, mean, jnp.broadcast_to(root, (len(intervals), *root.shape)))
    result = ascend(
        _evaluate,
        (problem, scale),
        (starting_sites(data, intervals), jnp.zeros_like(scale)),
        tolerance=_TOLERANCE,
        max_iterations=MAX_ITERATIONS,
        stage="learning the variances",
        progress=progress,
    )
    sites, log_ratio = result.position
    step_sd = scale * jnp.exp(log_ratio)
    bound = result.evaluation.value - log_hyperprior(log_ratio).sum()
    prior = random_walk_prior(mean, initial_cov, step_sd**2, data.num_intervals)
    return LearnedPrior(prior, step_sd, as_fit(result, sites, bound))
