"""Passes of the particles over the rows. Nearly all of a fit's time is spent here.

Particles are deviations (J, p, K) from a central path, whose hazards are computed once and in the
data's precision, so float32 suffices for the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from pslib_jax.model.risk import RiskSets, tile_exposures
from pslib_jax.smc.arrays import Array, add_at, exp_over, fold, namespace, on_device, scan


class Cells(NamedTuple):
    """N pairs of a tile and an interval. Their number is static, and so is every loop here."""

    design: Array  # (tiles, p, T)
    tiles: Array  # (N,)
    intervals: Array  # (N,)
    rates: Array  # (N, T), each row's cumulative hazard in the interval, under the central path


def cells_at(sets: RiskSets, centre: Array, dtype: Any) -> Cells:
    """The cells around a path (J, p). On the host, only those with a row at risk."""
    xp, count = namespace(sets, centre), sets.num_intervals

    def rates(total: Array, index: Any) -> Array:
        active, times = tile_exposures(sets, index)
        log_rates = (centre[active] @ sets.rows.design[index]) * (times > 0)
        return add_at(total, (index, active), times * xp.exp(log_rates))

    shape = len(sets.span), count, sets.rows.weight.shape[1]
    table = fold(rates, xp.zeros(shape, dtype), shape[0])
    pairs = np.nonzero(table.any(axis=2) if xp is np else np.ones(shape[:2]))
    design = sets.rows.design.astype(dtype, copy=False)
    return Cells(design, xp.asarray(pairs[0]), xp.asarray(pairs[1]), table[pairs])


def _factors(cells: Cells, deviations: Array, cell: Any) -> tuple[Array, Array]:
    """A cell's design (p, T), and what the particles multiply its rows' hazards by (T, K)."""
    design = cells.design[cells.tiles[cell]] * (cells.rates[cell] > 0)[None]
    return design, exp_over(design.T @ deviations[cells.intervals[cell]])


@on_device
def added_hazard(cells: Cells, deviations: Array) -> Array:
    """(K,): what the deviations add to the hazard of all rows."""
    xp, count = namespace(cells), len(cells.rates)

    def visit(carry: Array, cell: Any) -> tuple[Array, Array]:
        rates = cells.rates[cell]
        if xp is not np:
            return carry, rates @ _factors(cells, deviations, cell)[1]
        at = slice(None) if rates.all() else rates > 0  # the host can leave the others out
        design = cells.design[cells.tiles[cell]][:, at]
        return carry, rates[at] @ exp_over(design.T @ deviations[cells.intervals[cell]])

    totals = scan(visit, xp.zeros(()), count)[1]
    return (totals - cells.rates.sum(axis=1, keepdims=True)).sum(axis=0)


@on_device
def row_hazards(cells: Cells, deviations: Array) -> Array:
    """(tiles x T, K): each row's cumulative hazard."""

    def visit(total: Array, cell: Any) -> Array:
        hazards = _factors(cells, deviations, cell)[1]
        hazards *= cells.rates[cell][:, None]
        return add_at(total, cells.tiles[cell], hazards)

    shape = len(cells.design), cells.design.shape[2], deviations.shape[2]
    zeros = namespace(cells).zeros(shape, deviations.dtype)
    return fold(visit, zeros, len(cells.rates)).reshape(-1, shape[2])


@on_device
def hazard_gradient(cells: Cells, deviations: Array, slopes: Array = None) -> Array:
    """(J, p, K): the gradient of the rows' hazards, summed with weights `slopes` (tiles x T, K)."""

    def visit(total: Array, cell: Any) -> Array:
        design, factors = _factors(cells, deviations, cell)
        if slopes is not None:
            factors *= slopes.reshape(len(cells.design), *factors.shape)[cells.tiles[cell]]
        return add_at(total, cells.intervals[cell], (design * cells.rates[cell][None]) @ factors)

    return fold(visit, namespace(cells).zeros(deviations.shape, deviations.dtype), len(cells.rates))
