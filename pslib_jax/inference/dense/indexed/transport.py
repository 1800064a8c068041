"""Drawing and weighing a particle: the groups' scales, the joint unknowns, the shapes, the levels.

The shapes (`shapes/`) give every row's cumulative hazard in one pass, and each level is then drawn
given its group's own (`levels.py`).

The strata's levels are far from Gaussian, and the mean of their sum is not known. With sds s_g, let
k_g = s_g / |s|, and make the noise z orthogonal to k. That leaves levels b whose sum is small, and

    level_g = b_g - k_g^2 (sum of b)

takes it off where that costs least. Both steps can be undone, and the density among the levels
that sum to zero is

    product over g of N(z_g; 0, 1) / b'_g,  over  N(0; 0, 1) (sum of k_g^3 / b'_g).

Random effects need not sum to zero, so they are kept as they are first drawn.
"""

from typing import NamedTuple

from pslib_jax.inference.dense.indexed.gaussian import GroupFit
from pslib_jax.inference.dense.indexed.hazards import Cells, cells_at, hazard_term, row_hazards
from pslib_jax.inference.dense.indexed.levels import level_map, levels_from
from pslib_jax.inference.dense.indexed.proposal import (
    GroupProposal,
    build_group_proposal,
)
from pslib_jax.inference.dense.indexed.scales import coordinate, draw_scales
from pslib_jax.inference.dense.indexed.shapes.over_time import ShapeProposal, draw_shapes
from pslib_jax.inference.dense.indexed.shapes.slopes import SlopeProposal, draw_slopes
from pslib_jax.inference.dense.indexed.stretches import stretched
from pslib_jax.inference.dense.indexed.sums import GroupedData
from pslib_jax.inference.dense.proposal import Proposal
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
        log_rhos, slopes = draw_scales(scales.maps, scales.evidence.shares, own)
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
    if isinstance(proposal.shapes, ShapeProposal):
        arguments = deviations, y, by_component[1], noise[count:]
        shapes, by_group, of_sum = draw_shapes(proposal.shapes, *arguments)
        total += by_group.sum(axis=0, dtype=wide) + of_sum.astype(wide)
    elif isinstance(proposal.shapes, SlopeProposal):
        arguments = data.entries(deviations), y, by_component, noise[count:]
        shapes, by_group = draw_slopes(proposal.shapes, *arguments)
        total += by_group.sum(axis=0, dtype=wide)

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
