"""Smooth rising maps that turn standard normal noise into draws from tabulated densities.

With F a density's distribution function and Phi the normal's, F^-1(Phi(noise)) is an exact draw.
A map here follows that function closely, with a slope that is linear between knots. A draw's true
density, phi(noise) / slope, is therefore known exactly, however rough the table was.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.smc.arrays import Array, namespace, special

_STEP = 0.25
KNOTS = _STEP * np.arange(-16, 17)  # values of the noise
NODES, _MASSES = np.polynomial.hermite_e.hermegauss(10)  # where `near_normal` reads a density
_DEGREE, _LARGEST_LOG_SLOPE = 5, 1.0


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
    quantiles = interpolate(special(xp).ndtr(xp.asarray(KNOTS, grid.dtype)), distribution, grid)
    return _integrated(xp.gradient(quantiles, _STEP, axis=1), quantiles[:, len(KNOTS) // 2])


def near_normal(log_factors: Array) -> Monotone:
    """Maps whose draws follow N(0, 1) times factors that are nearly constant, given (C, `NODES`).

    If a log factor is the sum of c_n He_n in Hermite's polynomials, then to first order the map
    adds the sum of c_n He_(n - 1) to the noise.
    """
    xp, hermite = namespace(log_factors), np.polynomial.hermite_e.hermevander
    norms = _MASSES.sum() * np.cumprod(np.arange(1, _DEGREE + 1))
    to_coefficients = _MASSES[:, None] * hermite(NODES, _DEGREE)[:, 1:] / norms
    coefficients = log_factors @ xp.asarray(to_coefficients, log_factors.dtype)
    slopes_of_terms = np.arange(1, _DEGREE) * hermite(KNOTS, _DEGREE - 2)
    log_slopes = coefficients[:, 1:] @ xp.asarray(slopes_of_terms.T, log_factors.dtype)
    slopes = xp.exp(log_slopes.clip(-_LARGEST_LOG_SLOPE, _LARGEST_LOG_SLOPE))
    return _integrated(
        slopes, coefficients @ xp.asarray(hermite(0.0, _DEGREE - 1)[0], slopes.dtype)
    )


def _integrated(slopes: Array, medians: Array) -> Monotone:
    """The maps with these slopes (C, knots), and these values (C,) at 0."""
    xp = namespace(slopes)
    rises = xp.cumsum(slopes[:, 1:] + slopes[:, :-1], axis=1) * (_STEP / 2)
    values = xp.pad(rises, ((0, 0), (1, 0)))
    return Monotone(values + (medians - values[:, len(KNOTS) // 2])[:, None], slopes)


def evaluate(maps: Monotone, noise: Array) -> tuple[Array, Array]:
    """The values and the slopes at noise (C, K)."""
    xp = namespace(maps, noise)
    first, last = float(KNOTS[0]), float(KNOTS[-1])
    inside = xp.clip(noise, first, last)
    cell = xp.clip(((inside - first) / _STEP).astype(np.int32), 0, len(KNOTS) - 2)
    along = inside - (first + _STEP * cell.astype(noise.dtype))
    start, end = (xp.take_along_axis(maps.slopes, at, axis=1) for at in (cell, cell + 1))
    slope = start + (end - start) * along / _STEP
    value = xp.take_along_axis(maps.values, cell, axis=1) + along * (start + slope) / 2
    return value + slope * (noise - inside), slope


def evaluate_between(maps: Monotone, given: Array, noise: Array) -> tuple[Array, Array]:
    """The values and the slopes (K,) of a map that depends on other noise, `given` (K,).

    `maps` has one map for each knot of that noise. Between knots the maps are mixed linearly.
    """
    xp = namespace(maps, noise)
    knots = xp.asarray(KNOTS, noise.dtype)[:, None]
    shares = xp.maximum(1 - xp.abs(xp.clip(given[None], knots[0], knots[-1]) - knots) / _STEP, 0)
    values, slopes = evaluate(maps, xp.broadcast_to(noise[None], shares.shape))
    return (shares * values).sum(axis=0), (shares * slopes).sum(axis=0)
