"""The rows' cumulative hazards under many particles, as in `model/passes/cells.py`.

The groups' shapes stay in their few components. Only a tile's own rows are expanded over the
intervals, so no array has an entry for every interval, group and particle.
"""

from typing import NamedTuple

from jax.typing import DTypeLike

from pslib_jax.inference.dense.indexed.sums import GroupedData, GroupedRows, tiles_under
from pslib_jax.model.likelihood import nonlinear_term
from pslib_jax.model.passes.expectations import Marginals
from pslib_jax.model.passes.patterns import GroupDesign
from pslib_jax.model.predictor import Coefficients, Columns, constant_part
from pslib_jax.smc.arrays import (
    Array,
    Index,
    covering,
    in_place,
    namespace,
    segment_sum,
    set_at,
    stack_over,
)

_LARGEST_LOG = 40.0  # keeps a row that is not at risk from overflowing


class Cells(NamedTuple):
    """The rows' hazards under the central path, without their groups' part."""

    columns: Columns  # each kind is (tiles, columns, T)
    rates: Array  # (tiles, J, T)


def cells_at(rows: GroupedRows, centre: Array, dtype: DTypeLike) -> Cells:
    xp, (intervals, width), (tiles, size) = namespace(centre), centre.shape, rows.patterns.shape
    known = Marginals(centre, xp.zeros((intervals, width, width), centre.dtype))
    at = tiles_under(rows, known, None, None)

    def of_tile(index: Index) -> Array:
        tile = at(index)
        return set_at(xp.zeros((intervals, size), dtype), tile.active, tile.rates)

    return Cells(
        rows.sets.rows.columns.with_precision(dtype), stack_over(of_tile, xp.arange(tiles))
    )


def row_hazards(
    rows: GroupedRows, cells: Cells, deviations: Array, design: GroupDesign, shapes: Array
) -> Array:
    """(tiles x T, K): each row's H at a level of 0, for the groups' shapes (R - 1, G, K)."""
    xp, coefficients = namespace(deviations), Coefficients.from_paths(deviations, cells.columns)
    profiles, patterns = design.profiles[:, 1:], design.patterns

    def over_time(columns: Columns, index: Index) -> Array:
        """(T, K): H, but for what is constant in time."""
        active, has_shapes = covering(*rows.sets.reach[index]), len(shapes) and patterns is None
        rates, changing = cells.rates[index][active], coefficients.changing[active]
        if columns.is_proportional and not has_shapes:
            return rates.T @ xp.exp(changing[:, 0])
        # A row that is not at risk must not overflow.
        growth = (columns.changing.T[None] * (rates > 0)[..., None]) @ changing
        for positions in columns.indexed:
            growth += coefficients.indexed[active].take(positions, axis=1)
        if has_shapes:
            own = shapes.take(rows.patterns[index], axis=1).reshape(len(shapes), -1)
            growth += (profiles[active] @ own).reshape(growth.shape)
            growth = in_place("minimum", growth, _LARGEST_LOG)
        return (rates.T[:, None] @ in_place("exp", growth).swapaxes(0, 1))[:, 0]

    def of_tile(index: Index) -> Array:
        columns = Columns(*(kind[index] for kind in cells.columns))
        hazards = over_time(columns, index)
        if len(columns.constant):
            hazards *= in_place("exp", constant_part(columns, coefficients))
        if len(shapes) and patterns is not None:
            at = rows.patterns[index]
            covariates, own = patterns.loadings[at, 1:] * profiles, patterns.groups[at]
            of_slopes = xp.einsum("ts,stk->tk", covariates, shapes.take(own, axis=1))
            hazards *= in_place("exp", in_place("minimum", of_slopes, _LARGEST_LOG))
        return hazards

    return stack_over(of_tile, xp.arange(len(rows.patterns))).reshape(-1, deviations.shape[2])


def hazard_term(data: GroupedData, hazards: list[Array], frailty_variance: Array | None) -> Array:
    """(K,): all of log L but the event term, from the rows' cumulative hazards."""
    joint, (survived, *in_spans) = data.joint, hazards
    spans = in_spans[0] if in_spans else None
    if joint.groups is None:
        total = survived.sum(axis=0, dtype=data.events.dtype)
        return nonlinear_term(joint, None, spans, None) - total
    shared = segment_sum(survived, joint.groups.of_rows.ravel(), len(joint.groups.events))
    return nonlinear_term(joint, shared, spans, frailty_variance)
