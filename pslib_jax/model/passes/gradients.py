"""Passes that sum the gradients of the rows' expected cumulative hazards.

With r_ij and x_i as in `expectations.py`, the expected gradient of row i's cumulative hazard in
interval j's coefficients is

    g_ij = r_ij x_i.

A likelihood that is not linear in the cumulative hazards needs the sums of g over a group, or of
g g' over the rows. These tie the intervals together.
"""

from pslib_jax.model.passes.expectations import Marginals, Tile, expected_tile
from pslib_jax.model.risk import RiskSets, in_use
from pslib_jax.smc.arrays import Array, Index, add_at, add_by_segment, namespace, sum_where


def _gradients(tile: Tile, width: int) -> Array:
    """(T, intervals, P): the rows' g."""
    return tile.rates.T[:, :, None] * tile.columns.as_matrix(width).T[:, None]


def group_gradients(
    sets: RiskSets, marginals: Marginals, groups: Array, count: int, factors: Array
) -> Array:
    """(count, J, P): the sum of `factors` times g over each group. Both of those are (tiles, T)."""
    xp, at = namespace(marginals), expected_tile(sets, marginals)

    def add(total: Array, index: Index) -> Array:
        tile = at(index)
        gradients = _gradients(tile, sets.num_coefficients) * factors[index][:, None, None]
        return add_by_segment(total, groups[index], gradients, tile.active)

    zeros = xp.zeros((count, *marginals.mean.shape), marginals.mean.dtype)
    return sum_where(add, zeros, in_use(sets))


def gradient_products(sets: RiskSets, marginals: Marginals, basis: Array, factors: Array) -> Array:
    """(J, P, D): the sum over rows of `factors` (tiles, T) times g g', times a basis (J, P, D)."""
    xp, at = namespace(basis), expected_tile(sets, marginals)

    def add(total: Array, index: Index) -> Array:
        tile = at(index)
        own = basis[tile.active]
        gradients = _gradients(tile, sets.num_coefficients).reshape(sets.rows.weight.shape[1], -1)
        scaled = gradients * factors[index][:, None]
        products = xp.linalg.multi_dot([gradients.T, scaled, own.reshape(-1, own.shape[2])])
        return add_at(total, tile.active, products.reshape(own.shape))

    return sum_where(add, xp.zeros_like(basis), in_use(sets))
