"""Drawing and weighing a particle: the groups' scales, the joint unknowns, the shapes, the levels.

The shapes are nearly Gaussian, N(m_g, V_g). They are drawn freely, and their sum S is then taken
off as conditioning would, by V_g (sum of V)^-1 S. That discards S, so the weight gives it the
density N(sum of m, sum of V), which integrates to 1. The shapes give every row's cumulative hazard
in one pass, and each level is then drawn given its group's own (`levels.py`).

The levels are far from Gaussian, and the mean of their sum is not known. With s_g their sds, let
k_g = s_g / |s|, and make the noise z orthogonal to k. That leaves levels b whose sum is small, and

    level_g = b_g - k_g^2 (sum of b)

takes it off where that costs least. Both steps can be undone, and the density among the levels
that sum to zero is

    product over g of N(z_g; 0, 1) / b'_g,  over  N(0; 0, 1) (sum of k_g^3 / b'_g).

Random effects need not sum to zero, so they are kept as they are first drawn.
"""

from typing import NamedTuple

from pslib_jax.inference.dense.indexed.bends import bend
from pslib_jax.inference.dense.indexed.gaussian import GroupFit
from pslib_jax.inference.dense.indexed.hazards import Cells, cells_at, hazard_term, row_hazards
from pslib_jax.inference.dense.indexed.levels import level_map, levels_from
from pslib_jax.inference.dense.indexed.proposal import (
    GroupProposal,
    ShapeProposal,
    build_group_proposal,
)
from pslib_jax.inference.dense.indexed.scales import coordinate, draw_scales
from pslib_jax.inference.dense.indexed.small import invert_each
from pslib_jax.inference.dense.indexed.stretches import stretched
from pslib_jax.inference.dense.indexed.sums import GroupedData
from pslib_jax.inference.dense.proposal import Proposal
from pslib_jax.inference.dense.scale_posterior import shrinkage_under
from pslib_jax.inference.dense.transport import HALF_LOG_2PI, Particles, UnderStandIn, transport
from pslib_jax.model.blocks import log_scale_prior
from pslib_jax.model.indexed_prior import GroupBlocks
from pslib_jax.model.likelihood import event_term
from pslib_jax.smc import monotone
from pslib_jax.smc.arrays import (
    Array,
    compiled_unless_numpy,
    namespace,
    on_accelerator,
    segment_sum,
)

_NUMBERS_A_BATCH, _NUMBERS_ON_ACCELERATOR = 2**20, 2**26
_LEAST_BATCH, _LARGEST_BATCH = 32, 128
_MOST_STRENGTH = 10.0  # of the bends, over that at the modal scale


