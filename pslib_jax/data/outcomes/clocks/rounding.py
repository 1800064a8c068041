"""What the numbers of events in the first and last ticks say about how times were rounded.

The readings differ in the width of the first tick. Of whole years, the time 0 stands for a full
year if they were rounded down, half a year if to the nearest, and no time at all if up. So each
reading gets the probability that its ticks (a, b] give the first few cumulative hazards

    log H = log c + log(G(b) - G(a)) + error,    G(t) = log(1 + bend * t^k) / bend.

With no bend G(t) is t^k, Weibull's curve; a bend lets the hazard rise and then fall. The priors
are log k ~ N(0, SHAPE_SD^2), even over BENDS, and flat for log c. The error's variance is that of
counting, 1 / events, plus ROUGHNESS^2, because no real hazard is that smooth, however large the
study. `python -m experiments.clocks` counts how often this is right, warns, or is silently wrong.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.data.outcomes.clocks.clock import READINGS, Clock
from pslib_jax.data.outcomes.clocks.life_table import TINY, LifeTable
from pslib_jax.data.outcomes.clocks.ticks import Grid

SHAPE_SD, ROUGHNESS = 0.4, 0.08
BENDS = np.array([1e-9, 1e-9, 1e-9, 0.01, 0.03, 0.1, 0.3])  # three in seven have none
_LOG_SHAPES = SHAPE_SD * np.linspace(-4, 4, 41)
_FIRST_TICKS, _FEWEST_TICKS = 8, 2  # the most and the fewest to which the curves are fitted
_USUAL_ODDS = 4.0  # before the data, of the usual reading of a grid against each other one
_SMALL = 0.25  # in ticks: an origin below this looks like a constant added to avoid 0
# A first tick of next to no width can still hold a few events, such as deaths on the first day.
# Their hazard is about this share of the next tick's, with this standard deviation in its log.
_STRAY_SHARE, _STRAY_SD = 0.02, 1.0
_FEW_STRAYS, _MOST_STRAYS = 0.05, 0.1  # up to these shares, that is the usual or a possible reading
_CONVINCING = 0.6  # the probability at which a reading replaces the usual one
_PLAUSIBLE = 0.1  # the probability at which another reading cannot be dismissed
# A level hazard that is rounded to the nearest has, in its first tick, half that of the next ones.
_LOW_START = 0.5  # below this share, "nearest" is a rival to "down"
_LEVEL_AS_NEAREST = 0.42  # below this one, the hazard rises even if times are read as "nearest"
_VISIBLE = 0.02  # a change in survival, at the average event, that matters if it is not noise
_NEIGHBOURS = 3  # the ticks with which the first is compared


class Verdict(NamedTuple):
    """The most probable rounding, and what is at stake if it is wrong."""

    rounding: str
    rival: str | None = None  # a plausible one that would give other results
    change: float = 0.0  # the most by which the rival would move survival


def judge_rounding(table: LifeTable, grid: Grid) -> Verdict:
    """How the times of this life table were rounded."""
    usual = _usual_rounding(table, grid)
    if not (table.events[0] or table.lost[0]):
        return Verdict(usual)
    clocks = _possible_clocks(table, grid)
    chances = _chances(table, clocks, usual)
    chosen = next((name for name, chance in chances.items() if chance >= _CONVINCING), usual)
    plausible = {name for name, chance in chances.items() if chance >= _PLAUSIBLE}
    if usual == "down" and chosen != "up":
        # A hazard that starts low looks like a first tick of half the width. So "nearest" is
        # chosen only if it leaves no such rise, and even then "down" cannot be dismissed.
        start = _start_against_next(table)
        if chosen == "nearest" and start < _LEVEL_AS_NEAREST:
            chosen = usual
        if chosen == "nearest" or start < _LOW_START:
            plausible |= {"down", "nearest"}
    for rival in (name for name in chances if name in plausible - {chosen}):
        if change := _change_that_matters(table, clocks[chosen], clocks[rival]):
            return Verdict(chosen, rival, change)
    return Verdict(chosen)


def _possible_clocks(table: LifeTable, grid: Grid) -> dict[str, Clock]:
    clocks = {name: Clock(grid, name) for name in READINGS}
    if grid.origin == grid.tick / 2:
        del clocks["down"]  # its ticks are those of "nearest"
    if _has_empty_first_tick(clocks["up"]) and not _are_strays(table):
        del clocks["up"]
    return clocks


def _chances(table: LifeTable, clocks: dict[str, Clock], usual: str) -> dict[str, float]:
    """The posterior probability of each rounding, the most probable first."""
    log_odds = {name: _log_evidence(table, clock) for name, clock in clocks.items()}
    log_odds[usual] += np.log(_USUAL_ODDS)
    total = np.logaddexp.reduce(list(log_odds.values()))
    ranked = sorted(log_odds, key=lambda name: -log_odds[name])
    return {name: float(np.exp(log_odds[name] - total)) for name in ranked}


def _start_against_next(table: LifeTable) -> float:
    """The hazard in the first tick, over its mean in the next few."""
    first, *following = table.hazards()[: 1 + _NEIGHBOURS]
    return float(first / max(sum(following) / max(len(following), 1), TINY))


def _usual_rounding(table: LifeTable, grid: Grid) -> str:
    """The reading that holds unless the data speak against it."""
    if grid.origin == grid.tick / 2:
        return "nearest"
    is_late = grid.origin > _SMALL * grid.tick or grid.early > grid.tick / 2 + grid.slack
    return "up" if is_late or table.events[0] <= _FEW_STRAYS * table.events[1:2].sum() else "down"


def _has_empty_first_tick(clock: Clock) -> bool:
    return clock.first_tick < _STRAY_SHARE * clock.tick


def _are_strays(table: LifeTable) -> bool:
    return bool(table.events[0] <= _MOST_STRAYS * table.events[1:2].sum())


def _log_evidence(table: LifeTable, clock: Clock) -> float:
    """The log probability of the first ticks' hazards, up to a term that all readings share."""
    index = np.arange(min(_FIRST_TICKS, len(table.events) - 1))  # the last may be cut short
    index = index[table.at_risk[index] > 0]
    if len(index) < _FEWEST_TICKS:
        return 0.0
    events = table.events[index] + 0.5  # the half keeps the log of an empty tick finite
    at_risk = table.at_risk[index] - table.lost[index] / 2 + 1
    log_hazards = np.log(-np.log1p(-events / at_risk))
    variances = 1 / events + ROUGHNESS**2

    starts, ends = (clock.ends(it) / clock.tick for it in (index - 1, index))
    log_shapes, bends = (it.reshape(-1, 1) for it in np.meshgrid(_LOG_SHAPES, BENDS))
    before, after = (np.log1p(bends * it ** np.exp(log_shapes)) / bends for it in (starts, ends))
    expected = after - before  # (curves, ticks)
    if _has_empty_first_tick(clock):
        expected[:, 0] = _STRAY_SHARE * expected[:, 1]
        variances[0] += _STRAY_SD**2
    errors, precisions = log_hazards - np.log(expected), 1 / variances
    errors -= np.average(errors, axis=1, weights=precisions)[:, None]  # integrates out log c
    deviances = errors**2 @ precisions + (log_shapes[:, 0] / SHAPE_SD) ** 2
    constant = np.log(variances).sum() + np.log(precisions.sum())
    return float(np.logaddexp.reduce(-deviances / 2) - constant / 2)


def _change_that_matters(table: LifeTable, clock: Clock, rival: Clock) -> float:
    """The largest difference in survival between two readings, or 0 if none matters."""
    index, survival = np.arange(-1, len(table.events)), np.append(1.0, table.survival())
    times = clock.ends(index[1:])
    ours, theirs = (np.interp(times, it.ends(index), survival) for it in (clock, rival))
    change = np.abs(ours - theirs)
    events = -np.diff(survival)  # the chance of the event in each tick
    matters = change @ events > max(_VISIBLE * events.sum(), table.standard_error() @ events)
    return float(change.max()) if matters else 0.0
