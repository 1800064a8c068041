"""What a fit says about its clock: a note on how times were read, and warnings of doubt."""

import numpy as np

from pslib_jax._errors import warn
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes.clocks.clock import Clock
from pslib_jax.data.outcomes.clocks.heaps import Heaps
from pslib_jax.data.outcomes.clocks.life_table import LifeTable
from pslib_jax.data.outcomes.clocks.rounding import Verdict
from pslib_jax.data.outcomes.clocks.ticks import Grid
from pslib_jax.data.outcomes.roles import Roles

_PHRASES = {"down": "rounded down", "nearest": "rounded to the nearest step", "up": "rounded up"}


def doubt_heaps(heaps: Heaps, grid: Grid, roles: Roles) -> None:
    """Warn of heaps that a clock on `grid` would take at their word."""
    warn(
        f"In {show(roles.duration_col)}, {heaps.share:.0%} of the events fall at or around "
        f"{listing(heaps.times)}, and few or none just before. If those are visits, each of "
        "these events happened at some time since the visit before, and the fit puts it too late. "
        "Give that earlier visit in a lower_col (--lower), with 0 for the first visit and the "
        "event's own time where that is exact, and censor other rows at their last visit. If the "
        "events did happen then, give "
        f"resolution={show(grid.tick)}."
    )


def doubt_rounding(clock: Clock, verdict: Verdict, roles: Roles) -> None:
    """Warn that the rival of the clock's rounding would give other results."""
    warn(
        f"{describe_steps(clock.grid, roles)}, and the data do not settle how they were "
        f"rounded. They were taken as {_PHRASES[clock.rounding]}: {_example(clock)}. If they were "
        f"{_PHRASES[str(verdict.rival)]}, survival is off by up to {verdict.change:.2f}. State "
        'which with rounding="down" (completed steps), "nearest", or "up" (also for visits); the '
        "command has --rounding."
    )


def describe_steps(grid: Grid, roles: Roles) -> str:
    unit = f" {roles.time_unit}" if roles.time_unit else ""
    steps = f"The times in {show(roles.duration_col)} are in steps of {grid.tick:.6g}{unit}"
    if grid.early:
        return f"{steps}, after a first time of {grid.early:.6g}"
    return f"{steps}, from {grid.origin:.6g}" if grid.origin else steps


def _example(clock: Clock) -> str:
    """What the grid's first two times stand for."""
    grid = clock.grid
    index = np.arange(2) + (clock.first_tick == 0)
    times = np.where(index == 0, grid.early or grid.origin, grid.origin + index * grid.tick)
    first, second = (
        f"at {time:.6g} lies in ({start:.6g}, {end:.6g}]"
        for time, start, end in zip(times, clock.ends(index - 1), clock.ends(index), strict=True)
    )
    return f"an event {first}, and one {second}"


def describe_clock(clock: Clock, counts: LifeTable, roles: Roles) -> str:
    """The note on how the times were read."""
    sentences = [
        f"{describe_steps(clock.grid, roles)}, and were taken as {_PHRASES[clock.rounding]}: "
        f"{_example(clock)}."
    ]
    if counts.events[0] and not clock.first_tick:
        at_zero = counted(round(counts.events[0]), "event")
        sentences.append(f"The first step also holds the {at_zero} at 0.")
    if clock.censoring == "middle":
        sentences.append("A censored row is at risk for half of its last step.")
    if clock.censoring == "visit":
        sentences.append(
            "The steps were taken for visits, so a row that ends between two without the event is "
            "censored at the earlier one."
        )
    if clock.closing is not None:
        sentences.append(f"Follow-up was taken to end at {clock.closing.time:.6g}.")
    return " ".join(sentences)
