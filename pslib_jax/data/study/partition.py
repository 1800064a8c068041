"""Partitions of time into intervals (a, b]. Time 0 belongs to the first."""

import datetime
import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.data.blocks import in_blocks
from pslib_jax.data.limits import check_intervals
from pslib_jax.data.messages import listing, show
from pslib_jax.data.outcomes.tallies import spread, tally
from pslib_jax.data.outcomes.times import ROUNDING
from pslib_jax.data.study.refinement import refine
from pslib_jax.data.study.study import Study

_MOST_DEFAULT_INTERVALS = 30
_NEAR_ZERO = 1e-14  # as a fraction of the last exit: what subtracting equal times can leave


@dataclass(frozen=True)
class EqualEvents:
    """A value of `breakpoints` that gives each interval the same number of events.

    The cuts are at event times. A shorter remainder joins the last interval. Tied events are never
    parted, so ties can give fewer intervals.

    Args:
        events_per_interval: the number of events in each interval, counted with their weights.

    Examples:
        >>> ps.fit(table, "time", "event", breakpoints=ps.EqualEvents(100)).edges.round(1).tolist()
        [0.0, 1.5, 8.0]
    """

    events_per_interval: float

    def __post_init__(self) -> None:
        if not _is_positive(self.events_per_interval):
            raise DataError(
                "EqualEvents needs a positive number of events per interval, as in "
                f"EqualEvents(30), not {show(self.events_per_interval)}."
            )


@dataclass(frozen=True)
class EqualWidth:
    """A value of `breakpoints` that gives intervals of equal length.

    Give one of the two arguments. If everyone enters late, as when time is age, follow-up starts at
    the first entry, and the first interval also reaches back over the unobserved time before it.

    Args:
        num_intervals: cut the follow-up into this many equal parts.
        width: cut at every multiple of this number or timedelta. It must be given by keyword.

    Examples:
        >>> ps.fit(table, "time", "event", breakpoints=ps.EqualWidth(width=2)).edges.tolist()
        [0.0, 2.0, 4.0, 6.0, 8.0]
    """

    num_intervals: int | None = None
    width: float | datetime.timedelta | np.timedelta64 | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        count, width = self.num_intervals, self.width
        if (count is None) == (width is None):
            raise DataError("Give one of EqualWidth(num_intervals) and EqualWidth(width=...).")
        if count is not None:
            if not (isinstance(count, Integral) and _is_positive(count)):
                raise DataError(
                    f"EqualWidth needs a whole number of intervals, at least 1, not {show(count)}. "
                    "For intervals of a given length, write EqualWidth(width=...)."
                )
            check_intervals(count)
        elif isinstance(width, datetime.timedelta | np.timedelta64):
            if not np.timedelta64(width) > np.timedelta64(0, "s"):
                raise DataError(f"EqualWidth needs a positive width, not {show(width)}.")
        elif not _is_positive(width):
            raise DataError(f"EqualWidth needs a positive, finite width, not {show(width)}.")


@dataclass(frozen=True)
class AtEvents:
    """A value of `breakpoints` that cuts follow-up at every distinct event time.

    Examples:
        >>> few = table[:30]
        >>> problem = ps.prepare(few, "time", "event", formula="arm", breakpoints=ps.AtEvents())
        >>> int(few.event.sum()), len(problem.edges) - 1  # one more interval runs to the end
        (21, 22)
    """


def resolve_edges(breakpoints: Any, study: Study) -> np.ndarray:
    """The J + 1 strictly increasing ends of the intervals, from 0 to the last exit.

    `breakpoints` is one of the classes above, a sequence of interior cut points, or None for
    about sqrt(events) intervals of equal events, 30 at most, which are then refined. If cut points
    lie past the last exit, they are kept, and a last interval as wide as the one before it follows.
    """
    last = float(study.exit.max())
    if not last > 0:
        raise DataError("Every time is 0, so there is no time to divide into intervals.")
    counted = study.event & (study.weights > 0)
    if breakpoints is None or isinstance(breakpoints, EqualEvents):
        times, totals = spread(study.lower[counted], study.exit[counted], study.weights[counted])
        cuts = _on_grid(_equal_events(breakpoints, times, totals), study)
        if breakpoints is None and len(times):
            cuts = refine(cuts, times, totals, study)
    elif isinstance(breakpoints, AtEvents):
        cuts = _on_grid(tally(study.exit[counted], study.weights[counted])[0], study)
    elif isinstance(breakpoints, EqualWidth):
        cuts = _equal_width(breakpoints, study, last)
    else:
        return _given(breakpoints, study, last)
    cuts = cuts[(cuts > last * _NEAR_ZERO) & (cuts < last * (1 - ROUNDING))]
    check_intervals(len(cuts) + 1)
    return np.concatenate([[0.0], cuts, [last]])


