"""The posterior of the groups' scales, with the groups and the joint unknowns integrated out.

If the data measure each of many unknowns with the error variance v_0, the log evidence of their
scale s is that of a gamma law in 1 / (s^2 + v_0). It is therefore nearly a parabola in the cube
root of that (Wilson and Hilferty 1931, PNAS 17), whether the groups are tiny or large. So for a
ratio rho of a scale to its present value, all that depends on it is expanded in the *coordinate*

    y = 3 (1 - (1 + a (rho^2 - 1))^(-1/3)),        a = s^2 / (s^2 + v_0).

Where the unknowns are unequally informed, by shares i, a = sum of i^3 / sum of i^2.

The first two scales are drawn from their joint density on a grid. Each further one depends on those
before it through one number, the *pull* of their y on its own. It is integrated out of their
density to second order in that pull.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.inference.dense.indexed.small import inverse
from pslib_jax.inference.dense.proposal import LOG_RATIOS
from pslib_jax.model.blocks import log_scale_prior
from pslib_jax.smc import monotone
from pslib_jax.smc.arrays import Array, for_each_matrix, namespace

_LEAST_SHARE, _LARGEST_SHARE = 1e-6, 0.999
_LARGEST_CORRELATION = 0.98
_LONGEST_STEP = 0.7
_FLATTENING = 0.85  # multiplies the curvature, so that the proposal is a little too wide
_TINY = 1e-20
_TRUSTED_FALL, _REGAINED = 2.0, 0.5  # beyond this fall of the log density, a share is given back
_USUAL_SD = 0.1  # of a log scale; for a narrower posterior, the grid shrinks


class ScaleEvidence(NamedTuple):
    """log evidence = slope' y - y' curvature y / 2, for C scales."""

    shares: Array  # (C,), a
    slope: Array  # (C,)
    curvature: Array  # (C, C)


class Further(NamedTuple):
    """The maps of a scale after the second, at the knots of a standardised pull."""

    maps: monotone.Monotone
    pulls: Array  # (the earlier scales,), the weights of their y in it


class ScaleMaps(NamedTuple):
    """From noise to log rho: for the first scale, and for a second at each knot of the first's."""

    first: monotone.Monotone
    second: monotone.Monotone | None
    further: tuple[Further, ...] = ()


def typical_shares(informed: Array, owners: Array) -> Array:
    """(C,) a, from the informed shares (G, R)."""
    informed = informed.clip(_LEAST_SHARE, _LARGEST_SHARE)
    return (owners @ (informed**3).sum(axis=0)) / (owners @ (informed**2).sum(axis=0))


def coordinate(shares: Array, log_ratios: Array) -> Array:
    """y."""
    xp = namespace(shares, log_ratios)
    return -3 * xp.expm1(-xp.log1p(shares * xp.expm1(2 * log_ratios)) / 3)


def coordinate_slope(shares: Array, log_ratios: Array) -> Array:
    """dy / d log rho."""
    xp = namespace(shares, log_ratios)
    return 2 * shares * xp.exp(2 * log_ratios) * (1 + shares * xp.expm1(2 * log_ratios)) ** (-4 / 3)


def concave(curvature: Array, least: Array) -> Array:
    """A positive definite matrix like this one, whose diagonal is at least `least` (C,)."""
    xp = namespace(curvature)
    diagonal = xp.maximum(xp.diagonal(curvature), least)
    most = _LARGEST_CORRELATION * xp.sqrt(xp.outer(diagonal, diagonal))
    others = xp.clip((curvature + curvature.T) / 2, -most, most)
    others = xp.where(np.eye(len(least), dtype=bool), 0, others)
    if len(least) > 2:  # then a bound on each correlation is not enough
        lowest = for_each_matrix(xp.linalg.eigvalsh, xp.nan_to_num(others / most))[0]
        others = others / xp.maximum(-lowest, 1)
    return xp.diag(diagonal) + others


def newton_step(evidence: ScaleEvidence, log_scales: Array, tail: Array) -> tuple[Array, Array]:
    """The step (C,) towards the mode of the log scales, and its squared length in sds."""
    xp, (shares, slope, curvature) = namespace(evidence), evidence
    of_data, rate = 2 * shares * slope, 2 * shares
    near_tail = 1 / (1 + tail * xp.exp(-2 * log_scales))
    total_slope = of_data + 1 - (tail + 1) * near_tail
    # What the bend of y and the prior add is kept positive, so that every step goes uphill.
    further = 2 * (tail + 1) * near_tail * (1 - near_tail) - of_data * (2 - 8 / 3 * shares)
    step = inverse(curvature * xp.outer(rate, rate) + xp.diag(xp.maximum(further, 1))) @ total_slope
    return step.clip(-_LONGEST_STEP, _LONGEST_STEP), step @ total_slope


