"""The importance weight of a particle's noise, and its gradient."""

from typing import Any, NamedTuple

from pslib_jax.inference.dense.transport import Pushed, Transport, deviations, pull, push
from pslib_jax.model.cells import Cells, added_hazard, cells_at, hazard_gradient, row_hazards
from pslib_jax.model.families import Cumulative, family_slopes, frailty_variance, log_family
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, namespace, segment_sum

_NUDGE = 0.05  # for the slope in the frailty's variance; a move stays exact with a rough one


class Exposure(NamedTuple):
    """The time survived. Without a frailty, deviations d from the centre have the log-likelihood
    `constant + slope'd - d'curvature d / 2`, less the hazard that they add to the cells."""

    cells: Cells
    constant: Array
    slope: Array  # (J, p)
    curvature: Array  # (J, p, p), None where the cells hold every row


class Target(NamedTuple):
    data: SurvivalData
    transport: Transport
    survived: Exposure
    spans: Cells | None


def build_target(
    data: SurvivalData, transport: Transport, survived: Exposure | None = None
) -> Target:
    """`survived` can stand in for the time survived, as a sample of the risk sets does."""
    centre, dtype, sums = transport.centre, transport.mean.dtype, data.survived.event_sums
    if survived is None:
        cells = cells_at(data.survived, centre, dtype)
        hazard = cells.rates.sum(dtype=centre.dtype) if data.groups is None else 0
        survived = Exposure(cells, (sums * centre).sum() - hazard, sums.astype(dtype), None)
    spans = None if data.spans is None else cells_at(data.spans.sets, centre, dtype)
    return Target(data, transport, survived, spans)


def _hazards(target: Target, paths: Array) -> Cumulative:
    groups, by_group = target.data.groups, None
    if groups is not None:
        by_row = row_hazards(target.survived.cells, paths)
        by_group = segment_sum(by_row, groups.of_rows.ravel(), len(groups.events))
    return Cumulative(by_group, None if target.spans is None else row_hazards(target.spans, paths))


def _variance(pushed: Pushed, shift: float = 0.0) -> Any:
    return frailty_variance(pushed.leading[0] + shift) if len(pushed.leading) else None


def _log_weight(target: Target, pushed: Pushed, paths: Array) -> tuple[Array, Cumulative]:
    """The log weights, and the hazards behind them."""
    data, survived, transport = target.data, target.survived, target.transport
    small = pushed.log_ratio + survived.slope.ravel() @ paths.reshape(survived.slope.size, -1)
    if data.groups is None:
        small -= added_hazard(survived.cells, paths)
    if survived.curvature is not None:
        small -= ((survived.curvature @ paths) * paths).sum(axis=(0, 1)) / 2
    hazards, family = _hazards(target, paths), 0
    if data.groups is not None or data.spans is not None:
        family = log_family(data, hazards, _variance(pushed))
    large = survived.constant + data.constant + transport.log_det
    xp, total = namespace(small), small.astype(large.dtype) + (large + family)
    return xp.where(xp.isfinite(total), total, -xp.inf), hazards


def weigh(target: Target, noise: Array) -> tuple[Array, Array, Pushed]:
    """The log weights (K,), whose mean weight estimates the evidence, and the deviations."""
    pushed = push(target.transport, noise)
    paths = deviations(target.transport, pushed.innovations)
    return _log_weight(target, pushed, paths)[0], paths, pushed


def weigh_with_gradient(target: Target, noise: Array) -> tuple[Array, Array]:
    data, survived, pushed = target.data, target.survived, push(target.transport, noise)
    paths = deviations(target.transport, pushed.innovations)
    log_weights, hazards = _log_weight(target, pushed, paths)
    by_path, by_leading = survived.slope[..., None], 0 * pushed.leading
    if survived.curvature is not None:
        by_path = by_path - survived.curvature @ paths
    if data.groups is not None or data.spans is not None:
        slopes = family_slopes(data, hazards, _variance(pushed))[0]
    if data.groups is None:
        by_path = by_path - hazard_gradient(survived.cells, paths)
    else:
        by_row = slopes.groups[data.groups.of_rows.ravel()]
        by_path = by_path + hazard_gradient(survived.cells, paths, by_row)
        high, low = (log_family(data, hazards, _variance(pushed, it)) for it in (_NUDGE, -_NUDGE))
        by_leading = ((high - low) / (2 * _NUDGE)).astype(noise.dtype)[None]
    if target.spans is not None:
        by_path = by_path + hazard_gradient(target.spans, paths, slopes.spans)
    return log_weights, pull(target.transport, noise, pushed, by_path, by_leading)
