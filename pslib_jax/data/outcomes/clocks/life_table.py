"""Events and numbers at risk by recorded time, from which the clock is judged."""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pslib_jax.data.outcomes.clocks.ticks import Grid
from pslib_jax.data.outcomes.tallies import tally, weight_from

MOST_TICKS = 100_000  # a life table gathers all later ticks in its last
TINY = 1e-300  # stands in for 0 in a denominator or a logarithm


class Recorded(Protocol):
    """Rows with their times as the table gave them: `Outcomes`, or a `Study` with no clock."""

    @property
    def entry(self) -> np.ndarray: ...
    @property
    def exit(self) -> np.ndarray: ...
    @property
    def lower(self) -> np.ndarray: ...
    @property
    def event(self) -> np.ndarray: ...
    @property
    def weights(self) -> np.ndarray: ...
    @property
    def subject(self) -> np.ndarray: ...


class LifeTable(NamedTuple):
    """Weighted counts at each point k = 0, 1, 2, ... of a grid, up to the last exit."""

    at_risk: np.ndarray
    events: np.ndarray
    lost: np.ndarray  # censored there, with no row that goes on

    def hazards(self) -> np.ndarray:
        """The share of those at risk who have their event."""
        return np.asarray(self.events / np.maximum(self.at_risk, np.maximum(self.events, TINY)))

    def survival(self) -> np.ndarray:
        """Kaplan and Meier's estimate."""
        return np.cumprod(1 - self.hazards())

    def standard_error(self) -> np.ndarray:
        """Greenwood's, of `survival`."""
        survivors = self.at_risk - self.events
        steps = np.divide(self.hazards(), survivors, np.zeros(len(survivors)), where=survivors > 0)
        return np.asarray(self.survival() * np.sqrt(np.cumsum(steps)))


def life_table(rows: Recorded, grid: Grid) -> LifeTable:
    """The life table on `grid`. Times that are off it count at their nearest point."""
    late = rows.entry > 0
    exits, entries = (
        np.minimum(grid.locate(times), MOST_TICKS).astype(int)
        for times in (rows.exit, rows.entry[late])
    )
    size, on_grid = exits.max() + 1, ~grid.misses(rows.exit)
    leaving = np.bincount(exits, rows.weights)
    leaving -= np.bincount(entries, rows.weights[late], size)[:size]
    return LifeTable(
        at_risk=np.cumsum(leaving[::-1])[::-1],
        events=np.bincount(exits, rows.weights * (is_timed(rows) & on_grid)),
        lost=np.bincount(exits, rows.weights * (is_lost(rows) & on_grid)),
    )


def is_timed(rows: Recorded) -> np.ndarray:
    """Which rows have an event with a time, not a span."""
    return np.asarray((rows.event == 1) & (rows.lower == rows.exit))


def is_lost(rows: Recorded) -> np.ndarray:
    """Which rows are censored for good, and are not periods that a later row continues.

    Where no subject has two rows, they may still be periods without an identifier. Any row that
    starts at a row's exit is then taken to continue it.
    """
    censored, late = rows.event != 1, rows.entry > 0
    if not late.any():
        return np.asarray(censored)
    has_periods = len(pd.unique(rows.subject)) < len(rows.subject)
    subject = rows.subject if has_periods else np.zeros(len(late))
    starts = subject[late] + 1j * rows.entry[late]  # a pair as one number
    return np.asarray(censored & ~pd.Series(subject + 1j * rows.exit).isin(starts).to_numpy())


def event_counts(rows: Recorded) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times of the events that have one, and the weight of the events at each."""
    timed = is_timed(rows)
    times, totals = tally(rows.exit[timed], rows.weights[timed])
    return times, np.diff(totals, prepend=0)


def number_at_risk(rows: Recorded, times: np.ndarray) -> np.ndarray:
    """The weight of the rows at risk at each of `times`."""
    late = rows.entry > 0
    yet_to_enter = weight_from(rows.entry[late], rows.weights[late], times)
    return np.asarray(weight_from(rows.exit, rows.weights, times) - yet_to_enter)
