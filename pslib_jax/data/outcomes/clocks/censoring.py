"""How much of their last tick censored rows were at risk, and where follow-up stopped."""

from dataclasses import replace

import numpy as np

from pslib_jax.data.outcomes.clocks.clock import Clock, Closing
from pslib_jax.data.outcomes.clocks.life_table import MOST_TICKS, TINY, LifeTable, Recorded, is_lost

_BETWEEN_VISITS = 0.05  # the share of the censored times that are off the grid, if it is of visits
_VISIBLE_BIAS = 0.02  # in the hazard, as a share of it
_TICKS_BEFORE = 3  # those with which the last is compared
_MISSED_EVENTS = 5.0  # so many must be due in the last tick to show that it was cut short


def with_censoring(clock: Clock, rows: Recorded, table: LifeTable) -> Clock:
    """The clock, whose rounding is settled, with its `censoring` and `closing`."""
    clock = replace(clock, censoring=_censoring(clock, rows, table))
    return replace(clock, closing=_closing(clock, table))


def _censoring(clock: Clock, rows: Recorded, table: LifeTable) -> str:
    """How long censored rows were at risk: one of `CENSORINGS`."""
    if clock.rounding == "up":
        lost = rows.weights * is_lost(rows)
        between = lost @ clock.grid.misses(rows.exit)
        return "visit" if between > _BETWEEN_VISITS * lost.sum() else "end"
    # To keep the lost to the end of their tick lowers its hazard by half their share.
    events, lost, at_risk = table.events[:-1], table.lost[:-1], table.at_risk[:-1]
    bias = events @ (lost / np.maximum(at_risk, TINY)) / 2
    return "middle" if bias > _VISIBLE_BIAS * events.sum() else "end"


def _closing(clock: Clock, table: LifeTable) -> Closing | None:
    """The end of follow-up, if the last tick must be read differently from the others.

    Those who are followed for just 5 years are recorded at 5 however times are rounded. They were
    not at risk in the rest of the tick that 5 stands for, which shows as too few events there.
    The last tick was followed for the same share as any other, in full, or up to its recorded
    time. The share that best explains its events is taken, given the hazard just before.
    """
    last = len(table.events) - 1
    if clock.rounding == "up" or not 1 < last < MOST_TICKS or not table.lost[last]:
        return None
    before = slice(max(last - _TICKS_BEFORE, 1), last)
    exposure = np.sum(table.at_risk[before] - (table.lost[before] + table.events[before]) / 2)
    hazard_per_tick = table.events[before].sum() / max(exposure, TINY)

    as_any_other, in_full = (0.5 if clock.censoring == "middle" else 1.0), 1.0
    to_recorded_time = 0.0 if np.isclose(clock.first_tick / clock.tick, 1) else 0.5
    shares = np.array([as_any_other, in_full, to_recorded_time])
    expected = -table.at_risk[last] * np.expm1(-hazard_per_tick * shares)
    if expected.max() < _MISSED_EVENTS:
        return None
    log_likelihoods = table.events[last] * np.log(expected + TINY) - expected  # Poisson's
    share = shares[np.argmax(log_likelihoods)]
    if share == as_any_other == in_full:
        return None
    start, end = clock.ends(np.array([last - 1, last]))
    return Closing(last, float(start + share * (end - start)))
