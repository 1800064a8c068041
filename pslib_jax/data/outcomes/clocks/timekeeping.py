"""From a table's times to their clock, with a note on what was assumed or a warning of doubt."""

from typing import Any

import numpy as np

from pslib_jax._errors import DataError, InferenceWarning, warn
from pslib_jax._options import ROUNDINGS, TableOptions
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import listing, show
from pslib_jax.data.outcomes.clocks.censoring import with_censoring
from pslib_jax.data.outcomes.clocks.clock import Clock
from pslib_jax.data.outcomes.clocks.heaps import find_heaps
from pslib_jax.data.outcomes.clocks.life_table import (
    Recorded,
    event_counts,
    life_table,
    number_at_risk,
)
from pslib_jax.data.outcomes.clocks.rounding import Verdict, judge_rounding
from pslib_jax.data.outcomes.clocks.ticks import Grid, find_grid, grid_of
from pslib_jax.data.outcomes.clocks.wording import (
    describe_clock,
    describe_steps,
    doubt_heaps,
    doubt_rounding,
)
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.outcomes.tallies import tally
from pslib_jax.data.outcomes.times import given_times

_HEAVY = 0.02  # a hazard per tick below this moves a log hazard ratio by about 1% or less
_FEW_TIES = 10  # with fewer events that repeat a time, times are exact


def learn_clock(
    options: TableOptions,
    rows: Recorded,
    table: Table,
    positions: np.ndarray,
    roles: Roles,
    exact: bool,
) -> tuple[Clock, list[str]]:
    """The clock of `rows`, which lie at `positions` in the table, and notes on what was assumed.

    If `exact`, coarse times that the options do not state get a warning and no clock.
    """
    tick, rounding = stated_tick(options, roles), options.rounding
    if tick == 0:
        return Clock(), []
    if tick is not None:
        grid = _stated_grid(tick, rows, table, positions, roles)
    elif rounding != "auto":
        grid = _grid_for_rounding(rounding, rows, roles)
    else:
        grid = grid_that_matters(rows)
    heaps = None if roles.lower_col else find_heaps(rows, grid)
    if heaps and tick is None:
        doubt_heaps(heaps, grid, roles)
    if not grid.tick:
        return Clock(), []
    if exact and tick is None and rounding == "auto":
        warn(
            f"{describe_steps(grid, roles)}, with so many ties that taking them as exact, as "
            "method='pslib' does, pulls effects towards 0. Use the default method, or "
            "resolution=0 to accept this.",
            InferenceWarning,
        )
        return Clock(), []
    counts = life_table(rows, grid)
    if rounding != "auto":
        verdict = Verdict(rounding)
    elif heaps and grid.early:  # the first of uneven visits, and no stand-in for 0
        verdict = Verdict("up")
    else:
        verdict = judge_rounding(counts, grid)
    clock = with_censoring(Clock(grid, verdict.rounding), rows, counts)
    if verdict.rival is not None:
        doubt_rounding(clock, verdict, roles)
    note = describe_clock(clock, counts, roles)
    if rounding == "auto":
        note += " If they were rounded in another way, say so with rounding."
    if tick is None and rounding == "auto":
        note += " For exact times, give resolution=0."
    return clock, [note]


def stated_tick(options: TableOptions, roles: Roles) -> float | None:
    """The tick that the options give: 0 for exact times, and None if it is to be found."""
    resolution: Any = options.resolution
    if not isinstance(options.rounding, str) or options.rounding not in ROUNDINGS:
        raise DataError(
            f"rounding must be one of {listing(ROUNDINGS)}, not {show(options.rounding)}."
        )
    if isinstance(resolution, str) and resolution == "auto":
        return None
    try:
        (tick,) = given_times(resolution, roles.time_unit)
    except ValueError:
        raise DataError(
            'resolution must be "auto", 0 for exact times, or the width of the clock\'s tick in '
            f"the unit of the times, not {show(resolution)}."
        ) from None
    if tick == 0 and options.rounding != "auto":
        raise DataError(
            f"resolution=0 says that the times are exact, and rounding={show(options.rounding)} "
            "that they are not. Leave out one of the two."
        )
    return float(tick)


def widest_grid(rows: Recorded) -> Grid:
    """The grid of the events' times, however fine."""
    times, counts = event_counts(rows)
    if (times > 0).sum() < 3:  # too few to show a grid without the censored times
        times, totals = tally(rows.exit, rows.weights)
        counts = np.diff(totals, prepend=0)
    return find_grid(times, counts)


def grid_that_matters(rows: Recorded) -> Grid:
    """The grid, if the hazard per tick at the average event is high. Otherwise one of no tick."""
    times, counts = event_counts(rows)
    unit = min(1.0, rows.weights.min())
    tied, enough = counts > 1.5 * unit, _HEAVY * counts.sum()
    ties = counts[tied]
    if (ties - unit).sum() < _FEW_TIES * unit or ties.sum() < enough:
        return Grid()
    at_risk = number_at_risk(rows, times[tied])
    hazards = (ties - unit) / (np.maximum(at_risk, ties) - unit)  # that another shares the time
    if ties @ hazards < enough or not (grid := widest_grid(rows)).tick:
        return Grid()
    # Weights and repeated rows tie fine times too, but leave the ticks between them empty.
    gaps = np.gradient(times)[tied] / grid.tick if len(times) > 1 else 1.0
    return grid if ties @ (hazards / np.maximum(gaps, 1)) >= enough else Grid()


def _stated_grid(
    tick: float, rows: Recorded, table: Table, positions: np.ndarray, roles: Roles
) -> Grid:
    grid = grid_of(tick, *event_counts(rows))
    if (strays := Clock(grid).strays(rows)).any():
        found = widest_grid(rows).tick
        raise DataError(
            f"resolution={show(tick)} says that event times are its multiples, but "
            f"{show(roles.duration_col)} has {listing(rows.exit[strays][:5])} in "
            f"{table.where(positions[strays])}. Correct those rows, or give "
            + (f"resolution={show(found)}, or " if found and found != tick else "")
            + "resolution=0 for exact times. If only some events have exact times, use lower_col."
        )
    return grid


def _grid_for_rounding(rounding: str, rows: Recorded, roles: Roles) -> Grid:
    grid = widest_grid(rows)
    if not grid.tick:
        raise DataError(
            f"rounding={show(rounding)} says that the times in {show(roles.duration_col)} were "
            "rounded, but the events lie on no grid. Leave out rounding if they are exact, or use "
            "lower_col if only some are."
        )
    return grid
