"""Times in whole years, months or weeks: an event recorded at t lies in the tick that ends at t."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pslib_jax._errors import DataError, InferenceWarning, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes import ticks
from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.outcomes.tallies import tally, weight_from
from pslib_jax.data.outcomes.times import given_times

_HEAVY = 0.02  # a hazard per tick below this moves a log hazard ratio by about 1% or less
_FEW_TIES = 10
_STRAY_ZEROS = 0.05  # events at 0, as a share of those in the first tick, that show no rounding


@dataclass(frozen=True)
class Clock:
    """How times were recorded."""

    tick: float = 0.0  # 0 for exact times
    rounded_down: bool = False
    slack: float = 0.0  # a time this near to a multiple of the tick stands for that multiple

    def nearest_ends(self, times: np.ndarray) -> np.ndarray:
        """For each time, the nearest at which a tick ends. Exact times stay as they are."""
        return ticks.multiples(np.round(times / self.tick), self.tick) if self.tick else times

    def strays(self, outcomes: Outcomes) -> np.ndarray:
        """Which rows have an event whose time is not on the grid."""
        return _timed(outcomes) & ticks.off_grid(outcomes.exit, self.tick, self.slack)

    def apply(self, outcomes: Outcomes) -> Outcomes:
        """The outcomes with each event as a span. Times off the grid stay where they are.

        Times that were rounded down all move one tick later, entries too, unless they are 0. So
        successive rows still meet, and the risk sets are those of Kaplan and Meier.
        """
        if not self.tick:
            return outcomes
        timed, shift = _timed(outcomes), int(self.rounded_down)
        exit = self._moved(outcomes.exit, shift)
        exit = np.where(timed & (exit == 0), self.tick, exit)
        entry = np.where(outcomes.entry > 0, self._moved(outcomes.entry, shift), 0.0)
        exit = np.where(exit > entry, exit, np.maximum(exit, outcomes.exit))
        entry = np.where(exit > entry, entry, outcomes.entry)
        before = self._moved(exit, -1, off_grid=exit - self.tick)
        lower = np.maximum(np.where(timed, before, self._moved(outcomes.lower, 0)), entry)
        lower = np.where(outcomes.event == 1, np.minimum(lower, exit), exit)
        return outcomes._replace(entry=entry, exit=exit, lower=lower)

    def _moved(self, times: np.ndarray, by: int, off_grid: np.ndarray | None = None) -> np.ndarray:
        moved = ticks.multiples(np.round(times / self.tick) + by, self.tick)
        stray = ticks.off_grid(times, self.tick, self.slack)
        return np.where(stray, times if off_grid is None else off_grid, moved)


def learn_clock(
    resolution: Any,
    rounding: str,
    outcomes: Outcomes,
    table: Table,
    rows: np.ndarray,
    roles: Roles,
    exact: bool,
) -> tuple[Clock, list[str]]:
    """The clock of the outcomes, which are `rows` of the table, and notes on what was assumed."""
    automatic = isinstance(resolution, str) and resolution == "auto"
    tick = 0.0 if automatic else _given(resolution, roles)
    if not automatic and not tick:
        return Clock(), []
    timed = _timed(outcomes)
    times, totals = tally(outcomes.exit[timed], outcomes.weights[timed])
    counts = np.diff(totals, prepend=0)
    if automatic:
        tick = _tick_that_matters(times, counts, outcomes)
    if not tick:
        return Clock(), []
    unit = f" {roles.time_unit}" if roles.time_unit else ""
    steps = f"The times in {show(roles.duration_col)} are in steps of {tick:.6g}{unit}"
    if automatic and exact:
        warn(
            f"{steps}, with so many ties that taking them as exact, as method='pslib' does, pulls "
            "effects towards 0. Use the default method, or resolution=0 to accept this.",
            InferenceWarning,
        )
        return Clock(), []
    allowed = ticks.slack(times, tick)
    at_zero, in_first = (counts[abs(times - at) <= allowed].sum() for at in (0, tick))
    clock = Clock(tick, bool(at_zero > _STRAY_ZEROS * in_first), allowed)
    if not automatic and (strays := clock.strays(outcomes)).any():
        found = _find(times, counts, outcomes)
        raise DataError(
            f"resolution={show(tick)} says that event times are its multiples, but "
            f"{show(roles.duration_col)} has {listing(outcomes.exit[strays][:5])} in "
            f"{table.where(rows[strays])}. Correct those rows, or give "
            + (f"resolution={show(found)}, or " if found and found != tick else "")
            + "resolution=0 for exact times."
        )
    if clock.rounded_down:
        note = (
            f"{steps}, and events at 0 show that they were rounded down: each was taken to end "
            "one step later, with its event somewhere in that step."
        )
    else:
        note = f"{steps}: each event was taken to lie somewhere in the step that ends at its time."
        if at_zero:
            note += f" The first step also holds the {counted(round(at_zero), 'event')} at 0."
    return clock, [note + " For exact times, give resolution=0." * automatic]


def _timed(outcomes: Outcomes) -> np.ndarray:
    """Which rows have an event with a time, not a span."""
    return np.asarray((outcomes.event == 1) & (outcomes.lower == outcomes.exit))


def _given(resolution: Any, roles: Roles) -> float:
    try:
        (tick,) = given_times(resolution, roles.time_unit)
    except ValueError:
        raise DataError(
            'resolution must be "auto", 0 for exact times, or the width of the clock\'s tick in '
            f"the unit of the times, not {show(resolution)}."
        ) from None
    return float(tick)


def _tick_that_matters(times: np.ndarray, counts: np.ndarray, outcomes: Outcomes) -> float:
    """The tick, if the hazard per tick at the average event is high. Otherwise 0."""
    unit = min(1.0, outcomes.weights.min())
    tied, enough = counts > 1.5 * unit, _HEAVY * counts.sum()
    at, ties = times[tied], counts[tied]
    if (ties - unit).sum() < _FEW_TIES * unit or ties.sum() < enough:
        return 0.0
    late = outcomes.entry > 0
    at_risk = weight_from(outcomes.exit, outcomes.weights, at)
    at_risk -= weight_from(outcomes.entry[late], outcomes.weights[late], at)
    hazards = (ties - unit) / (np.maximum(at_risk, ties) - unit)  # that another shares the time
    if ties @ hazards < enough or not (tick := _find(times, counts, outcomes)):
        return 0.0
    # Weights and repeated rows tie fine times too, but leave the ticks between them empty.
    gaps = np.gradient(times)[tied] / tick if len(times) > 1 else 1.0
    return tick if ties @ (hazards / np.maximum(gaps, 1)) >= enough else 0.0


def _find(times: np.ndarray, counts: np.ndarray, outcomes: Outcomes) -> float:
    if (times > 0).sum() < 3:  # too few to show a grid without the censored times
        times, totals = tally(outcomes.exit, outcomes.weights)
        counts = np.diff(totals, prepend=0)
    return ticks.find_tick(times, counts)
