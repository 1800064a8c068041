"""Smooth rising maps that turn standard normal noise into draws from tabulated densities."""

from typing import NamedTuple

import numpy as np

from pslib_jax.smc.arrays import Array, namespace, special

_STEP = 0.25
_KNOTS = _STEP * np.arange(-16, 17)


class Monotone(NamedTuple):
    """C maps, each quadratic between the knots and linear beyond them."""

    values: Array  # (C, knots)
    slopes: Array  # (C, knots)


def from_density(grid: Array, log_density: Array) -> Monotone:
    """Maps whose draws follow, closely, the rows (C, grid) of unnormalised log densities."""
    xp = namespace(log_density)
    density = xp.exp(log_density - log_density.max(axis=1, keepdims=True))
    mass = xp.cumsum((density[:, 1:] + density[:, :-1]) * xp.diff(grid), axis=1)
    below = xp.concatenate([0 * mass[:, :1], mass / mass[:, -1:]], axis=1)
    wanted = special(xp).ndtr(xp.asarray(_KNOTS, grid.dtype))
    cell = xp.clip((below[:, None] < wanted[:, None]).sum(axis=2) - 1, 0, len(grid) - 2)
    low, high = (xp.take_along_axis(below, at, axis=1) for at in (cell, cell + 1))
    quantiles = grid[cell] + xp.diff(grid)[cell] * (wanted - low) / (high - low)
    slopes = xp.gradient(quantiles, _STEP, axis=1)
    rises = xp.cumsum(slopes[:, 1:] + slopes[:, :-1], axis=1) * (_STEP / 2)
    values, middle = xp.concatenate([0 * rises[:, :1], rises], axis=1), [len(_KNOTS) // 2]
    return Monotone(values + (quantiles - values)[:, np.array(middle)], slopes)


def evaluate(maps: Monotone, noise: Array) -> tuple[Array, Array, Array]:
    """The values at noise (C, K), and their first two derivatives."""
    xp = namespace(maps, noise)
    first, last = float(_KNOTS[0]), float(_KNOTS[-1])
    inside = xp.clip(noise, first, last)
    cell = xp.clip(((inside - first) / _STEP).astype(np.int32), 0, len(_KNOTS) - 2)
    along = inside - (first + _STEP * cell.astype(noise.dtype))
    start, end = (xp.take_along_axis(maps.slopes, at, axis=1) for at in (cell, cell + 1))
    bend = (end - start) / _STEP
    slope = start + bend * along
    value = xp.take_along_axis(maps.values, cell, axis=1) + along * (start + slope) / 2
    return value + slope * (noise - inside), slope, xp.where(noise == inside, bend, 0)