class IndexedTarget(NamedTuple):
    """All that a weight depends on."""

    data: GroupedData
    proposal: Proposal  # of the joint unknowns
    groups: GroupProposal
    cells: tuple[Cells, ...]  # for each of the data's parts

    @property
    def num_cells(self) -> int:
        return self.cells[0].rates.size

    @property
    def num_group_draws(self) -> int:
        """The noise that a particle needs beyond the joint proposal's."""
        return self.groups.noise_size

    @property
    def batch_size(self) -> int:
        """How many particles to weigh at once."""
        held = self.groups.noise_size + sum(groups.size for groups in self.data.of_rows)
        room = _NUMBERS_ON_ACCELERATOR if on_accelerator(self.proposal) else _NUMBERS_A_BATCH
        return min(max(room // held, _LEAST_BATCH), _LARGEST_BATCH)


@compiled_unless_numpy("integrate")
def indexed_target(
    data: GroupedData, blocks: GroupBlocks, fit: GroupFit, joint: Proposal, integrate: bool
) -> IndexedTarget:
    dtype = joint.mean.dtype
    groups = build_group_proposal(data, blocks, fit, joint, integrate, dtype)
    cells = tuple(cells_at(rows, joint.centre, dtype) for rows in data.parts)
    return IndexedTarget(data, joint, groups, cells)


def _draw_shapes(
    groups: GroupProposal, deviations: Array, y: Array | None, log_rho: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """The shapes (S, G, K), and log(prior / proposal) as a part (G, K) and a part (K,)."""
    proposal = groups.shapes
    assert proposal is not None
    xp, (count, size), draws = namespace(noise), proposal.mean.shape, len(log_rho)
    noise = noise.reshape(count, size, draws)
    mean = proposal.by_path @ deviations.reshape(-1, draws)
    if y is not None and proposal.by_scales is not None:
        mean += proposal.by_scales @ y
    shrunk = shrinkage_under(proposal.variance[..., None], xp.exp(-2 * log_rho)[None, None])
    variance = proposal.variance[..., None] * shrunk
    # A third cumulant grows with the cube of the sd.
    strength = xp.minimum(shrunk[:, :1] * xp.sqrt(shrunk[:, :1]), _MOST_STRENGTH)
    bent, log_jacobian = bend(proposal.bends, noise, strength)
    apart = xp.sqrt(variance) * bent
    along = (mean.reshape(noise.shape) + proposal.mean[..., None]) * shrunk + apart
    rho, of_sum = xp.exp(log_rho), xp.zeros_like(log_rho)
    if groups.design.sums_to_zero:
        along, of_sum = _summing_to_zero(proposal, along, apart, variance, rho)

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


def _draw_levels(
    proposal: GroupProposal, hazards: Array, sd: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """The levels (G, K) for a prior sd (K,), and log(prior / proposal) in two parts."""
    xp, events = namespace(noise), proposal.level_events
    maps = level_map(events[:, None], hazards, sd[None] ** 2)
    if proposal.design.sums_to_zero:
        direction = maps.sd / xp.sqrt((maps.sd**2).sum(axis=0, keepdims=True))  # k
        noise = noise - direction * (direction * noise).sum(axis=0, keepdims=True)
    if proposal.level_warps is None:
        levels, slopes = levels_from(maps, noise)
    else:
        warped, warp_slopes = monotone.evaluate(proposal.level_warps, noise)
        levels, slopes = levels_from(maps, warped)
        slopes = slopes * warp_slopes
    slopes, of_sum = slopes / sd[None], xp.zeros_like(sd)
    if proposal.design.sums_to_zero:
        shares = direction**2
        levels = levels - shares * levels.sum(axis=0, keepdims=True)
        of_sum = xp.log((shares * direction / slopes).sum(axis=0) * len(events) ** 0.5)
    return levels, (noise**2 - (levels / sd[None]) ** 2) / 2 + xp.log(slopes), of_sum


def _hazards_for_levels(
    target: IndexedTarget, hazards: list[Array], frailty_variance: Array | None
) -> Array:
    """(G, K): each group's H, after the replacements of `counts.py`."""
    data, proposal = target.data, target.groups
    groups = [it.ravel() for it in data.groups]
    if proposal.span_rates is not None:
        hazards = [hazards[0], hazards[1] * proposal.span_rates.reshape(-1, 1)]
    if proposal.frailty_events is not None and frailty_variance is not None:
        sharing, count = [it.ravel() for it in data.frailty_groups], len(proposal.frailty_events)
        shared = sum(
            segment_sum(own * proposal.level_factors[at, None], frailties, count)
            for own, at, frailties in zip(hazards, groups, sharing, strict=True)
        )
        variance = frailty_variance[None]
        means = (1 + proposal.frailty_events[:, None] * variance) / (1 + shared * variance)
        hazards = [own * means[at] for own, at in zip(hazards, sharing, strict=True)]
    first, *others = (
        segment_sum(own, at, data.num_groups) for own, at in zip(hazards, groups, strict=True)
    )
    return sum(others, first)


def weigh_indexed(target: IndexedTarget, noise: Array) -> tuple[Array, Particles, UnderStandIn]:
    """The log weights (K,) of some noise, and the particles that it leads to."""
    xp, (data, joint, proposal, cells) = namespace(noise), target
    wide, (count, draws) = data.events.dtype, (data.num_groups, noise.shape[1])
    joint_noise, noise = noise[: joint.noise_size], noise[joint.noise_size :]

    log_rhos, y, shift = xp.zeros((len(proposal.owners), draws), noise.dtype), None, None
    total, of_stretch = xp.zeros(draws, wide), xp.zeros(draws, noise.dtype)
    if (scales := proposal.scales) is not None:
        own, noise = noise[: len(log_rhos)], noise[len(log_rhos) :]
        log_rhos, slopes = draw_scales(scales.maps, own)
        log_prior = log_scale_prior(proposal.log_modes[:, None] + log_rhos, joint.tail)
        total += (log_prior + xp.log(slopes) + own**2 / 2 + HALF_LOG_2PI).sum(axis=0, dtype=wide)
        y = coordinate(scales.evidence.shares[:, None], log_rhos)
        shift = scales.to_innovations @ y
        joint_noise, of_stretch = stretched(scales.stretches, joint, joint_noise, y)
    by_component = proposal.owners.T @ log_rhos

    particles, log_ratio, under_stand_in = transport(joint, joint_noise, shift)
    deviations, variance = particles.deviations, particles.frailty_variance
    total += joint.log_det + (log_ratio + of_stretch).astype(wide)
    under_stand_in = under_stand_in._replace(log_weights=under_stand_in.log_weights + of_stretch)

    shapes, design = xp.zeros((0, count, draws), noise.dtype), proposal.design
    if proposal.shapes is not None:
        arguments = data.entries(deviations), y, by_component[1], noise[count:]
        shapes, by_group, of_sum = _draw_shapes(proposal, *arguments)
        total += by_group.sum(axis=0, dtype=wide) + of_sum.astype(wide)

    hazards = [
        row_hazards(rows, own, deviations, design, shapes)
        for rows, own in zip(data.parts, cells, strict=True)
    ]
    level_sd = design.profiles[0, 0] * xp.exp(by_component[0])
    for_levels = _hazards_for_levels(target, hazards, variance)
    levels, by_group, of_sum = _draw_levels(proposal, for_levels, level_sd, noise[:count])
    total += by_group.sum(axis=0, dtype=wide) + of_sum.astype(wide)

    growth, survived = xp.exp(levels), data.joint.survived
    hazards = [own * growth[at.ravel()] for own, at in zip(hazards, data.groups, strict=True)]
    unknowns = xp.concatenate([levels[None] / design.profiles[0, 0], shapes])
    event_slopes = design.sums(data.events.astype(noise.dtype)).T
    of_events = event_slopes.ravel() @ unknowns.reshape(-1, draws)
    of_events += survived.event_sums.astype(noise.dtype).ravel() @ deviations.reshape(-1, draws)
    total += event_term(survived, joint.centre) + of_events.astype(wide)
    total += hazard_term(data, hazards, variance)

    modal_scales = xp.exp(proposal.log_modes @ proposal.owners)
    particles = particles._replace(
        log_scales=xp.concatenate([particles.log_scales, proposal.log_modes[:, None] + log_rhos]),
        strata=unknowns * modal_scales[:, None, None],
    )
    return xp.where(xp.isfinite(total), total, -xp.inf), particles, under_stand_in
