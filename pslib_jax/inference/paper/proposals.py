"""The forward filter's proposals: one Gaussian for each parent, with a shared covariance."""

from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from pslib_jax.inference.paper.guide import Guide, absorb, look_ahead
from pslib_jax.inference.paper.linear_bayes import linear_bayes_update
from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets

Proposal = Literal["linear_bayes", "bootstrap"]

# The first proposal's covariance, relative to the Gaussian fit of that interval.
_FIRST_WIDENING = 1.3


def _walk(prior: Prior, guide: Guide, j: Array, parents: Array) -> tuple[Array, Array]:
    """The random walk from each parent, conditioned on what the guide knows of the data ahead."""
    if guide.future is None:
        return parents, prior.cov[j]
    cov = absorb(prior.cov[j], guide.future.precision[j])
    return parents + look_ahead(guide, j, parents)[1] @ cov.astype(parents.dtype), cov


def _linear_bayes(
    data: RiskSets, prior: Prior, guide: Guide, j: Array, parents: Array
) -> tuple[Array, Array]:
    """The scan over the rows at risk, from each parent.

    One pass lands several sds off where the hazard changes fast, by much the same for all parents,
    and learns its covariance from the events alone. A fit of the whole path mends both: its own
    mean is scanned as one more parent, to measure the miss.
    """
    if guide.future is None:
        return linear_bayes_update(data, j, parents, prior.cov[j])
    chain, dtype = guide.future.fit.chain, parents.dtype
    parents = jnp.concatenate([parents, chain.mean[j - 1].astype(dtype)[None]])
    means, _ = linear_bayes_update(data, j, *_walk(prior, guide, j, parents))
    miss = means[-1] - chain.mean[j].astype(dtype)
    return means[:-1] - miss[None], chain.scale[j] @ chain.scale[j].T


def propose(
    data: RiskSets, prior: Prior, guide: Guide, j: Array, parents: Array, proposal: Proposal
) -> tuple[Array, Array]:
    """The means m_j (K, p) and the covariance C_j."""

    def first() -> tuple[Array, Array]:
        fit = guide if guide.future is None else guide.future.fit
        mean = jnp.broadcast_to(fit.mean[0].astype(parents.dtype), parents.shape)
        return mean, _FIRST_WIDENING * fit.cov[0]

    def later() -> tuple[Array, Array]:
        if proposal == "bootstrap":
            return _walk(prior, guide, j, parents)
        return _linear_bayes(data, prior, guide, j, parents)

    return lax.cond(j == 0, first, later)
