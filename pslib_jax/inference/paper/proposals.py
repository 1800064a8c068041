"""The forward filter's own proposals: q(beta_j | parent k) = N(m_j^k, C_j).

The bootstrap has m = the parent and C = U_j. Linear Bayes updates that Gaussian with the rows at
risk (Munezero, arXiv:1806.07048, section 3.1.2).
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pslib_jax.inference.paper.guide import Twist, absorb, log_twist
from pslib_jax.inference.paper.linear_bayes import linear_bayes_update
from pslib_jax.model.risk import RiskSets

Proposal = Literal["linear_bayes", "bootstrap"]

# The first proposal's covariance, relative to the Gaussian fit of that interval.
_FIRST_WIDENING = 1.3


class Foresight(NamedTuple):
    """What a Gaussian fit of the whole path tells step j."""

    before: Twist  # psi_{j-1}
    after: Twist  # psi_j
    cov: Array  # (p, p), of beta_j given beta_{j-1} and all the data


class Context(NamedTuple):
    """All that a proposal may know of interval j."""

    data: RiskSets
    position: Array  # of the interval in `data`
    step_cov: Array  # (p, p) U_j; in the first interval, the covariance of beta_1
    gaussian_mean: Array  # (p,), of a Gaussian fit to the step's target
    gaussian_cov: Array  # (p, p)
    is_first: Array
    foresight: Foresight | None = None


def _walk(context: Context, parents: Array) -> tuple[Array, Array]:
    """The random walk from each parent, conditioned on what is known of the data ahead."""
    if context.foresight is None:
        return parents, context.step_cov
    twist = context.foresight.after
    cov = absorb(context.step_cov, twist.precision)
    return parents + log_twist(twist, parents)[1] @ cov.astype(parents.dtype), cov


def _linear_bayes(context: Context, parents: Array) -> tuple[Array, Array]:
    """The scan over the rows at risk, from each parent.

    One pass lands several sds off where the hazard changes fast, by much the same for all parents,
    and learns its covariance from the events alone. A fit of the whole path mends both: its own
    mean is scanned as one more parent, to measure the miss.
    """
    foresight, dtype = context.foresight, parents.dtype
    if foresight is None:
        return linear_bayes_update(context.data, context.position, parents, context.step_cov)
    parents = jnp.concatenate([parents, foresight.before.centre.astype(dtype)[None]])
    means, _ = linear_bayes_update(context.data, context.position, *_walk(context, parents))
    miss = means[-1] - foresight.after.centre.astype(dtype)
    return means[:-1] - miss[None], foresight.cov


def gaussian_proposal(context: Context, parents: Array, proposal: Proposal) -> tuple[Array, Array]:
    """The means m_j (K, p) and the covariance C_j."""

    def first() -> tuple[Array, Array]:
        mean = jnp.broadcast_to(context.gaussian_mean.astype(parents.dtype), parents.shape)
        return mean, _FIRST_WIDENING * context.gaussian_cov

    def later() -> tuple[Array, Array]:
        if proposal == "bootstrap":
            return _walk(context, parents)
        return _linear_bayes(context, parents)

    return lax.cond(context.is_first, first, later)
