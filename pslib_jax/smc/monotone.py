"""Smooth rising maps that turn standard normal noise into draws from tabulated densities.

With F a density's distribution function and Phi the normal's, F^-1(Phi(noise)) is an exact draw.
A map here follows that function closely, with a slope that is linear between knots. A draw's true
density, phi(noise) / slope, is therefore known exactly, however rough the table was.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.smc.arrays import Array, namespace, special

_STEP = 0.25
_KNOTS = _STEP * np.arange(-16, 17)  # values of the noise


class Monotone(NamedTuple):
    """C maps, each quadratic between the knots and linear beyond them."""

    values: Array  # (C, knots)
    slopes: Array  # (C, knots)


def interpolate(wanted: Array, known: Array, values: Array) -> Array:
    """(C, wanted): `np.interp` for each rising row of `known` (C, n), whose `values` are (n,)."""
    xp = namespace(wanted, known)
    passed = (known[:, None] < wanted[None, :, None]).sum(axis=2)
    cell = xp.clip(passed - 1, 0, len(values) - 2)
    low, high = (xp.take_along_axis(known, at, axis=1) for at in (cell, cell + 1))
    along = xp.clip((wanted[None] - low) / xp.where(high > low, high - low, 1), 0, 1)
    return values[cell] + xp.diff(values)[cell] * along


def from_density(grid: Array, log_density: Array) -> Monotone:
    """Maps whose draws follow, closely, the rows (C, grid) of unnormalised log densities."""
    xp = namespace(log_density)
    density = xp.exp(log_density - log_density.max(axis=1, keepdims=True))
    mass = xp.cumsum((density[:, 1:] + density[:, :-1]) * xp.diff(grid), axis=1)
    distribution = xp.pad(mass / mass[:, -1:], ((0, 0), (1, 0)))
    quantiles = interpolate(special(xp).ndtr(xp.asarray(_KNOTS, grid.dtype)), distribution, grid)
    # The values are the integral of the slopes, pinned to the median.
    slopes = xp.gradient(quantiles, _STEP, axis=1)
    rises = xp.cumsum(slopes[:, 1:] + slopes[:, :-1], axis=1) * (_STEP / 2)
    values, middle = xp.pad(rises, ((0, 0), (1, 0))), len(_KNOTS) // 2
    return Monotone(values + (quantiles - values)[:, middle, None], slopes)


def evaluate(maps: Monotone, noise: Array) -> tuple[Array, Array]:
    """The values and the slopes at noise (C, K)."""
    xp = namespace(maps, noise)
    first, last = float(_KNOTS[0]), float(_KNOTS[-1])
    inside = xp.clip(noise, first, last)
    cell = xp.clip(((inside - first) / _STEP).astype(np.int32), 0, len(_KNOTS) - 2)
    along = inside - (first + _STEP * cell.astype(noise.dtype))
    start, end = (xp.take_along_axis(maps.slopes, at, axis=1) for at in (cell, cell + 1))
    slope = start + (end - start) * along / _STEP
    value = xp.take_along_axis(maps.values, cell, axis=1) + along * (start + slope) / 2
    return value + slope * (noise - inside), slope
