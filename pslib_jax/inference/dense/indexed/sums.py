"""Passes that sum the rows' expected hazards by group, when the joint columns' path is Gaussian.

With r_ij as in `model/passes/expectations.py`, but without the group's own part, a group needs the
sums of r and of r x in each period, for each of its patterns. Its own part is a *factor* (U, J) on
the r of their rows.

The sums of r x are a gradient in the path. Where each interval is a period, they have an *entry*
for each of the X = P columns. Where all time is one period, they have one for each of the X free
entries of `model/passes/gradients.py`, so a constant column costs no more than one number.
"""

from collections.abc import Callable
from typing import NamedTuple

from pslib_jax.model.indexed_prior import GroupedPrior, Patterns
from pslib_jax.model.passes import gradients
from pslib_jax.model.passes.expectations import Marginals, expected_tile, interval_moments
from pslib_jax.model.passes.patterns import GroupDesign
from pslib_jax.model.predictor import Columns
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

    sets: RiskSets  # with the joint columns only
    patterns: Array  # (tiles, T)
    has_one_period: bool

    def row_factors(self, factors: Array | None, weights: Array | None) -> Array | None:
        """(tiles, T): the factors (U, 1) of a single period, times any weights."""
        if factors is None:
            return weights
        return factors[self.patterns, 0] if weights is None else factors[self.patterns, 0] * weights


class GroupedData(NamedTuple):
    """A study, with its last indexed column kept apart."""

    joint: SurvivalData  # with the other columns only
    of_rows: tuple[Array, ...]  # for each of `parts`, the pattern (tiles, T) of each row
    events: Array  # (U, J), those at exact times
    patterns: Patterns | None

    @property
    def has_one_period(self) -> bool:
        return self.patterns is not None

    @property
    def num_groups(self) -> int:
        return len(self.events if self.patterns is None else self.patterns.counts)

    @property
    def groups(self) -> tuple[Array, ...]:
        """For each of `parts`, the group (tiles, T) of each row."""
        if self.patterns is None:
            return self.of_rows
        return tuple(self.patterns.groups[own] for own in self.of_rows)

    def design(self, profiles: Array) -> GroupDesign:
        return GroupDesign(profiles, self.patterns)

    def entries(self, paths: Array) -> Array:
        """(J, X, K), of paths (intervals, P, K)."""
        if not self.has_one_period:
            return paths
        return gradients.free_entries(self.joint.survived, paths)[None]

    def in_path(self, by_entry: Array) -> Array:
        """Gradients (J x X, K) as (intervals, P, K)."""
        if self.has_one_period:
            return gradients.in_path(self.joint.survived, by_entry)
        return by_entry.reshape(self.joint.num_intervals, -1, by_entry.shape[1])

    @property
    def parts(self) -> tuple[GroupedRows, ...]:
        """The time survived, and the spans if there are any."""
        survived, spans = self.joint.survived, self.joint.spans
        every = (survived,) if spans is None else (survived, spans.sets)
        return tuple(
            GroupedRows(sets, own, self.has_one_period)
            for sets, own in zip(every, self.of_rows, strict=True)
        )

    @property
    def frailty_groups(self) -> tuple[Array, ...]:
        """For each of `parts`, the frailty (tiles, T) that each row shares."""
        assert self.joint.groups is not None
        of_rows, spans = self.joint.groups.of_rows, self.joint.spans
        return (of_rows,) if spans is None else (of_rows, spans.groups)


class GroupedTile(NamedTuple):
    active: slice
    patterns: Array  # (T,)
    kinds: Columns
    rates: Array  # (active, T)

    @property
    def columns(self) -> Array:
        """(P, T), beside strata: no joint column is indexed then."""
        dense = namespace(self.rates).concatenate([self.kinds.changing, self.kinds.constant])
        return dense.astype(self.rates.dtype, copy=False)


def grouped(data: SurvivalData, prior: GroupedPrior) -> GroupedData:
    """Data whose last indexed column belongs to the prior's groups."""
    changing, constant, indexed = (kind.shape[1] for kind in data.survived.rows.columns)
    if not indexed:
        raise ValueError("This prior is for many strata or groups, and these data have none.")
    patterns, width, of_rows = prior.groups.patterns, changing + constant, []
    if patterns is not None:
        width = data.num_coefficients - len(patterns.groups)
    if indexed > 1 if patterns is None else width != len(prior.joint.mean):
        raise ValueError("This prior is for other strata or groups than those of these data.")
    earlier = width - changing - constant  # the coefficients of the other indexed columns

    def without_indexed(sets: RiskSets) -> RiskSets:
        columns = sets.rows.columns
        of_rows.append((columns.indexed[:, -1] - earlier).clip(0, None))  # padding has a 0
        rows = sets.rows._replace(columns=columns._replace(indexed=columns.indexed[:, :-1]))
        return sets._replace(rows=rows, event_sums=sets.event_sums[:, :width])

    joint = data._replace(survived=without_indexed(data.survived))
    if data.spans is not None:
        joint = joint._replace(spans=data.spans._replace(sets=without_indexed(data.spans.sets)))
    events = data.survived.event_sums[:, width:].T
    if patterns is not None:
        events = events.sum(axis=1, keepdims=True)
    return GroupedData(joint, tuple(of_rows), events, patterns)


