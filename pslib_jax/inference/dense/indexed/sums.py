"""Passes that sum the rows' expected hazards by group, when the joint columns' path is Gaussian.

With r_ij as in `model/passes/expectations.py`, but without the group's own part, a group needs the
sums of r and of r x in each interval. Its own part is a *factor* (G, J) on the r of its rows.
"""

from collections.abc import Callable
from typing import NamedTuple

from pslib_jax.model.passes.expectations import Marginals, expected_tile
from pslib_jax.model.risk import RiskSets, in_use
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import (
    Array,
    Index,
    add_at,
    add_by_segment,
    namespace,
    stack_over,
    sum_where,
)


class GroupedRows(NamedTuple):
    """The time survived, or the spans."""

    sets: RiskSets  # with the changing and the constant columns only
    groups: Array  # (tiles, T)


class GroupedData(NamedTuple):
    """A study, with its indexed column kept apart."""

    joint: SurvivalData  # with the changing and the constant columns only
    groups: tuple[Array, ...]  # of each of `parts`
    events: Array  # (G, J), those at exact times

    @property
    def parts(self) -> tuple[GroupedRows, ...]:
        """The time survived, and the spans if there are any."""
        survived, spans = self.joint.survived, self.joint.spans
        every = (survived,) if spans is None else (survived, spans.sets)
        return tuple(map(GroupedRows, every, self.groups))

    @property
    def frailty_groups(self) -> tuple[Array, ...]:
        """For each of `parts`, the frailty (tiles, T) that each row shares."""
        assert self.joint.groups is not None
        of_rows, spans = self.joint.groups.of_rows, self.joint.spans
        return (of_rows,) if spans is None else (of_rows, spans.groups)


class GroupedTile(NamedTuple):
    active: slice
    groups: Array  # (T,)
    columns: Array  # (P, T)
    rates: Array  # (active, T)


def grouped(data: SurvivalData) -> GroupedData:
    """Data that have one indexed column."""
    changing, constant, indexed = (kind.shape[1] for kind in data.survived.rows.columns)
    if indexed != 1:
        raise ValueError("This prior is for many strata, and these data have none.")
    width, groups = changing + constant, []

    def without_indexed(sets: RiskSets) -> RiskSets:
        columns = sets.rows.columns
        groups.append(columns.indexed[:, 0])
        rows = sets.rows._replace(columns=columns._replace(indexed=columns.indexed[:, :0]))
        return sets._replace(rows=rows, event_sums=sets.event_sums[:, :width])

    joint = data._replace(survived=without_indexed(data.survived))
    if data.spans is not None:
        joint = joint._replace(spans=data.spans._replace(sets=without_indexed(data.spans.sets)))
    return GroupedData(joint, tuple(groups), data.survived.event_sums[:, width:].T)


def tiles_under(
    rows: GroupedRows, marginals: Marginals, factors: Array | None, weights: Array | None
) -> Callable[[Index], GroupedTile]:
    """From a tile's index to its r, times any factors (G, J) and any weights (tiles, T)."""
    xp, at = namespace(marginals), expected_tile(rows.sets, marginals)

    def of_index(index: Index) -> GroupedTile:
        tile, groups = at(index), rows.groups[index]
        rates = tile.rates.astype(marginals.mean.dtype, copy=False)
        if factors is not None:
            rates = rates * factors[groups, tile.active].T
        if weights is not None:
            rates = rates * weights[index][None]
        columns = xp.concatenate([tile.columns.changing, tile.columns.constant])
        return GroupedTile(tile.active, groups, columns.astype(rates.dtype, copy=False), rates)

    return of_index


def expected_hazards(rows: GroupedRows, marginals: Marginals, factors: Array) -> Array:
    """(tiles, T): each row's cumulative hazard."""
    at, tiles = tiles_under(rows, marginals, factors, None), len(rows.groups)
    return stack_over(lambda it: at(it).rates.sum(axis=0), namespace(marginals).arange(tiles))


def sums_by(
    segments: Array,
    count: int,
    rows: GroupedRows,
    marginals: Marginals,
    factors: Array | None,
    weights: Array | None,
) -> Array:
    """(count, J, 1 + P): the sums of r and of r x over the rows that share a segment (tiles, T)."""
    xp, at = namespace(marginals), tiles_under(rows, marginals, factors, weights)

    def add(total: Array, index: Index) -> Array:
        active, _, columns, rates = at(index)
        with_ones = xp.concatenate([xp.ones_like(columns[:1]), columns])
        terms = xp.einsum("jt,pt->tjp", rates, with_ones)
        return add_by_segment(total, segments[index], terms, active)

    intervals, width = marginals.mean.shape
    zeros = xp.zeros((count, intervals, 1 + width), marginals.mean.dtype)
    return sum_where(add, zeros, in_use(rows.sets))


def products(
    rows: GroupedRows, marginals: Marginals, factors: Array, weights: Array | None
) -> Array:
    """(J, P, P): the sums of r x x'."""
    at = tiles_under(rows, marginals, factors, weights)

    def add(total: Array, index: Index) -> Array:
        active, _, columns, rates = at(index)
        weighted = (rates[:, None] * columns[None]).reshape(-1, rates.shape[1])
        return add_at(total, active, (weighted @ columns.T).reshape(-1, *total.shape[1:]))

    return sum_where(add, namespace(marginals).zeros_like(marginals.cov), in_use(rows.sets))


def profile_products(
    rows: GroupedRows,
    marginals: Marginals,
    factors: Array,
    weights: Array | None,
    profiles: Array,
    others: Callable[[GroupedTile, Index], Array],
    total: Array,
) -> Array:
    """Add to `total` (G, R, X) each row's sum of r times the profiles (J, R), times its X numbers.

    `others` gives those (T, X), from the tile and its index.
    """
    at = tiles_under(rows, marginals, factors, None)

    def add(total: Array, index: Index) -> Array:
        tile = at(index)
        along = tile.rates.T @ profiles[tile.active]
        if weights is not None:
            along *= weights[index][:, None]
        return add_by_segment(total, tile.groups, along[:, :, None] * others(tile, index)[:, None])

    return total + sum_where(add, namespace(total).zeros_like(total), in_use(rows.sets))


def gradient_products(
    rows: GroupedRows, marginals: Marginals, factors: Array, weights: Array
) -> Array:
    """(J, P, J, P): the weighted sum of g g', for each row's gradient g of its hazard."""
    xp, at = namespace(marginals), tiles_under(rows, marginals, factors, None)

    def add(total: Array, index: Index) -> Array:
        active, _, columns, rates = at(index)
        gradients = (rates[:, None] * columns[None]).reshape(-1, rates.shape[1])
        outer, shape = (gradients * weights[index][None]) @ gradients.T, (len(rates), len(columns))
        return add_at(total, (active, slice(None), active), outer.reshape(*shape, *shape))

    zeros = xp.zeros(2 * marginals.mean.shape, marginals.mean.dtype)
    return sum_where(add, zeros, in_use(rows.sets))
