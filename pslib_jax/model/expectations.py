"""Passes over the rows that sum their expected hazards under Gaussian marginals.

With r = t exp(z'm + z'Vz / 2) for each row and interval, all intervals share a tile's products
z z', so a few large matrix products do the work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pslib_jax.model.likelihood import MAX_HALF_VARIANCE
from pslib_jax.model.risk import RiskSets, tile_exposures
from pslib_jax.smc.arrays import (
    Array,
    add_at,
    add_by_segment,
    exp_over,
    fold,
    in_threads,
    namespace,
    on_device,
)

_TILES_A_THREAD = 64


class Marginals(NamedTuple):
    mean: Array  # (J, p)
    cov: Array  # (J, p, p)


class Moments(NamedTuple):
    """For each interval, the sums of r, r z and r z z'."""

    total: Array
    first: Array
    second: Array


class Tile(NamedTuple):
    index: Any
    active: slice  # the intervals in which it may be at risk
    design: Array  # (p, T)
    products: Array  # ((p + 1)(p + 2) / 2, T), of the design under a row of ones
    rates: Array  # (active, T)
    half_variances: Array  # (active, T)


def _products(rows: Array) -> Array:
    """Each row times itself and every later one."""
    size = len(rows)
    if not isinstance(rows, np.ndarray):
        left, right = np.triu_indices(size)
        return rows[left] * rows[right]
    products, start = np.empty((size * (size + 1) // 2, rows.shape[1])), 0
    for index in range(size):
        np.multiply(rows[index], rows[index:], out=products[start : start + size - index])
        start += size - index
    return products


def _places(size: int) -> np.ndarray:
    """(size, size): where `_products` puts each pair."""
    left, right = np.triu_indices(size)
    places = np.zeros((size, size), int)
    places[left, right] = places[right, left] = np.arange(len(left))
    return places


def expected_tile(sets: RiskSets, marginals: Marginals) -> Callable[[Any], Tile]:
    """A function from a tile's index to its expected hazards, in the rows' precision."""
    xp, dtype = namespace(sets), sets.rows.design.dtype
    left, right = np.triu_indices(sets.num_coefficients + 1)
    forms = xp.pad(marginals.cov, ((0, 0), (1, 0), (1, 0)))[:, left, right]
    forms = (forms * np.where(left == right, 0.5, 1)[None]).astype(dtype)
    means, top = marginals.mean.astype(dtype), np.log(np.finfo(dtype).max).item() / 2

    def at(index: Any) -> Tile:
        design, (active, times) = sets.rows.design[index], tile_exposures(sets, index)
        products = _products(xp.concatenate([xp.ones_like(design[:1]), design]))
        half = xp.minimum(forms[active] @ products, MAX_HALF_VARIANCE)
        rates = exp_over(xp.minimum(means[active] @ design + half, top))
        rates *= times
        return Tile(index, active, design, products, rates, half)

    return at


def _sum_tiles(
    sets: RiskSets, marginals: Marginals, visit: Callable[[Array, Tile], Array], shape: tuple
) -> Array:
    """Fold `visit(total, tile)` from zeros. On the host, threads share many tiles."""
    xp, at, count = namespace(sets), expected_tile(sets, marginals), len(sets.span)
    shared = xp is np and np.prod(shape) < 2**20
    size = max(_TILES_A_THREAD, count // 64) if shared else count

    def part(start: int) -> Array:
        zeros = xp.zeros(shape, marginals.mean.dtype)
        return fold(lambda total, i: visit(total, at(start + i)), zeros, min(size, count - start))

    return sum(in_threads(part, range(0, count, size)))


@on_device
def interval_moments(sets: RiskSets, marginals: Marginals, factors: Array = None) -> Moments:
    """The moments, with each row's r multiplied by its entry of `factors` (tiles, T)."""
    places = _places(sets.num_coefficients + 1)

    def visit(total: Array, tile: Tile) -> Array:
        rates = tile.rates
        if factors is not None:
            rates = rates * factors[tile.index].astype(rates.dtype)
        return add_at(total, tile.active, rates @ tile.products.T)

    sums = _sum_tiles(sets, marginals, visit, (sets.num_intervals, places.max() + 1))[:, places]
    return Moments(sums[:, 0, 0], sums[:, 0, 1:], sums[:, 1:, 1:])


def third_moments(sets: RiskSets, marginals: Marginals) -> Array:
    """(J, p, p, p): for each interval, the sum of r z z z."""
    places = _places(sets.num_coefficients + 1)[1:, 1:]

    def visit(total: Array, tile: Tile) -> Array:
        return add_at(
            total, tile.active, (tile.rates[:, None] * tile.design[None]) @ tile.products.T
        )

    return _sum_tiles(sets, marginals, visit, (*marginals.mean.shape, places.max() + 1))[
        ..., places
    ]


@on_device
def row_moments(sets: RiskSets, marginals: Marginals) -> Array:
    """(tiles, 2, T): each row's sum of r, and of r times the sd of its log."""
    xp = namespace(sets)

    def visit(total: Array, tile: Tile) -> Array:
        spread = tile.rates * xp.sqrt(2 * xp.maximum(tile.half_variances, 0))
        return add_at(total, tile.index, xp.stack([tile.rates, spread]).sum(axis=1))

    return _sum_tiles(sets, marginals, visit, (len(sets.span), 2, sets.rows.weight.shape[1]))


def _gradients(tile: Tile, basis: Array) -> tuple[Array, Array]:
    """Two factors of the gradients (T, D) of the rows' hazards in the unknowns of a basis."""
    by_path = tile.rates[:, None] * tile.design[None]
    flat = basis[tile.active].reshape(-1, basis.shape[2]).astype(by_path.dtype, copy=False)
    return by_path.reshape(-1, by_path.shape[2]).T, flat


@on_device
def group_gradients(
    sets: RiskSets, marginals: Marginals, basis: Array, factors: Array, groups: Array, like: Array
) -> Array:
    """(G, D): the rows' gradients times `factors`, summed by group. `like` has the length G."""

    def visit(total: Array, tile: Tile) -> Array:
        by_path, flat = _gradients(tile, basis)
        values = (by_path @ flat) * factors[tile.index][:, None]
        return add_by_segment(total, groups[tile.index], values)

    return _sum_tiles(sets, marginals, visit, (len(like), basis.shape[2]))


@on_device
def gradient_products(sets: RiskSets, marginals: Marginals, basis: Array, factors: Array) -> Array:
    """(D, D): the sum over rows of `factors` times the gradient's outer product."""
    xp = namespace(sets)

    def visit(total: Array, tile: Tile) -> Array:
        by_path, flat = _gradients(tile, basis)
        scaled = by_path * factors[tile.index][:, None]
        return total + xp.linalg.multi_dot([flat.T, by_path.T, scaled, flat])

    return _sum_tiles(sets, marginals, visit, (basis.shape[2],) * 2)
