"""Bending the noise of a group's shape, where its posterior is not quite Gaussian.

Let x be the shape along its principal axes, in sds from its mean, and let the log-weight of a
Gaussian draw be a sum of terms c He_a(x), in products of Hermite's polynomials. If r is the last
axis in a term, then to first order the term vanishes when

    x_r = z_r + c He_(a less one power of r)(z).

So each x_r is a cubic in z_r, whose coefficients are polynomials in the noise of the earlier axes.
That map is triangular. Its terms are bounded so that it always rises, and its Jacobian is the
product of its slopes. The c come from Gauss-Hermite quadrature, and a second round improves them.

Only the L best informed axes have terms of every kind. Each of the others is only shifted.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pslib_jax.smc.arrays import Array, fold, map_batches, namespace

LEADING = 3  # L, at most
_DEGREE = 4  # of the terms
_ROUNDS, _NODES_AT_ONCE = 2, 25
_MOST_STRENGTH = 10.0  # of the bends, over that at the modal scale
_REACH = 3.5  # the map is linear in noise beyond this
# Bounds on the log of the scale and on the coefficients of He_2 and He_3. Under the last two, the
# slope stays above 0.05.
_BOUNDS = 1.0, 0.07, 0.0135

LogDensity = Callable[[Array], tuple[Array, Array]]
"""From the leading x (G, L, N) to the log density (G, N), and its slopes (G, S - L, N) in the
other axes less those of a standard normal."""


class Bends(NamedTuple):
    """Coefficients of the F products of polynomials in the leading noise."""

    leading: Array  # (G, 4, L, F), for He_0 to He_3 of each leading axis's own noise
    others: Array  # (G, S - L, F)


def _powers(count: int) -> np.ndarray:
    """(F, L): those of each product."""
    every = itertools.product(range(_DEGREE), repeat=count)
    return np.array([powers for powers in every if sum(powers) < _DEGREE])


def _products(noise: Array) -> Array:
    """(G, F, K), from the leading noise (G, L, K)."""
    xp, square = namespace(noise), noise * noise
    hermite = noise, square - 1, noise * (square - 3)
    factors = (
        [hermite[power - 1][:, axis] for axis, power in enumerate(powers) if power]
        for powers in _powers(noise.shape[1])[1:]
    )
    products = [math.prod(own[1:], start=own[0]) for own in factors]
    return xp.stack([xp.ones_like(noise[:, 0]), *products], axis=1)


def strength_at(variance_ratio: Array) -> Array:
    """For a variance so many times the fit's. A third cumulant grows with the cube of the sd."""
    xp = namespace(variance_ratio)
    return xp.minimum(variance_ratio * xp.sqrt(variance_ratio), _MOST_STRENGTH)


def bend(bends: Bends, noise: Array, strength: Array | float) -> tuple[Array, Array]:
    """x (G, S, K) and the log Jacobian (G, K). `strength` (G, 1, K) multiplies every term."""
    xp, (count, kinds, size, _) = namespace(noise), bends.leading.shape
    leading = noise[:, :size]
    near = leading.clip(-_REACH, _REACH)
    coefficients = xp.concatenate([bends.leading.reshape(count, kinds * size, -1), bends.others], 1)
    terms = coefficients @ _products(near) * strength
    log_scale, skew, tails = (
        terms[:, kind * size : (kind + 1) * size].clip(-bound, bound)
        for kind, bound in enumerate(_BOUNDS, start=1)
    )
    square = near * near
    slope = 1 + 2 * skew * near + 3 * tails * (square - 1)
    own = near + skew * (square - 1) + tails * near * (square - 3) + slope * (leading - near)
    bent = terms[:, :size] + xp.exp(log_scale) * own, noise[:, size:] + terms[:, kinds * size :]
    return xp.concatenate(bent, axis=1), (log_scale + xp.log(slope)).sum(axis=1)


def _quadrature(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes (L, N), and what turns values there into `leading` (N, 4, L, F) and `others` (N, F)."""
    points, masses = np.polynomial.hermite_e.hermegauss(_DEGREE + 1)
    norms = masses.sum() * np.array([math.factorial(power) for power in range(_DEGREE + 1)])
    by_power = masses[:, None] * np.polynomial.hermite_e.hermevander(points, _DEGREE) / norms
    grid, powers = np.indices((len(points),) * size).reshape(size, -1), _powers(size)
    to_leading = np.zeros((grid.shape[1], _DEGREE, size, len(powers)))
    for kind, axis, product in np.ndindex(to_leading.shape[1:]):
        term = powers[product] + (kind + 1) * (np.arange(size) == axis)
        if not powers[product, axis:].any() and term.sum() <= _DEGREE:
            to_leading[:, kind, axis, product] = by_power[grid.T, term].prod(axis=1)
    return points[grid], to_leading, by_power[grid.T[:, None], powers].prod(axis=2)


def fit_bends(log_density: LogDensity, like: Array) -> Bends:
    """The bends for groups whose shapes are arrays like this one (G, S)."""
    xp, count, size = namespace(like), len(like), min(like.shape[1], LEADING)
    nodes, to_leading, to_others = (xp.asarray(it, like.dtype) for it in _quadrature(size))

    def improve(bends: Bends, _: int) -> Bends:
        only_leading = bends._replace(others=bends.others[:, :0])

        def at_nodes(noise: Array) -> tuple[Array, Array]:
            x, log_jacobian = bend(only_leading, xp.broadcast_to(noise, (count, *noise.shape)), 1.0)
            values, slopes = log_density(x)
            return values + log_jacobian + (noise**2).sum(axis=0)[None] / 2, slopes

        log_weights, slopes = map_batches(at_nodes, nodes, _NODES_AT_ONCE)
        log_weights = log_weights - log_weights.mean(axis=1, keepdims=True)
        return Bends(bends.leading + xp.tensordot(log_weights, to_leading, 1), slopes @ to_others)

    shapes = to_leading.shape[1:], (like.shape[1] - size, to_others.shape[1])
    none = Bends(*(xp.zeros((count, *shape), like.dtype) for shape in shapes))
    return Bends(*map(xp.nan_to_num, fold(improve, none, _ROUNDS)))