def _with_long_tails(grid: Array, log_density: Array) -> monotone.Monotone:
    """Maps for the rows of a log density. Far from the mode the parabola in y is least exact, and a
    tail that is too long costs far less than one that is too short."""
    fall = log_density.max(axis=1, keepdims=True) - log_density
    regained = _REGAINED * namespace(fall).maximum(fall - _TRUSTED_FALL, 0)
    return monotone.from_density(grid, log_density + regained)


def scale_maps(
    evidence: ScaleEvidence, log_modes: Array, tail: Array, long_tails: bool
) -> ScaleMaps:
    """Random effects want `long_tails`. For strata, they would only lower the ESS."""
    maps_of = _with_long_tails if long_tails else monotone.from_density
    xp, (shares, slope, curvature) = namespace(evidence), evidence
    sds = xp.sqrt(xp.diagonal(inverse(curvature))) / (2 * shares)
    ratios = xp.asarray(LOG_RATIOS, slope.dtype)
    grids = xp.minimum(sds / _USUAL_SD, 1)[:, None] * ratios[None]
    curvature = _FLATTENING * curvature

    def alone(scale: int) -> tuple[Array, Array]:
        """y, and the log density with the earlier scales at their modes."""
        y = coordinate(shares[scale], grids[scale])
        log_prior = log_scale_prior(log_modes[scale] + grids[scale], tail)
        return y, log_prior + y * (slope[scale] - curvature[scale, scale] * y / 2)

    later: list[tuple[Array, Array, Array]] = []
    for scale in range(len(shares) - 1, 1, -1):
        (y, density), pulls = alone(scale), curvature[scale]
        later.insert(0, (y, density, pulls[:scale]))
        masses = xp.exp(density - density.max()) * xp.gradient(grids[scale])
        mean = masses @ y / masses.sum()
        variance = xp.minimum(masses @ (y - mean) ** 2 / masses.sum(), 1 / pulls[scale])
        slope, curvature = slope - mean * pulls, curvature - variance * xp.outer(pulls, pulls)

    y, density = alone(0)
    if len(shares) == 1:
        return ScaleMaps(maps_of(grids[0], density[None]), None)

    second_y, second_density = alone(1)

    def given(first_y: Array) -> Array:
        return second_density[None] - curvature[0, 1] * xp.outer(first_y, second_y)

    both = density[:, None] + given(y)
    peak = both.max(axis=1, keepdims=True)
    marginal = peak[:, 0] + xp.log(xp.exp(both - peak) @ xp.gradient(grids[1]))
    first = maps_of(grids[0], marginal[None])
    at_knots = coordinate(shares[0], first.values[0])
    second = maps_of(grids[1], given(at_knots))

    earlier, further, knots = [first, second], [], xp.asarray(monotone.KNOTS, slope.dtype)
    for scale, (y, density, pulls) in enumerate(later, start=2):
        reaches = (xp.abs(coordinate(shares[at], it.values)).max() for at, it in enumerate(earlier))
        unit = xp.abs(pulls) @ xp.stack(list(reaches)) / knots[-1] + _TINY
        maps = maps_of(grids[scale], density[None] - unit * xp.outer(knots, y))
        earlier.append(maps)
        further.append(Further(maps, pulls / unit))
    return ScaleMaps(first, second, tuple(further))


def draw_scales(maps: ScaleMaps, shares: Array, noise: Array) -> tuple[Array, Array]:
    """log rho, and its slope in its own noise. All are (C, K)."""
    xp, (values, slopes) = namespace(noise), monotone.evaluate(maps.first, noise[:1])
    if maps.second is None:
        return values, slopes
    for scale in range(1, len(noise)):
        own, given = maps.second, noise[0]
        if scale > 1:
            own, pulls = maps.further[scale - 2]
            given = pulls @ coordinate(shares[:scale, None], values)
        value, slope = monotone.evaluate_between(own, given, noise[scale])
        values, slopes = xp.vstack([values, value]), xp.vstack([slopes, slope])
    return values, slopes
