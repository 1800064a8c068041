"""Times in whole years, months or weeks: each stands for a tick, in which its event lies.

With a tick r, the time t stands for

    (t - r, t]              if it was rounded "up", or is the visit at which the event was found;
    (t - r / 2, t + r / 2]  if it was rounded to the "nearest";
    (t, t + r]              if it was rounded "down".

The first tick starts at 0. `timekeeping.py` finds the clock of a table.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pslib_jax.data.outcomes.clocks.life_table import Recorded, is_lost, is_timed
from pslib_jax.data.outcomes.clocks.ticks import Grid, multiples
from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.outcomes.times import ROUNDING

READINGS = ("down", "nearest", "up")
CENSORINGS = ("end", "middle", "visit")


class Times(NamedTuple):
    """Rows at risk over (entry, exit], with any event in (lower, exit]."""

    entry: np.ndarray
    lower: np.ndarray
    exit: np.ndarray


class Closing(NamedTuple):
    """Follow-up that stopped for everyone before its last tick was over."""

    place: int  # the index of that tick, on the grid
    time: float


@dataclass(frozen=True)
class Clock:
    """How times were recorded.

    Attributes:
        grid: the times that can be recorded.
        rounding: one of `READINGS`.
        censoring: one of `CENSORINGS`. A censored row is at risk to the "end" of its tick, as for
            Kaplan and Meier; to its "middle", as in an actuarial life table; or, if its time is
            off the grid, to the last "visit" before it, since a later event was not looked for.
        closing: where the last tick is cut short, if it is.
    """

    grid: Grid = Grid()
    rounding: str = "up"
    censoring: str = "end"
    closing: Closing | None = None

    @property
    def tick(self) -> float:
        """0 for exact times."""
        return self.grid.tick

    @property
    def first_tick(self) -> float:
        """The width of the tick of the grid's first point. The time 0, rounded up, has none."""
        return float(self.ends(np.zeros(1))[0])

    def ends(self, index: np.ndarray) -> np.ndarray:
        """When the tick of each of these points of the grid ends. That before the first is at 0."""
        ends = np.where(index < 0, 0.0, multiples(index + self._first_end, self.tick))
        return np.where((index == 0) & (ends == 0), self.grid.early, ends)

    def nearest_ends(self, times: np.ndarray) -> np.ndarray:
        """For each time, the nearest at which a tick ends. Exact times stay as they are."""
        if not self.tick:
            return times
        earlier, later = self.ends_around(times)
        return np.where(times - earlier < later - times, earlier, later)

    def ends_around(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last end of a tick at or before each time, and the first after it."""
        before = self._last_ended(times)
        return self.ends(before), self.ends(before + 1)

    def strays(self, rows: Recorded) -> np.ndarray:
        """Which rows have an event whose time is not on the grid."""
        return is_timed(rows) & self.grid.misses(rows.exit)

    def apply(self, outcomes: Outcomes) -> Outcomes:
        """The outcomes as `read` gives their times."""
        return outcomes._replace(**self.read(outcomes)._asdict())

    def read(self, rows: Recorded) -> Times:
        """The rows' times, with each event as a span. An event off the grid ends at its time.

        Exits move to the ends of their ticks, and so do entries unless they are 0. Successive rows
        therefore still meet, and nobody is at risk in a tick that they entered part way.
        """
        if not self.tick:
            return Times(rows.entry, rows.lower, rows.exit)
        timed, stray = is_timed(rows), self.grid.misses(rows.exit)
        index = self.grid.locate(rows.exit)
        at_zero = timed & (rows.exit == 0)
        if not self.first_tick:
            index = np.where(at_zero, 1.0, index)  # they join the next tick
        stray &= ~at_zero
        start = np.where(stray, rows.exit - self.tick, self.ends(index - 1))
        exit = np.where(stray, rows.exit, self.ends(index))

        entry, late = np.zeros(len(exit)), rows.entry > 0
        entry[late] = self._moved_to_end(rows.entry[late])
        # A row that this leaves with no time at risk gets its recorded exit, and then entry, back.
        exit = np.where(exit > entry, exit, np.maximum(exit, rows.exit))
        entry = np.where(exit > entry, entry, rows.entry)

        # Censored rows leave as `censoring` and `closing` say.
        if self.censoring == "middle":
            exit = np.where(is_lost(rows) & ~stray, (start + exit) / 2, exit)
        elif self.censoring == "visit":
            exit = np.where(is_lost(rows) & stray, self.ends(self._last_ended(exit)), exit)
        if self.closing is not None:
            # A new row can have its event in a tick that the fit's follow-up never entered.
            can_close = (rows.event != 1) | (timed & (self.closing.time > start))
            closes = can_close & ~stray & (index == self.closing.place)
            exit = np.where(closes, self.closing.time, exit)
        exit = np.maximum(exit, entry)

        spans = (rows.event == 1) & ~timed
        start[spans] = self._lower_ends(rows.lower[spans])
        lower = np.maximum(start, entry)
        return Times(entry, np.where(rows.event == 1, np.minimum(lower, exit), exit), exit)

    @property
    def _first_end(self) -> float:
        """In ticks, when the tick of the grid's first point ends.

        Times that were rounded down start at 0, so an origin is a constant that was added later.
        """
        origin = self.grid.origin / self.tick
        return {"up": origin, "nearest": origin + 0.5, "down": 1.0}[self.rounding]

    def _last_ended(self, times: np.ndarray) -> np.ndarray:
        """The index of the last tick that has ended by each time, or -1."""
        index = np.maximum(np.round(times / self.tick - self._first_end), -1)
        return np.asarray(index - (self.ends(index) > times * (1 + ROUNDING)))

    def _moved_to_end(self, times: np.ndarray) -> np.ndarray:
        return np.where(self.grid.misses(times), times, self.ends(self.grid.locate(times)))

    def _lower_ends(self, times: np.ndarray) -> np.ndarray:
        """Lower ends that the table gave, less the error in their decimals."""
        index = self.grid.locate(times)
        exact = multiples(index + self.grid.origin / self.tick, self.tick)
        return np.where(np.abs(times - exact) <= self.grid.slack, exact, times)