def snap(times: Any, edges: Any) -> np.ndarray:
    """`times`, with those within rounding of an edge set exactly to it."""
    times, edges = np.asarray(times, dtype=np.float64), np.asarray(edges, dtype=np.float64)
    middles, snapped = edges[:-1] + np.diff(edges) / 2, times.flatten()

    def move(block: slice) -> None:
        part = snapped[block]
        nearest = edges[np.searchsorted(middles, part)]
        np.copyto(part, nearest, where=np.abs(part - nearest) <= ROUNDING * nearest)

    in_blocks(move, len(snapped), width=4)
    return snapped.reshape(times.shape)


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def _on_grid(cuts: np.ndarray, study: Study) -> np.ndarray:
    return np.unique(study.schema.clock.nearest_ends(cuts))


def _equal_events(rule: EqualEvents | None, times: np.ndarray, totals: np.ndarray) -> np.ndarray:
    if len(times) == 0:
        return times
    slack = 1 + 1e-9  # sums of fractional weights differ by rounding with their order
    if rule is None:
        count = min(max(round(math.sqrt(totals[-1] * slack)), 1), _MOST_DEFAULT_INTERVALS)
        size = totals[-1] / count
    else:
        size = float(rule.events_per_interval)
    full = np.floor(totals * slack / size)
    # No cut follows the last full interval, nor the last event.
    completes = np.diff(np.minimum(full, max(full[-1] - 1, 0)), prepend=0) > 0
    return times[:-1][completes[:-1]]


def _equal_width(rule: EqualWidth, study: Study, last: float) -> np.ndarray:
    first = float(study.entry.min())
    if rule.num_intervals is not None:
        cuts = np.linspace(first, last, rule.num_intervals + 1)[1:-1]
    else:
        width = study.schema.times(rule.width)[0]
        check_intervals(np.ceil((last - first) / width * (1 - ROUNDING)))
        cuts = width * np.arange(np.floor(first / width), np.ceil(last / width))
    cuts = cuts[cuts > first * (1 + ROUNDING)]
    return cuts[np.diff(cuts, prepend=0) > ROUNDING * cuts]


def _given(breakpoints: Any, study: Study, last: float) -> np.ndarray:
    if isinstance(breakpoints, str | bytes | dict | set) or not np.iterable(breakpoints):
        raise DataError(
            "breakpoints must be a list of cut points, EqualEvents(events_per_interval), "
            f"EqualWidth(num_intervals) or AtEvents(), not {show(breakpoints)}."
        )
    if not hasattr(breakpoints, "__len__"):
        breakpoints = list(breakpoints)
    check_intervals(len(breakpoints) + 1)
    try:
        cuts = study.schema.times(breakpoints)
    except DataError as error:
        raise DataError(f"The breakpoints cannot be used as cut points. {error}") from None
    if (cuts == 0).any():
        raise DataError(
            "breakpoints are the interior cut points and must be positive: leave out 0."
        )
    if (unsorted := np.diff(cuts) <= ROUNDING * cuts[1:]).any():
        at = int(np.argmax(unsorted))
        raise DataError(
            f"breakpoints must be strictly increasing, but have {listing(cuts[at : at + 2])} in "
            "that order. Sort the cut points and remove repeats."
        )
    edges = np.concatenate([[0.0], cuts])
    if edges[-1] < last * (1 - ROUNDING):
        return np.append(edges, last)
    if edges[-1] <= last * (1 + ROUNDING):
        return np.append(edges[:-1], last)
    return np.append(edges, 2 * edges[-1] - edges[-2])
