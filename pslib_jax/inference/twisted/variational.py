"""The variational Gaussian fit of the whole coefficient path.

The best Gaussian is the prior times one Gaussian site per interval. A site's precision is the
expected Hessian of that interval's log-likelihood, which has a closed form because
E exp(z'beta) = exp(z'm + z'Vz / 2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pslib_jax.inference.arguments import checked_prior
from pslib_jax.model.moments import expected_moments
from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.ascent import Ascent, Evaluation, ascend
from pslib_jax.smc.gaussian import psd_root
from pslib_jax.smc.kalman import Chain, Sites, smooth
from pslib_jax.smc.loops import Progress, compiled

TOLERANCE = 1e-4
MAX_ITERATIONS = 300


class GaussianFit(NamedTuple):
    """A Gaussian approximation of the posterior. `chain` and `sites` are internal.

    Attributes:
        log_evidence: the evidence lower bound.
        converged: whether the iteration settled.
        num_iterations: the passes over the data that it took.
    """

    log_evidence: Array
    converged: Array
    num_iterations: Array
    chain: Chain
    sites: Sites

    @property
    def mean(self) -> Array:
        """(J, p) marginal means."""
        return self.chain.mean

    @property
    def cov(self) -> Array:
        """(J, p, p) marginal covariances."""
        return self.chain.cov


class Problem(NamedTuple):
    """A random walk over some consecutive intervals of the data."""

    data: RiskSets
    intervals: Array
    initial_mean: Array
    step_roots: Array


@compiled()
def starting_sites(data: RiskSets, intervals: Array) -> Sites:
    """Sites that pull every row's hazard to its interval's crude rate, whatever the time unit."""
    zeros = jnp.zeros((len(intervals), *(data.num_coefficients,) * 2), data.widths.dtype)
    time, first, second = expected_moments(data, intervals, zeros[:, 0], zeros)
    rate = (data.event_counts[intervals] + 0.5) / jnp.where(time > 0, time, 1)
    return Sites((rate * jnp.log(rate))[:, None] * first, rate[:, None, None] * second)


@compiled()
def evaluate_sites(problem: Problem, sites: Sites) -> Evaluation:
    """The evidence lower bound of some sites, and the sites that a Newton step leads to."""
    data, intervals = problem.data, problem.intervals
    chain = smooth(problem.initial_mean, problem.step_roots, sites)

    total, first, precision = expected_moments(data, intervals, chain.mean, chain.cov)
    sums = data.event_sums[intervals]
    target = Sites(sums - first + jnp.einsum("jpq,jq->jp", precision, chain.mean), precision)

    change = precision - sites.precision
    residual = target.shift - sites.shift - jnp.einsum("jpq,jq->jp", change, chain.mean)
    stretch = change @ chain.cov
    gap = (residual[:, :, None] * chain.cov * residual[:, None] + stretch * stretch.mT / 2).sum()
    value = ((chain.mean * sums).sum(axis=1) - total).sum() - chain.divergence
    return Evaluation(value, target, gap, chain)


def as_fit(result: Ascent, sites: Sites, log_evidence: Array) -> GaussianFit:
    chain = result.evaluation.output
    return GaussianFit(log_evidence, result.converged, result.iteration, chain, sites)


def solve(
    problem: Problem,
    sites: Sites | None = None,
    tolerance: float | Array = TOLERANCE,
    progress: Progress | None = None,
) -> GaussianFit:
    result = ascend(
        evaluate_sites,
        problem,
        starting_sites(problem.data, problem.intervals) if sites is None else sites,
        tolerance=tolerance,
        max_iterations=MAX_ITERATIONS,
        stage="Gaussian fit",
        progress=progress,
    )
    return as_fit(result, result.position, result.evaluation.value)


@compiled()
def gaussian_fit(
    data: RiskSets,
    prior: Prior,
    *,
    start: GaussianFit | None = None,
    tolerance: float | Array = TOLERANCE,
    progress: Progress | None = None,
) -> GaussianFit:
    """The Gaussian closest to the posterior, by damped Newton steps of one data pass each.

    Args:
        start: a fit of the same data under a similar prior, to save steps.
        tolerance: stop when the squared length of a full step, in posterior sds, is below this.
        progress: see `twisted_smoother`.
    """
    prior = checked_prior(data, prior)
    intervals = jnp.arange(data.num_intervals, dtype=jnp.int32)
    problem = Problem(data, intervals, prior.mean, jax.vmap(psd_root)(prior.cov))
    return solve(problem, None if start is None else start.sites, tolerance, progress)
