"""Survival data in general: events that are known only to a span, offsets and shared frailties.

A row's follow-up has up to two stretches. It *survives* from its entry to a time `lower`. If its
event is known only to lie in (lower, exit], that is its *span*. Each kind has its own risk sets.

An event at an exact time whose term is not linear in the log hazard is held among the spans, as an
*instant*: a stretch whose only exposure is 1, in the interval of the event.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from pslib_jax.model.curves.intervals import interval_of
from pslib_jax.model.excess import law_of_deaths
from pslib_jax.model.follow_up import OnlyCause, SpanLaw
from pslib_jax.model.predictor import Columns, ColumnSource
from pslib_jax.model.risk import RiskSets, Runs, Stretches, checked_arrays, tile_rows
from pslib_jax.smc.arrays import (
    Array,
    can_skip,
    known_true,
    namespace,
    needed,
    segment_sum,
    to_device,
)

_RUNS_FROM = 2**12  # rows; fewer keep their order
_RUNS_A_TILE, _LEAST_RUN = 4, 32


class Spans(NamedTuple):
    """The stretches of time that are each known to hold an event."""

    sets: RiskSets  # of one copy of each
    weights: Array  # (tiles, T)
    groups: Array  # (tiles, T)
    law: SpanLaw = OnlyCause()  # its arrays are (tiles, T)


class Groups(NamedTuple):
    """Those who share a frailty."""

    of_rows: Array  # (tiles, T)
    events: Array  # (G,), those at exact times


class SurvivalData(NamedTuple):
    """Survival data that may have censoring intervals, offsets or a frailty, as a pytree.

    Build it with `survival_data` or `prepare`. Its fields are not part of the interface.
    """

    survived: RiskSets  # the time known to be free of the event, and the events at exact times
    spans: Spans | None
    groups: Groups | None

    @property
    def num_intervals(self) -> int:
        """The number of intervals."""
        return self.survived.num_intervals

    @property
    def num_coefficients(self) -> int:
        """The number of coefficients, which is that of the columns of a path."""
        return self.survived.num_coefficients

    @property
    def num_leading(self) -> int:
        """How many unknowns come before the path's: 1 for a frailty's variance, or else 0."""
        return int(self.groups is not None)


Data = RiskSets | SurvivalData
"""Either kind of data."""


def as_survival_data(data: Data) -> SurvivalData:
    """Risk sets are the plainest case: every event is at a known time, and there is no frailty."""
    if isinstance(data, RiskSets):
        return SurvivalData(data, None, None)
    if not isinstance(data, SurvivalData):
        raise TypeError(
            "data must come from risk_sets, survival_data or prepare(...).data, not be a "
            f"{type(data).__name__}"
        )
    return data


def as_risk_sets(data: Data) -> RiskSets:
    """The data for a method that visits one interval at a time, and lets every column change."""
    sets, spans, groups = as_survival_data(data)
    if spans is not None and not isinstance(spans.law, OnlyCause):
        raise TypeError(
            "The filters cannot fit an excess hazard (data with expected rates). Use "
            'log_likelihood, gaussian_evidence or dense_smoother (method="dense" in replicate).'
        )
    if groups is not None or spans is not None:
        cause = "A frailty" if groups is not None else "An event that is known only to a span"
        raise TypeError(
            f"{cause} ties the intervals together, and this function visits them one at a time. "
            'Use log_likelihood, gaussian_evidence or dense_smoother (method="dense" in replicate).'
        )
    _, constant, indexed = columns = sets.rows.columns
    if not constant.size + indexed.size:
        return sets
    matrix = columns.as_matrix(sets.num_coefficients)
    return _with_columns(sets, Columns(matrix, constant[..., :0, :], indexed[..., :0, :]))


def letting_all_change(data: SurvivalData) -> SurvivalData:
    """The data with their constant columns among the changing ones.

    A constant column is a shortcut for a coefficient that the prior holds constant. This undoes it,
    for a path or a random walk that may not.
    """

    def merged(sets: RiskSets) -> RiskSets:
        changing, constant, indexed = sets.rows.columns
        if not constant.size:
            return sets
        both = namespace(changing).concatenate([changing, constant], axis=-2)
        return _with_columns(sets, Columns(both, constant[..., :0, :], indexed))

    spans = data.spans and data.spans._replace(sets=merged(data.spans.sets))
    return SurvivalData(merged(data.survived), spans, data.groups)


def _with_columns(sets: RiskSets, columns: Columns) -> RiskSets:
    return sets._replace(rows=sets.rows._replace(columns=columns), products=None)


def survival_data(
    design: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    edges: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    expected: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    num_groups: int = 0,
    tile_size: int = 128,
) -> SurvivalData:
    """Like `risk_sets`, with interval censoring, an offset, a frailty or an excess hazard.

    Works under `jit`, `vmap` and `grad`. Of the samplers, only `dense_smoother` takes censoring
    intervals, a frailty or an excess hazard.

    Args:
        design: (rows, coefficients) the covariates. Include a column of ones for the baseline
            hazard.
        time: (rows,) the time at which each row ends. Follow-up past the last edge counts in the
            last interval.
        event: (rows,) 1 or True where the row ends in an event.
        edges: (intervals + 1,) the ends of the intervals, in rising order.
        lower: (rows,) for interval censoring: an event with `lower < time` lies somewhere in
            `(lower, time]`.
        entry: (rows,) the time at which each row begins. Default: the first edge.
        weights: (rows,) how many times each row counts. Default: once. Rows of weight 0 are never
            visited.
        offset: (rows,) a known part of the log hazard.
        expected: (rows,) the general population's death rate at `time`, 0 or more. The path is then
            that of the excess hazard, and the likelihood leaves out the factor for surviving the
            population's hazard, which has no unknown in it. Only the rates of rows with an event
            are read.
        groups: (rows,) each row's group, numbered from 0. A group's hazards share a gamma frailty
            of mean 1.
        num_groups: how many groups there are. Static under `jit`.
        tile_size: how many rows are evaluated at once. A GPU wants thousands. Static under `jit`.

    Returns:
        The `SurvivalData`, a pytree to pass as `data`.

    Raises:
        ValueError: if `groups` is given without `num_groups`.

    Examples:
        >>> centre = jnp.arange(100) // 10
        >>> rows = model.survival_data(design, time, event, edges, groups=centre, num_groups=10)
        >>> print(f"{model.log_likelihood(rows, path, frailty_variance=0.5):.1f}")
        -125.9
    """
    if groups is not None and num_groups < 1:
        raise ValueError("groups needs num_groups, the number of groups")
    optional = {"lower": lower, "entry": entry, "weights": weights, "offset": offset}
    matrix, ends, given = checked_arrays(
        design, edges, time=time, event=event, groups=groups, expected=expected, **optional
    )
    if groups is not None:
        given |= _checked_groups(given["groups"], given["weights"], num_groups)
    if expected is not None:
        given |= _checked_rates(given["expected"], given["event"], given["weights"])
    columns = Columns.from_design(matrix)
    return to_device(arrange(columns, matrix.shape[1], ends, num_groups, tile_size, **given))


def _checked_groups(groups: Array, weights: Array, count: int) -> dict[str, Array]:
    """Compiled code cannot raise, so there a row outside the groups makes every result NaN."""
    xp = namespace(groups)
    is_outside = ((groups < 0) | (groups >= count)) & (weights != 0)
    if known_true(is_outside.any()):
        raise ValueError(f"groups must lie between 0 and num_groups - 1 = {count - 1}")
    return {"groups": groups.clip(0, count - 1), "weights": xp.where(is_outside, xp.nan, weights)}


def _checked_rates(rates: Array, event: Array, weights: Array) -> dict[str, Array]:
    """As with the groups, in compiled code a wrong rate makes every result NaN."""
    xp = namespace(rates)
    rates = xp.where(event * weights != 0, rates, 0)
    is_wrong = ~xp.isfinite(rates) | (rates < 0)
    if known_true(is_wrong.any()):
        raise ValueError("expected must be finite, and 0 or more, in every row with an event")
    return {"expected": rates, "weights": xp.where(is_wrong, xp.nan, weights)}


def _with_instants(spans: Stretches, edges: Array) -> Stretches:
    """Each stretch of no length as its whole interval, weighted so that its exposure is 1."""
    xp, is_instant, interval = (
        namespace(spans),
        spans.entry == spans.exit,
        interval_of(spans.exit, edges),
    )
    start, stop = edges[interval], edges[interval + 1]
    return spans._replace(
        entry=xp.where(is_instant, start, spans.entry),
        exit=xp.where(is_instant, stop, spans.exit),
        weights=spans.weights / xp.where(is_instant, stop - start, 1),
    )


def _runs(
    columns: ColumnSource, width: int, group: Array, num_groups: int, tile_size: int
) -> Runs | None:
    """Bring together the rows of a stratum, and within it those of a group, if they are many."""
    size, levels, count = len(group), None, 1
    num_strata = width - columns.num_dense
    if len(columns.indexed) and num_strata * _LEAST_RUN <= size:
        levels, count = columns.indexed[0], num_strata
    if num_groups > 1 and num_groups * _LEAST_RUN <= size:
        levels = group if levels is None else levels * num_groups + group
        count *= num_groups
    if levels is None or size < _RUNS_FROM:
        return None
    return Runs(levels, tile_size * -(-count // _RUNS_A_TILE))


def arrange(
    columns: ColumnSource,
    width: int,
    edges: Array,
    num_groups: int,
    tile_size: int,
    *,
    time: Array,
    event: Array,
    entry: Array,
    weights: Array,
    lower: Array | None = None,
    offset: Array | None = None,
    expected: Array | None = None,
    groups: Array | None = None,
) -> SurvivalData:
    """`survival_data` of checked arrays, left on the host if they came from there."""
    xp = namespace(columns, edges)
    events = weights * event.astype(weights.dtype)
    survived_to = time if lower is None else xp.where(events > 0, xp.clip(lower, entry, time), time)
    in_span = survived_to < time
    if expected is not None:
        in_span |= (events > 0) & (expected > 0)
    at_exit, in_spans = xp.where(in_span, 0, events), xp.where(in_span, events, 0)
    group = xp.zeros(len(time), np.int32) if groups is None else groups.astype(np.int32)

    stretches = Stretches(entry, survived_to, at_exit, weights, offset)
    runs = _runs(columns, width, group, num_groups if groups is not None else 1, tile_size)
    survived, tiled = tile_rows(
        columns, width, stretches, edges, tile_size, by_time=False, runs=runs
    )
    shared = None
    if groups is not None:
        shared = Groups(tiled(group), segment_sum(at_exit, group, num_groups))
    if (lower is None and expected is None) or can_skip(in_span):
        return SurvivalData(survived, None, shared)

    at = needed(in_span)
    stretches = Stretches(survived_to, time, in_spans, in_span.astype(weights.dtype), offset)
    stretches = jax.tree.map(lambda values: values[at], stretches)
    law = law_of_deaths(None if expected is None else expected[at], survived_to[at], time[at])
    if expected is not None:
        stretches = _with_instants(stretches, edges)
    # A tile of spans has so few intervals that a wider band would multiply them.
    runs = runs and Runs(runs.levels[at], tile_size)
    sets, tiled = tile_rows(
        columns.of_rows(at), width, stretches, edges, tile_size, by_time=False, runs=runs
    )
    spans = Spans(sets, tiled(in_spans[at]), tiled(group[at]), jax.tree.map(tiled, law))
    return SurvivalData(survived, spans, shared)