def tiles_under(
    rows: GroupedRows, marginals: Marginals, factors: Array | None, weights: Array | None
) -> Callable[[Index], GroupedTile]:
    """From a tile's index to its r, times any factors (U, J) and any weights (tiles, T)."""
    at = expected_tile(rows.sets, marginals)
    if rows.has_one_period:
        factors, weights = None, rows.row_factors(factors, weights)

    def of_index(index: Index) -> GroupedTile:
        tile, patterns = at(index), rows.patterns[index]
        rates = tile.rates.astype(marginals.mean.dtype, copy=False)
        if factors is not None:
            rates = rates * factors[patterns, tile.active].T
        if weights is not None:
            rates = rates * weights[index][None]
        return GroupedTile(tile.active, patterns, tile.columns, rates)

    return of_index


def expected_hazards(rows: GroupedRows, marginals: Marginals, factors: Array) -> Array:
    """(tiles, T): each row's cumulative hazard."""
    at, tiles = tiles_under(rows, marginals, factors, None), len(rows.patterns)
    return stack_over(lambda it: at(it).rates.sum(axis=0), namespace(marginals).arange(tiles))


def sums_by(
    segments: Array,
    count: int,
    rows: GroupedRows,
    marginals: Marginals,
    factors: Array | None,
    weights: Array | None,
) -> Array:
    """(count, J, 1 + X): the sums of r and of r x over the rows that share a segment (tiles, T)."""
    xp = namespace(marginals)
    if rows.has_one_period:
        own = rows.row_factors(factors, weights)
        total, gradient = gradients.group_hazards(rows.sets, marginals, segments, count, own)
        return xp.concatenate([total[:, None], gradient], axis=1)[:, None]
    at = tiles_under(rows, marginals, factors, weights)

    def add(total: Array, index: Index) -> Array:
        tile = at(index)
        active, columns, rates = tile.active, tile.columns, tile.rates
        with_ones = xp.concatenate([xp.ones_like(columns[:1]), columns])
        terms = xp.einsum("jt,pt->tjp", rates, with_ones)
        return add_by_segment(total, segments[index], terms, active)

    intervals, width = marginals.mean.shape
    zeros = xp.zeros((count, intervals, 1 + width), marginals.mean.dtype)
    return sum_where(add, zeros, in_use(rows.sets))


def products(
    rows: GroupedRows, marginals: Marginals, factors: Array, weights: Array | None
) -> Array:
    """(intervals, P, P): the sums of r x x'."""
    if rows.has_one_period:
        return interval_moments(rows.sets, marginals, rows.row_factors(factors, weights)).second
    at = tiles_under(rows, marginals, factors, weights)

    def add(total: Array, index: Index) -> Array:
        tile = at(index)
        active, columns, rates = tile.active, tile.columns, tile.rates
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
    """Add to `total` (U, R, N) each row's sum of r times the profiles (J, R), times its N numbers.

    `others` gives those (T, N), from the tile and its index.
    """
    at = tiles_under(rows, marginals, factors, None)

    def add(total: Array, index: Index) -> Array:
        tile = at(index)
        if rows.has_one_period:
            along = tile.rates.sum(axis=0)[:, None] * profiles
        else:
            along = tile.rates.T @ profiles[tile.active]
        if weights is not None:
            along *= weights[index][:, None]
        return add_by_segment(
            total, tile.patterns, along[:, :, None] * others(tile, index)[:, None]
        )

    return total + sum_where(add, namespace(total).zeros_like(total), in_use(rows.sets))


def gradient_products(
    rows: GroupedRows, marginals: Marginals, factors: Array, weights: Array
) -> Array:
    """(J, P, J, P): the weighted sum of g g', for each row's gradient g of its hazard."""
    xp, at = namespace(marginals), tiles_under(rows, marginals, factors, None)

    def add(total: Array, index: Index) -> Array:
        tile = at(index)
        active, columns, rates = tile.active, tile.columns, tile.rates
        by_row = (rates[:, None] * columns[None]).reshape(-1, rates.shape[1])
        outer, shape = (by_row * weights[index][None]) @ by_row.T, (len(rates), len(columns))
        return add_at(total, (active, slice(None), active), outer.reshape(*shape, *shape))

    zeros = xp.zeros(2 * marginals.mean.shape, marginals.mean.dtype)
    return sum_where(add, zeros, in_use(rows.sets))
