"""Building the groups' proposal from their fit. `transport.py` draws from it.

With its level integrated out, a group's shape is N(m, V) at the fit. Along the principal axes of V
its components are independent, so a particle's own scale changes only a diagonal, as in
`dense/transport.py`. The mean is linear in the path's deviation from the centre, and in the scales'
coordinates y.

The joint unknowns' mean is linear in y too. If y changes their gradient by g, it changes their
innovations by `to_path`' g.
"""

from typing import NamedTuple

import jax
from jax.typing import DTypeLike

from pslib_jax.inference.dense.indexed.bends import LEADING, Bends, LogDensity, fit_bends
from pslib_jax.inference.dense.indexed.expansion import Expanded, responses
from pslib_jax.inference.dense.indexed.gaussian import PROBE, GroupFit
from pslib_jax.inference.dense.indexed.levels import level_map, levels_from, log_integral
from pslib_jax.inference.dense.indexed.scales import (
    ScaleEvidence,
    ScaleMaps,
    coordinate,
    scale_maps,
)
from pslib_jax.inference.dense.indexed.stretches import Stretch, stretches
from pslib_jax.inference.dense.indexed.sums import GroupedData
from pslib_jax.inference.dense.proposal import Proposal, oriented
from pslib_jax.inference.dense.scale_posterior import shrinkage_under
from pslib_jax.model.follow_up import log_event_probability
from pslib_jax.model.indexed_prior import GroupBlocks
from pslib_jax.model.passes.patterns import GroupDesign
from pslib_jax.smc import monotone
from pslib_jax.smc.arrays import Array, Tree, for_each_matrix, in_place, namespace, segment_sum

_TINY = 1e-20


class ScaleProposal(NamedTuple):
    maps: ScaleMaps
    evidence: ScaleEvidence
    to_innovations: Array  # (D, C)
    stretches: tuple[Stretch, ...]


class ShapeProposal(NamedTuple):
    """For the S = R - 1 components of the shapes, over their modal scale."""

    axes: Array  # (G, S, S), in columns
    axis_products: Array  # (S x S, G x S), of each axis with itself
    mean: Array  # (G, S), along the axes like the fields below
    variance: Array  # (G, S)
    by_path: Array  # (G x S, J x X)
    by_scales: Array | None  # (G x S, C)
    bends: Bends


class GroupProposal(NamedTuple):
    """In the particles' precision."""

    design: GroupDesign  # at the modal scales
    owners: Array
    log_modes: Array  # (C,)
    scales: ScaleProposal | None  # unless they keep their mode
    shapes: ShapeProposal | None  # unless R = 1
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


def _shape_density(
    at: Expanded, scaled: GroupDesign, level_events: Array, roots: Array
) -> LogDensity:
    """With the level integrated out. `roots` (G, S, S) holds each axis times its sd."""
    xp, counts, mean = namespace(at), at.counted.counts, at.found.mean[:, 1:, None]
    without_level = xp.pad(xp.concatenate([mean, roots], axis=2), ((0, 0), (1, 0), (0, 0)))
    log_hazards = scaled.profiles[None] @ scaled.loaded(scaled.of_patterns(without_level))
    at_mean, in_time = log_hazards[..., 0], log_hazards[..., 1:]
    others = in_time[..., LEADING:]
    # The other axes are averaged over, as if they were Gaussian.
    log_factors = at_mean + (others**2).sum(axis=2) / 2
    rates = counts.hazards * xp.exp(log_factors + at.found.guess.from_dependence)
    linear = (scaled.sums(counts.events) + at.found.tilt[None])[:, 1:, None]
    prior = xp.eye(mean.shape[1], dtype=mean.dtype)[None]
    if counts.spread is not None:
        spread = counts.spread.matrix[:, 1:, 1:] * at.scales[1] ** 2
        linear = linear - spread @ counts.spread.centre[:, 1:, None] / at.scales[1]
        prior = prior - spread
    slope, curvature = roots.mT @ (linear - prior @ mean), roots.mT @ prior @ roots[..., :LEADING]
    summing = rates[:, None] * xp.concatenate([xp.ones_like(in_time[..., :1]), others], axis=2).mT

    level_variance = scaled.profiles[0, 0] ** 2

    def log_density(x: Array) -> tuple[Array, Array]:
        factors = in_place("exp", in_time[..., :LEADING] @ scaled.of_patterns(x))
        sums, pull = scaled.by_group(summing @ factors), curvature @ x
        of_level, growth = log_integral(level_events[:, None], sums[:, 0], level_variance)
        value = of_level + ((slope - pull / 2)[:, :LEADING] * x).sum(axis=1)
        return value, (slope - pull)[:, LEADING:] - growth[:, None] * sums[:, 1:]

    return log_density


def _shapes(
    response: Array, blocks: GroupBlocks, fit: GroupFit, level_events: Array, integrate: bool
) -> ShapeProposal:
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
        bends=fit_bends(_shape_density(fit.expanded, scaled, level_events, roots), mean),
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
    left_out = spans.weights[..., None] * log_event_probability(own)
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
        maps = scale_maps(evidence, fit.log_scales, joint.tail.astype(slopes.dtype))
        of_noise = stretches(
            response, data.entries(joint.to_path), joint, blocks.owners, evidence.shares
        )
        scales = ScaleProposal(maps, evidence, to_innovations, of_noise)
    level_sd, spans = scaled.profiles[0, 0], counted.spans
    level_factors = xp.exp(level_sd * found.mean[:, 0] + level_sd**2 * found.cov[:, 0, 0] / 2)
    has_shapes = len(found.tilt) > 1
    events = scaled.by_group(counted.counts.events.sum(axis=1)) + found.tilt[0] / level_sd
    proposal = GroupProposal(
        design=scaled,
        owners=blocks.owners,
        log_modes=fit.log_scales,
        scales=scales,
        shapes=_shapes(response, blocks, fit, events, integrate) if has_shapes else None,
        level_events=events,
        level_factors=level_factors,
        level_warps=_level_warps(data, fit.expanded, scaled, events, level_factors),
        span_rates=None if spans is None else spans.rate,
        frailty_events=None if counted.frailties is None else counted.frailties.events,
    )
    return with_precision(proposal, dtype)
