"""Passes that sum the gradients of the rows' expected cumulative hazards.

Let the path be linear in D unknowns, and let B_j (P, D) map them to interval j's coefficients.
With r_ij and x_i as in `expectations.py`, the expected gradient of row i's cumulative hazard is

    g_i = sum over j of r_ij B_j' x_i.

A likelihood that is not linear in the cumulative hazards needs the sums of g over a group, or of
g g' over the rows. These tie the intervals together, so they are taken in the unknowns.
"""

from pslib_jax.model.passes.expectations import Marginals, Tile, expected_tile
from pslib_jax.model.predictor import Coefficients
from pslib_jax.model.risk import RiskSets, in_use
from pslib_jax.smc.arrays import Array, Index, add_by_segment, namespace, sum_where


def _two_factors(tile: Tile, basis: Array) -> tuple[Array, Array]:
    """(T, F) and (F, D), whose product is the rows' g. A constant column is one of the F."""
    xp, columns, rates = namespace(basis), tile.columns, tile.rates
    changing, constant, indexed = Coefficients.from_paths(basis, columns).in_intervals(tile.active)
    matrix = columns.as_matrix(basis.shape[1])
    indicators = matrix[len(columns.changing) + len(columns.constant) :]
    by_coefficient = (
        rates[:, None] * columns.changing[None],
        rates.sum(axis=0)[None] * columns.constant,
        rates[:, None] * indicators[None],
    )
    left = xp.concatenate([part.reshape(-1, rates.shape[1]) for part in by_coefficient])
    right = [part.reshape(-1, basis.shape[2]) for part in (changing, constant, indexed)]
    return left.T, xp.concatenate(right).astype(left.dtype, copy=False)


def group_gradients(
    sets: RiskSets, marginals: Marginals, basis: Array, groups: Array, count: int, factors: Array
) -> Array:
    """(count, D): the sum of `factors` times g over each group. Both of those are (tiles, T)."""
    xp, at = namespace(basis), expected_tile(sets, marginals)

    def add(total: Array, index: Index) -> Array:
        left, right = _two_factors(at(index), basis)
        gradients = (left @ right) * factors[index].astype(left.dtype)[:, None]
        return add_by_segment(total, groups[index], gradients)

    return sum_where(add, xp.zeros((count, basis.shape[2]), basis.dtype), in_use(sets))


def gradient_products(sets: RiskSets, marginals: Marginals, basis: Array, factors: Array) -> Array:
    """(D, D): the sum over rows of `factors` (tiles, T) times g g'."""
    xp, at = namespace(basis), expected_tile(sets, marginals)

    def add(total: Array, index: Index) -> Array:
        left, right = _two_factors(at(index), basis)
        scaled = left * factors[index].astype(left.dtype)[:, None]
        return total + xp.linalg.multi_dot([right.T, left.T, scaled, right]).astype(total.dtype)

    return sum_where(add, xp.zeros((basis.shape[2],) * 2, basis.dtype), in_use(sets))
