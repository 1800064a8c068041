"""Drawing the strata's shapes over time, which share one scale and sum to zero.

With its level integrated out, a stratum's shape is N(m, V) at the fit. Along the principal axes of
V its components are independent, so a particle's own scale changes only a diagonal, as in
`dense/transport.py`. The mean is linear in the path's deviation from the centre, and in the scales'
coordinates y.

The shapes are drawn freely, and their sum S is then taken off as conditioning would, by
V_g (sum of V)^-1 S. That discards S, so the weight gives it the density N(sum of m, sum of V),
which integrates to 1.
"""

from typing import NamedTuple

from pslib_jax.inference.dense.indexed.gaussian import PROBE, GroupFit
from pslib_jax.inference.dense.indexed.scales import coordinate
from pslib_jax.inference.dense.indexed.shapes.bends import Bends, bend, fit_bends, strength_at
from pslib_jax.inference.dense.indexed.shapes.density import shape_density
from pslib_jax.inference.dense.indexed.small import invert_each
from pslib_jax.inference.dense.proposal import oriented
from pslib_jax.inference.dense.scale_posterior import shrinkage_under
from pslib_jax.model.indexed_prior import GroupBlocks
from pslib_jax.model.passes.patterns import GroupDesign
from pslib_jax.smc.arrays import Array, for_each_matrix, namespace


class ShapeProposal(NamedTuple):
    """For the S = R - 1 components of the shapes, over their modal scale."""

    axes: Array  # (G, S, S), in columns
    axis_products: Array  # (S x S, G x S), of each axis with itself
    mean: Array  # (G, S), along the axes like the fields below
    variance: Array  # (G, S)
    by_path: Array  # (G x S, J x X)
    by_scales: Array | None  # (G x S, C)
    bends: Bends


def shape_proposal(
    response: Array, blocks: GroupBlocks, fit: GroupFit, level_events: Array, integrate: bool
) -> ShapeProposal:
    """From the groups' `response` (G, R, J x X) to the path."""
    xp, found = namespace(fit), fit.expanded.found
    variance, axes = for_each_matrix(xp.linalg.eigh, xp.nan_to_num(found.cov[:, 1:, 1:]))
    variance, axes = xp.minimum(variance, 1), axes * oriented(axes)
    mean, size = (found.mean[:, None, 1:] @ axes)[:, 0], variance.size
    by_scales = None
    if integrate and fit.response is not None:
        # What a scale does through the shapes' own prior is left out, since a particle does that.
        probed = (fit.response.probed_means[:, :, None, 1:] @ axes[None])[:, :, 0]
        probed = probed / shrinkage_under(
            variance[None], xp.exp(-2 * PROBE * blocks.owners[:, 1, None, None])
        )
        steps = coordinate(fit.response.evidence.shares, xp.full_like(fit.log_scales, PROBE))
        by_scales = (probed - mean[None]).reshape(-1, size).T / steps[None]
    scaled = GroupDesign(blocks.profiles, blocks.patterns).scaled(fit.expanded.scales)
    roots = axes * xp.sqrt(variance)[:, None]
    return ShapeProposal(
        axes=axes,
        axis_products=xp.einsum("gra,gsa->rsga", axes, axes).reshape(-1, size),
        mean=mean,
        variance=variance,
        by_path=-(axes.mT @ response[:, 1:]).reshape(size, -1),
        by_scales=by_scales,
        bends=fit_bends(shape_density(fit.expanded, scaled, level_events, roots), mean),
    )


def draw_shapes(
    proposal: ShapeProposal, deviations: Array, y: Array | None, log_rho: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """The shapes (S, G, K), and log(prior / proposal) as a part (G, K) and a part (K,)."""
    xp, (count, size), draws = namespace(noise), proposal.mean.shape, len(log_rho)
    noise = noise.reshape(count, size, draws)
    mean = proposal.by_path @ deviations.reshape(-1, draws)
    if y is not None and proposal.by_scales is not None:
        mean += proposal.by_scales @ y
    shrunk = shrinkage_under(proposal.variance[..., None], xp.exp(-2 * log_rho)[None, None])
    variance = proposal.variance[..., None] * shrunk
    bent, log_jacobian = bend(proposal.bends, noise, strength_at(shrunk[:, :1]))
    apart = xp.sqrt(variance) * bent
    free = (mean.reshape(noise.shape) + proposal.mean[..., None]) * shrunk + apart
    rho = xp.exp(log_rho)
    along, of_sum = _summing_to_zero(proposal, free, apart, variance, rho)

    inverse_square = rho[None, None] ** -2
    by_unknown = noise**2 - along**2 * inverse_square + xp.log(variance * inverse_square)
    shapes = (proposal.axes @ along).swapaxes(0, 1).copy()
    return shapes, by_unknown.sum(axis=1) / 2 + log_jacobian, of_sum


def _summing_to_zero(
    proposal: ShapeProposal, free: Array, apart: Array, variance: Array, rho: Array
) -> tuple[Array, Array]:
    """The shapes (G, S, K) given a sum of zero, and what that adds to log(prior / proposal).

    The `free` ones lie so far `apart` from their means. All is over the particle's own scale, so
    that a tiny one does no harm.
    """
    xp, (count, size, draws) = namespace(free), free.shape
    summing = proposal.axes.swapaxes(0, 1).reshape(size, -1)
    cov_of_sum = proposal.axis_products @ variance.reshape(-1, draws) / (count * rho[None] ** 2)
    cov_of_sum = cov_of_sum.T.reshape(draws, size, size)
    total, of_noise = (summing @ it.reshape(-1, draws) / rho[None] for it in (free, apart))
    precision, log_dets = invert_each(cov_of_sum)
    precision = precision / count
    pull = xp.einsum("krs,sk->rk", precision, total) / rho[None]
    along = free - variance * (summing.T @ pull).reshape(free.shape)
    return along, -(xp.einsum("rk,krs,sk->k", of_noise, precision, of_noise) + log_dets) / 2
