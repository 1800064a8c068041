"""Passes that sum the gradients of the rows' expected cumulative hazards.

With r_ij and x_i as in `expectations.py`, the expected gradient of row i's cumulative hazard in
interval j's coefficients is

    g_ij = r_ij x_i.

A likelihood that is not linear in the cumulative hazards needs the sums of g over a group, or of
g g' over the rows. These tie the intervals together.

A constant column has one coefficient for all time. So gradients are taken in the path's F *free*
entries: those of the changing and indexed columns in each interval, and then the constant ones.
"""

from typing import NamedTuple

from pslib_jax.model.passes.expectations import Marginals, expected_tile, quick_precision
from pslib_jax.model.predictor import Columns
from pslib_jax.model.risk import RiskSets, in_use
from pslib_jax.smc.arrays import (
    Array,
    Index,
    add_at,
    add_outer_by_segment,
    namespace,
    needed,
    sum_where,
)


class GroupHazards(NamedTuple):
    """Sums over the rows of each of G groups."""

    total: Array  # (G,), of the expected cumulative hazards
    gradient: Array  # (G, F), of g


def _constant_places(sets: RiskSets) -> tuple[int, int]:
    changing, constant, _ = (kind.shape[1] for kind in sets.rows.columns)
    return changing, changing + constant


def _split(sets: RiskSets, array: Array) -> tuple[Array, Array]:
    """An array (J, P, K) as its free entries by interval (J, P - q, K) and for all time (q, K)."""
    start, stop = _constant_places(sets)
    if start == stop:
        return array, array[0, :0]
    by_interval = namespace(array).concatenate([array[:, :start], array[:, stop:]], axis=1)
    return by_interval, array[0, start:stop]


def _flat(by_interval: Array, constant: Array) -> Array:
    flat = by_interval.reshape(-1, by_interval.shape[2])
    return namespace(flat).concatenate([flat, constant]) if len(constant) else flat


def free_entries(sets: RiskSets, array: Array) -> Array:
    """(F, K), of paths (J, P, K)."""
    return _flat(*_split(sets, array))


def in_path(sets: RiskSets, gradients: Array) -> Array:
    """Gradients (F, K) as (J, P, K). A constant column's goes to the first interval."""
    xp, (start, stop), count = namespace(gradients), _constant_places(sets), sets.num_intervals
    by_interval, constant = xp.split(gradients, [len(gradients) - (stop - start)])
    by_interval = by_interval.reshape(count, -1, gradients.shape[1])
    constant = xp.pad(constant[None], ((0, count - 1), (0, 0), (0, 0)))
    return xp.concatenate([by_interval[:, :start], constant, by_interval[:, start:]], axis=1)


def _free_by_interval(sets: RiskSets, columns: Columns) -> Array:
    """(P - q, T): the changing columns, and an indicator for each indexed coefficient."""
    width = sets.num_coefficients - len(columns.constant)
    return columns._replace(constant=columns.constant[:0]).as_matrix(width)


def group_hazards(
    sets: RiskSets, marginals: Marginals, groups: Array, count: int, factors: Array | None = None
) -> GroupHazards:
    """The sums for `count` groups, with `factors` on the rows. Both arrays are (tiles, T)."""
    xp, at = (
        namespace(sets.widths, marginals),
        expected_tile(sets, marginals, quick_precision(sets)),
    )
    constant = sets.rows.columns.constant.shape[1]

    def add(sums: tuple[Array, Array], index: Index) -> tuple[Array, Array]:
        active, columns, _, rates, _ = at(index)
        if factors is not None:
            rates *= factors[index].astype(rates.dtype)[None]
        own, hazards = groups[index], rates.sum(axis=0)[None]
        ones_and_constant = xp.concatenate([xp.ones_like(hazards), columns.constant])
        return (
            add_outer_by_segment(sums[0], own, rates, _free_by_interval(sets, columns), active),
            add_outer_by_segment(sums[1], own, hazards, ones_and_constant, slice(None)),
        )

    shapes = (sets.num_intervals, sets.num_coefficients - constant), (1, 1 + constant)
    first, second = (xp.zeros((count, *shape), marginals.mean.dtype) for shape in shapes)
    by_interval, for_all_time = sum_where(add, (first, second), in_use(sets))
    gradient = xp.concatenate([by_interval.reshape(count, -1), for_all_time[:, 0, 1:]], axis=1)
    return GroupHazards(for_all_time[:, 0, 0], gradient)


def summed_gradient(sets: RiskSets, marginals: Marginals, factors: Array) -> Array:
    """(J, P): the sum over all rows of `factors` (tiles, T) times g."""
    one_group = namespace(factors).zeros_like(sets.rows.first)
    return in_path(sets, group_hazards(sets, marginals, one_group, 1, factors).gradient.T)[..., 0]


def gradient_products(sets: RiskSets, marginals: Marginals, basis: Array, factors: Array) -> Array:
    """(J, P, D): the sum over rows of `factors` (tiles, T) times g g', times a basis (J, P, D).

    Rows whose factor is 0 cost nothing.
    """
    xp, at = namespace(basis), expected_tile(sets, marginals)
    by_interval, constant = _split(sets, basis)

    def add(sums: tuple[Array, Array], index: Index) -> tuple[Array, Array]:
        tile, rows = at(index), needed(factors[index] != 0)
        rates, columns = tile.rates[:, rows], tile.columns.of_rows(rows)
        own = by_interval[tile.active]
        gradients = _flat(
            rates[:, None] * _free_by_interval(sets, columns)[None],
            rates.sum(axis=0)[None] * columns.constant,
        )
        scaled = gradients * factors[index][rows].astype(rates.dtype)[None]
        right = _flat(own, constant).astype(rates.dtype, copy=False)
        products = xp.linalg.multi_dot([scaled, gradients.T, right])
        moving, fixed = xp.split(products, [len(products) - len(constant)])
        return add_at(sums[0], tile.active, moving.reshape(own.shape)), sums[1] + fixed

    zeros = xp.zeros(by_interval.shape, basis.dtype), xp.zeros(constant.shape, basis.dtype)
    wanted = in_use(sets) & (factors != 0).any(axis=1)
    return in_path(sets, _flat(*sum_where(add, zeros, wanted)))
