"""One step of the forward auxiliary particle filter.

The source is Munezero (arXiv:1806.07048, section 3.1.1), after Pitt and Shephard (1999). Parents
b^k with weights w^k stand for beta_{j-1}. With L_j the likelihood of interval j, the step

    1. scores each parent by a look-ahead:  nu^k = w^k g^k / sum(w g),
    2. picks K ancestors a_k, parent k on average K nu^k times,
    3. proposes  x^k ~ q(. | b^{a_k}),
    4. weighs    v^k = L_j(x^k) N(x^k; b^{a_k}, U_j) / (g^{a_k} q(x^k | b^{a_k})).

The new weights are v / sum(v), and sum(w g) mean(v) estimates p(interval j | those before it). The
product of these estimates is unbiased for the evidence, whatever the positive g and q.

The look-ahead g^k is L_j(b^k) in the paper. The "predictive" one is L_j(m^k) N(m^k; b^k, U_j) at
the proposal's mean m^k, which is close to p(interval j | b^k) up to a constant factor.

A filter that sees the data ahead multiplies its target by psi_j(beta_j), a Gaussian likelihood of
the later intervals. Then v^k gains the factor psi_j(x^k) / psi_{j-1}(b^{a_k}).
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from pslib_jax.inference.arguments import check_count
from pslib_jax.inference.paper.guide import log_twist, relative_log_likelihood
from pslib_jax.inference.paper.proposals import Context, Proposal, gaussian_proposal
from pslib_jax.smc.gaussian import balanced_normal, draw, factor, log_density
from pslib_jax.smc.resampling import systematic
from pslib_jax.smc.weights import normalize

StepLookahead = Literal["predictive", "paper", "none"]

OwnProposal = Callable[[Array, Array, Context], tuple[Array, Array]]
"""(key, parents (K, p), context) to particles (K, p) and their log densities (K,)."""

Resampler = Callable[[Array, Array, int], Array]
"""(key, weights (K,), K) to the ancestors' indices (K,)."""


class Step(NamedTuple):
    """What a filter did with each parent, kept so that the smoothing step need not redo it."""

    log_lookahead: Array  # (K,), g
    log_parent_weights: Array  # (K,), nu
    means: Array  # (K, p), of the Gaussian proposals
    cov: Array  # (p, p)


class Generation(NamedTuple):
    """The particles of one interval, and where they came from."""

    particles: Array  # (K, p)
    log_weights: Array  # (K,), normalised
    ancestors: Array  # (K,)
    log_increment: Array  # of the evidence
    step: Step


def equal_particles(point: Array, size: int, dtype: DTypeLike | None) -> tuple[Array, Array]:
    """The state before a filter's first step: `size` copies of a point, and their log-weights."""
    check_count("num_particles", size)
    particles = jnp.tile(point.astype(point.dtype if dtype is None else dtype), (size, 1))
    return particles, jnp.full(size, -math.log(size), particles.dtype)


def auxiliary_step(
    key: Array,
    parents: Array,
    parent_log_weights: Array,
    context: Context,
    proposal: Proposal | OwnProposal,
    resampler: Resampler | None,
    lookahead: StepLookahead,
) -> Generation:
    """Steps 1 to 4, from parents (K, p) with normalised log-weights (K,)."""
    size, dtype = len(parents), parents.dtype
    resampling_key, proposal_key = jax.random.split(key)
    transition = factor(context.step_cov, dtype)

    def log_likelihood(points: Array) -> tuple[Array, Array]:
        """log L_j in two parts: one that all the points share, and each point's own."""
        centre = context.gaussian_mean
        return relative_log_likelihood(context.data, context.position, centre, points)

    def log_transition(points: Array, origins: Array) -> Array:
        density = log_density(points - origins, transition)
        if (foresight := context.foresight) is None:
            return density
        twist = log_twist(foresight.after, points)[0] - log_twist(foresight.before, origins)[0]
        return density + twist

    # The mean of a user's proposal is unknown, so its look-ahead is taken at that of linear Bayes.
    gaussian: Proposal = "linear_bayes" if callable(proposal) else proposal
    means, cov = gaussian_proposal(context, parents, gaussian)
    if lookahead == "predictive":
        log_lookahead = log_likelihood(means)[1] + log_transition(means, parents)
    elif lookahead == "paper":
        log_lookahead = jnp.where(context.is_first, 0, log_likelihood(parents)[1])
    else:
        log_lookahead = jnp.zeros_like(parent_log_weights)
    log_nu, log_mean_lookahead = normalize(parent_log_weights + log_lookahead)

    ancestors = _resample(resampling_key, log_nu, resampler)
    origins = parents[ancestors]

    if callable(proposal):
        particles, log_proposal = _own_draws(proposal_key, origins, context, proposal)
    else:
        noise = balanced_normal(proposal_key, parents.shape, dtype)
        particles, log_proposal = draw(noise, means[ancestors], factor(cov, dtype))

    shared, own = log_likelihood(particles)
    log_target = own + log_transition(particles, origins)
    log_weights, log_sum = normalize(log_target - log_proposal - log_lookahead[ancestors])
    log_increment = shared + (log_mean_lookahead + log_sum - math.log(size)).astype(shared.dtype)
    step = Step(log_lookahead, log_nu, means, cov)
    return Generation(particles, log_weights, ancestors, log_increment, step)


def _resample(key: Array, log_weights: Array, resampler: Resampler | None) -> Array:
    size = len(log_weights)
    if resampler is None:
        return systematic(log_weights, jax.random.uniform(key, (), log_weights.dtype), size)
    ancestors = jnp.asarray(resampler(key, jnp.exp(log_weights), size))
    if ancestors.shape != (size,) or not jnp.issubdtype(ancestors.dtype, jnp.integer):
        raise ValueError(
            f"the resampler must return {size} whole numbers, the ancestors' indices, "
            f"not {ancestors.dtype} of shape {ancestors.shape}"
        )
    return ancestors.astype(jnp.int32)


def _own_draws(
    key: Array, parents: Array, context: Context, proposal: OwnProposal
) -> tuple[Array, Array]:
    """The result of a user's proposal, checked, and in the particles' precision."""
    result = proposal(key, parents, context)
    shapes = [jnp.shape(array) for array in jax.tree.leaves(result)]
    if shapes != [parents.shape, parents.shape[:1]]:
        raise ValueError(
            f"the proposal must return particles {parents.shape} and their log densities "
            f"{parents.shape[:1]}, not arrays of the shapes {shapes}"
        )
    particles, log_densities = result
    return particles.astype(parents.dtype), log_densities.astype(parents.dtype)
