"""The cumulative hazards of the rows, under one path or under many particles around it.

A *cell* is a tile of rows in one interval. Row i's cumulative hazard is the sum over its cells

    H_i = sum over j of r_ij,        r_ij = t_ij exp(eta_ij).

A particle is a deviation from a central path. The log hazard is linear, so with d_ij the log hazard
that the deviation alone gives,

    H_i = sum over j of r_ij(centre) exp(d_ij).

The rates at the centre are computed once and in the data's precision, so float32 suffices for the
particles, even with a million rows.
"""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from pslib_jax.model.predictor import (
    Coefficients,
    Columns,
    changing_part,
    constant_part,
    log_hazard,
)
from pslib_jax.model.risk import RiskSets, at_risk, tile_exposures
from pslib_jax.smc.arrays import (
    Array,
    Index,
    fold_where,
    in_place,
    namespace,
    needed,
    set_at,
    stack_over,
    window,
)

_TILES_AT_ONCE = 16  # under a single path, one tile is too little work for a step of a traced loop


class Cells(NamedTuple):
    """Each tile's rates at the centre, in a window of W consecutive intervals."""

    columns: Columns  # each kind is (tiles, columns, T)
    rates: Array  # (tiles, W, T)
    start: Array  # (tiles,), the window's first interval
    at_risk: Array  # (tiles, W), false where all the rates are 0


def _rates(sets: RiskSets, paths: Array, index: Index) -> tuple[slice, Array]:
    """The intervals in which a tile may be at risk, and its r_ij there: (intervals, T, K)."""
    xp, (tile, active, exposures) = namespace(sets.widths, paths), tile_exposures(sets, index)
    coefficients = Coefficients.from_paths(paths.astype(exposures.dtype), tile.columns)
    log_hazards = log_hazard(tile.columns, coefficients.in_intervals(active))
    # A row that is not at risk must not overflow.
    rates = in_place("exp", xp.where(exposures[..., None] > 0, log_hazards, 0))
    return active, in_place("multiply", rates, exposures[..., None])


def hazards_under(sets: RiskSets, paths: Array) -> Array:
    """(tiles x T, K): each row's H under a few paths (J, P, K), in the rows' precision."""
    tiles = namespace(sets.widths, paths).arange(len(sets.reach))
    at_once = max(_TILES_AT_ONCE // paths.shape[2], 1)
    hazards = stack_over(lambda it: _rates(sets, paths, it)[1].sum(axis=0), tiles, at_once)
    return hazards.reshape(-1, paths.shape[2])


def cells_at(sets: RiskSets, centre: Array, dtype: DTypeLike) -> tuple[Cells, Array]:
    """The cells around a path (J, P), for particles of this type, and the sum of all H there."""
    xp, (count, tile_size) = namespace(sets.widths, centre), sets.rows.weight.shape

    def of_tile(index: Index) -> tuple[Array, Array]:
        active, rates = _rates(sets, centre[..., None], index)
        blank = xp.zeros((sets.num_intervals, tile_size), dtype)
        return set_at(blank, active, rates[..., 0]), rates.sum(dtype=centre.dtype)

    rates, totals = stack_over(of_tile, xp.arange(count), _TILES_AT_ONCE)
    columns = sets.rows.columns.with_precision(dtype)
    return Cells(columns, rates, xp.zeros(count, np.int32), at_risk(sets)), totals.sum()


class _Tile(NamedTuple):
    """One tile of `Cells`, with the particles' coefficients in its window."""

    columns: Columns
    rates: Array  # (W, T)
    at_risk: Array  # (W,)
    deviations: Coefficients


def _tile(cells: Cells, deviations: Array, index: Index) -> _Tile:
    columns = Columns(*(kind[index] for kind in cells.columns))
    changing, constant, indexed = Coefficients.from_paths(deviations, columns)
    start, size = cells.start[index], cells.at_risk.shape[1]
    inside = Coefficients(window(changing, start, size), constant, window(indexed, start, size))
    return _Tile(columns, cells.rates[index], cells.at_risk[index], inside)


def _growth(columns: Columns, rates: Array, changing: Array, indexed: Array) -> Array:
    """(T, K): exp(d) in one cell, but for the constant columns' part."""
    # A row that is not at risk must not overflow.
    masked = columns._replace(changing=columns.changing * (rates > 0).astype(rates.dtype)[None])
    return in_place("exp", changing_part(masked, Coefficients(changing, changing[:0], indexed)))


def _tile_hazards(tile: _Tile) -> Array:
    """(T, K): each row's H."""
    xp, (columns, rates, wanted, deviations) = namespace(tile.rates), tile

    def add_cell(total: Array, rates: Array, changing: Array, indexed: Array) -> Array:
        hazards = _growth(columns, rates, changing, indexed)
        hazards *= rates[:, None]
        total += hazards
        return total

    if columns.is_proportional:  # all rows have one baseline, so a cell needs no exponential
        hazards = rates.T @ xp.exp(deviations.changing[:, 0])
    else:
        zeros = xp.zeros((rates.shape[1], deviations.changing.shape[2]), rates.dtype)
        inputs = rates, deviations.changing, deviations.indexed
        hazards = fold_where(add_cell, zeros, wanted, *inputs)
    if len(columns.constant):
        hazards *= in_place("exp", constant_part(columns, deviations))
    return hazards


def row_hazards(cells: Cells, deviations: Array) -> Array:
    """(tiles x T, K): each row's H, for deviations (J, P, K)."""
    tiles = namespace(deviations).arange(len(cells.rates))
    hazards = stack_over(lambda index: _tile_hazards(_tile(cells, deviations, index)), tiles)
    return hazards.reshape(-1, deviations.shape[2])


def summed_hazard(cells: Cells, deviations: Array, *, less_centre: bool) -> Array:
    """(K,): the sum of all rows' H, for deviations (J, P, K).

    With `less_centre`, the centre's is taken off cell by cell, which keeps the running sum small.
    """
    xp = namespace(deviations)

    def at_centre(rates: Array) -> Array | float:
        return rates.sum() if less_centre else 0.0

    def add_tile(total: Array, index: Index) -> Array:
        tile = _tile(cells, deviations, index)
        if len(tile.columns.constant):
            return total + (_tile_hazards(tile).sum(axis=0) - at_centre(tile.rates))

        def add_cell(total: Array, rates: Array, changing: Array, indexed: Array) -> Array:
            at = needed(rates > 0)
            growth = _growth(tile.columns.of_rows(at), rates[at], changing, indexed)
            return total + (rates[at] @ growth - at_centre(rates))

        inputs = tile.rates, tile.deviations.changing, tile.deviations.indexed
        return fold_where(add_cell, total, tile.at_risk, *inputs)

    zeros = xp.zeros(deviations.shape[2], deviations.dtype)
    return fold_where(add_tile, zeros, xp.any(cells.at_risk, axis=1), xp.arange(len(cells.rates)))
