"""The paper's forward auxiliary particle filter."""

import math
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from pslib_jax.inference.arguments import check_choice, check_count, checked_prior
from pslib_jax.inference.paper.guide import (
    Guide,
    guide_from_fit,
    guide_from_past,
    look_ahead,
    relative_log_likelihood,
)
from pslib_jax.inference.paper.proposals import Proposal, propose
from pslib_jax.inference.twisted.gaussian_filter import gaussian_filter
from pslib_jax.inference.twisted.variational import GaussianFit, gaussian_fit
from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.gaussian import balanced_normal, draw, factor, log_density
from pslib_jax.smc.loops import Progress, compiled, scan_steps
from pslib_jax.smc.resampling import systematic
from pslib_jax.smc.weights import effective_size, normalize

Lookahead = Literal["predictive", "paper", "future"]


class Step(NamedTuple):
    """What a filter did with each parent, kept so that the smoothing step need not redo it."""

    log_lookahead: Array  # (K,)
    log_parent_weights: Array  # (K,), the paper's nu
    means: Array  # (K, p), of the proposals
    cov: Array  # (p, p)


class Filtered(NamedTuple):
    """The history of a forward or a backward filter. `steps` and `guide` are internal.

    Attributes:
        particles: (J, K, p).
        log_weights: (J, K), normalised.
        ancestors: (J, K), each particle's parent in the interval that was visited before.
        log_increments: (J,), which sum to an estimate of the log evidence.
    """

    particles: Array
    log_weights: Array
    ancestors: Array
    log_increments: Array
    steps: Step
    guide: Guide

    @property
    def ess(self) -> Array:
        """(J,) ESS of the weights."""
        return effective_size(self.log_weights)

    @property
    def ancestor_ess(self) -> Array:
        """(J,) ESS of the choice of parents. A dead filter can have even weights, but not this."""
        return effective_size(self.steps.log_parent_weights)


def _step(
    inputs: tuple, state: tuple[Array, Array], j: Array, proposal: Proposal, lookahead: Lookahead
) -> tuple[tuple[Array, Array], tuple]:
    (noise, uniforms), data, prior, guide = inputs
    parents, parent_log_weights = state
    size, dtype = len(parents), parents.dtype

    means, cov = propose(data, prior, guide, j, parents, proposal)
    transition = factor(prior.cov[j], dtype)

    def log_target(points: Array, origins: Array) -> tuple[Array, Array]:
        base, change = relative_log_likelihood(data, guide, j, points)
        twist = look_ahead(guide, j, points)[0] - look_ahead(guide, j - 1, origins)[0]
        return base, change + log_density(points - origins, transition) + twist

    if lookahead == "future":
        look = jnp.zeros_like(parent_log_weights)  # the parents' weights hold it already
    elif lookahead == "predictive":
        look = log_target(means, parents)[1]
    else:
        look = jnp.where(j == 0, 0, relative_log_likelihood(data, guide, j, parents)[1])
    log_nu, log_look_mean = normalize(parent_log_weights + look)
    ancestors = systematic(log_nu, uniforms[j], size)
    particles, log_proposal = draw(noise[j], means[ancestors], factor(cov, dtype))
    base, target = log_target(particles, parents[ancestors])
    log_weights, log_sum = normalize(target - log_proposal - look[ancestors])
    increment = base + (log_look_mean + log_sum - math.log(size)).astype(base.dtype)
    record = particles, log_weights, ancestors, increment, Step(look, log_nu, means, cov)
    return (particles, log_weights), record


@compiled("length")
def filter_randomness(key: Array, length: int, like: Array) -> tuple[Array, Array]:
    """For each step, noise shaped like the particles and a uniform for resampling."""
    noise_key, uniform_key = jax.random.split(key)
    noise = balanced_normal(noise_key, (length, *like.shape), like.dtype)
    return noise, jax.random.uniform(uniform_key, (length,), like.dtype)


def equal_particles(point: Array, size: int, dtype: DTypeLike | None) -> tuple[Array, Array]:
    """The state before a filter's first step: `size` copies of a point, and their log-weights."""
    check_count("num_particles", size)
    particles = jnp.tile(point.astype(point.dtype if dtype is None else dtype), (size, 1))
    return particles, jnp.full(size, -math.log(size), particles.dtype)


@compiled("num_particles", "proposal", "lookahead", "particle_dtype")
def forward_filter(
    key: Array,
    data: RiskSets,
    prior: Prior,
    num_particles: int = 2000,
    *,
    proposal: Proposal = "linear_bayes",
    lookahead: Lookahead = "predictive",
    gaussian: GaussianFit | None = None,
    particle_dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Filtered:
    """Weighted particles for beta_j given the data up to interval j.

    The prior's covariances must be positive definite.

    Args:
        proposal: "linear_bayes", or "bootstrap" to propose from the random walk. Either way the
            first interval is proposed from a Gaussian fit.
        lookahead: parents are picked by "predictive", L_j(m) p(m | parent) at the proposal mean
            m, or by the "paper"'s L_j(parent), which is too sharp. "future" multiplies the target
            by a Gaussian fit's likelihood of all later intervals: the particles then follow the
            posterior given all the data, and no longer the filtering distribution.
        num_particles, gaussian, particle_dtype, progress: see `twisted_smoother`.
    """
    check_choice("proposal", proposal, *get_args(Proposal))
    check_choice("lookahead", lookahead, *get_args(Lookahead))
    prior = checked_prior(data, prior)
    if lookahead != "future":
        guide = guide_from_past(gaussian_filter(data, prior, progress=progress))
    elif gaussian is None:
        guide = guide_from_fit(prior, gaussian_fit(data, prior, progress=progress))
    else:
        guide = guide_from_fit(prior, gaussian)
    start = equal_particles(prior.mean, num_particles, particle_dtype)
    _, record = scan_steps(
        _step,
        (filter_randomness(key, data.num_intervals, start[0]), data, prior, guide),
        start,
        data.num_intervals,
        stage="forward filter",
        progress=progress,
        proposal=proposal,
        lookahead=lookahead,
    )
    return Filtered._make((*record, guide))
