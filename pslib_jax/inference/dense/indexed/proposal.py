"""Building the groups' proposal from their fit. `transport.py` draws from it.

The joint unknowns' mean is linear in the scales' coordinates y. If y changes their gradient by g,
it changes their innovations by `to_path`' g.
"""

from typing import NamedTuple

import jax
from jax.typing import DTypeLike

from pslib_jax.inference.dense.indexed.expansion import Expanded, responses
from pslib_jax.inference.dense.indexed.gaussian import GroupFit
from pslib_jax.inference.dense.indexed.levels import level_map, levels_from
from pslib_jax.inference.dense.indexed.scales import (
    ScaleEvidence,
    ScaleMaps,
    scale_maps,
)
from pslib_jax.inference.dense.indexed.shapes.over_time import ShapeProposal, shape_proposal
from pslib_jax.inference.dense.indexed.shapes.slopes import SlopeProposal, slope_proposal
from pslib_jax.inference.dense.indexed.stretches import Stretch, stretches
from pslib_jax.inference.dense.indexed.sums import GroupedData
from pslib_jax.inference.dense.proposal import Proposal
from pslib_jax.model.indexed_prior import GroupBlocks
from pslib_jax.model.passes.patterns import GroupDesign
from pslib_jax.smc import monotone
from pslib_jax.smc.arrays import Array, Tree, namespace, segment_sum

_TINY = 1e-20


class ScaleProposal(NamedTuple):
    maps: ScaleMaps
    evidence: ScaleEvidence
    to_innovations: Array  # (D, C)
    stretches: tuple[Stretch, ...]


class GroupProposal(NamedTuple):
    """In the particles' precision."""

    design: GroupDesign  # at the modal scales
    owners: Array
    log_modes: Array  # (C,)
    scales: ScaleProposal | None  # unless they keep their mode
    shapes: ShapeProposal | SlopeProposal | None  # unless R = 1
    level_events: Array  # (G,), with the spans' power and the tilt
    level_factors: Array  # (G,), the mean of exp(level)
    level_warps: monotone.Monotone | None  # of each level's noise, if there are spans
    span_rates: Array | None  # (tiles, T)
    frailty_events: Array | None  # (F,), with the spans' power

    @property
    def noise_size(self) -> int:
        """The noise has a number for each drawn scale, then one for each of R x G unknowns."""
        num_drawn = 0 if self.scales is None else len(self.log_modes)
        return num_drawn + self.design.profiles.shape[1] * len(self.level_events)


def with_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """The same arrays, with this type for all but the whole numbers."""
    xp = namespace(tree)
    return jax.tree.map(
        lambda array: array if array.dtype.kind == "i" else xp.asarray(array, dtype), tree
    )


def _level_warps(
    data: GroupedData, at: Expanded, scaled: GroupDesign, events: Array, level_factors: Array
) -> monotone.Monotone | None:
    """Maps of the levels' noise that make up for what `counts.py` leaves out of the spans."""
    xp, match, spans = namespace(events), at.counted.spans, data.joint.spans
    if match is None or spans is None:
        return None
    sd, groups = scaled.profiles[0, 0], data.groups[1]
    hazards = scaled.by_group((at.counted.counts.hazards * at.found.factors).sum(axis=1))
    hazards /= level_factors
    maps = level_map(events[:, None], hazards[:, None], sd**2)
    levels = levels_from(maps, xp.asarray(monotone.NODES[None], sd.dtype))[0]
    own = (match.hazards_met / level_factors[groups])[..., None]
    own = (own * xp.exp(levels)[groups]).clip(_TINY, None)
    left_out = spans.weights[..., None] * spans.law.log_probability(own)
    left_out -= match.power[..., None] * xp.log(own) - match.rate[..., None] * own
    by_span = left_out.reshape(-1, levels.shape[1])
    return monotone.near_normal(segment_sum(by_span, groups.ravel(), len(events)))


def build_group_proposal(
    data: GroupedData,
    blocks: GroupBlocks,
    fit: GroupFit,
    joint: Proposal,
    integrate: bool,
    dtype: DTypeLike,
) -> GroupProposal:
    """Without `integrate`, the scales keep their mode."""
    xp, found, counted = namespace(fit), fit.expanded.found, fit.expanded.counted
    scaled, scales = data.design(blocks.profiles).scaled(fit.expanded.scales), None
    response = responses(data, blocks.profiles, fit.expanded)[1]
    if integrate and fit.response is not None:
        evidence, slopes = fit.response.evidence, fit.response.path_slopes
        to_innovations = xp.tensordot(joint.to_path.astype(slopes.dtype), slopes, ((0, 1), (1, 2)))
        # A frailty's variance is drawn on its own.
        to_innovations *= (xp.arange(len(joint.mean)) >= data.joint.num_leading)[:, None]
        maps = scale_maps(
            evidence,
            fit.log_scales,
            joint.tail.astype(slopes.dtype),
            long_tails=data.patterns is not None,
        )
        of_noise = stretches(
            response, data.entries(joint.to_path), joint, blocks.owners, evidence.shares
        )
        scales = ScaleProposal(maps, evidence, to_innovations, of_noise)
    level_sd, spans = scaled.profiles[0, 0], counted.spans
    level_factors = xp.exp(level_sd * found.mean[:, 0] + level_sd**2 * found.cov[:, 0, 0] / 2)
    has_shapes = len(found.tilt) > 1
    events = scaled.by_group(counted.counts.events.sum(axis=1)) + found.tilt[0] / level_sd
    of_shapes = shape_proposal if blocks.patterns is None else slope_proposal
    proposal = GroupProposal(
        design=scaled,
        owners=blocks.owners,
        log_modes=fit.log_scales,
        scales=scales,
        shapes=of_shapes(response, blocks, fit, events, integrate) if has_shapes else None,
        level_events=events,
        level_factors=level_factors,
        level_warps=_level_warps(data, fit.expanded, scaled, events, level_factors),
        span_rates=None if spans is None else spans.rate,
        frailty_events=None if counted.frailties is None else counted.frailties.events,
    )
    return with_precision(proposal, dtype)
