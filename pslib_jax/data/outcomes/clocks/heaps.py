"""Events that gather around visits which are uneven, off their schedule, or among exact times."""

from typing import NamedTuple

import numpy as np

from pslib_jax.data.outcomes.clocks.life_table import Recorded, is_timed
from pslib_jax.data.outcomes.clocks.ticks import Grid, find_grid
from pslib_jax.data.outcomes.tallies import tally

_LEAST_ROWS = 10  # in a heap
_LEAST_HAZARD = 0.04  # a heap's share of those at risk
_LEAST_RATIO = 5  # of a heap's events to those just before it
_MATTERS = 0.15  # the share of all events that heaps at single times must hold
_BINS = 120  # of time, in which bursts are looked for
_BINNED = 0.95  # the share of the events that the bins cover, which leaves out a thin tail
_NEARBY_BINS = 25  # a burst is a run of bins that each exceed the mean of so many around them
_QUIET_BINS = 4  # the fewest before a burst with which it is compared
_LEAST_BURSTS = 3  # chance could make fewer
_IN_BURSTS = 0.4  # the share of all events that bursts must hold
_ENOUGH_ROWS = 50_000  # heaps that matter show in so many
_FAR_FROM_ZERO = 1e-6  # times whose range is this share of their size are tied by `tally` itself


class Heaps(NamedTuple):
    times: np.ndarray
    share: float  # of the events


class _Sample(NamedTuple):
    entry: np.ndarray
    exit: np.ndarray


def find_heaps(rows: Recorded, grid: Grid) -> Heaps | None:
    """The heaps that `grid`, which may have no tick, leaves unexplained, if they matter.

    Rows are counted without their weights, since one heavy row is no heap.
    """
    every = slice(None, None, len(rows.exit) // _ENOUGH_ROWS + 1)
    sample, timed = _Sample(rows.entry[every], rows.exit[every]), is_timed(rows)[every]
    times, totals = tally(sample.exit[timed], np.ones(timed.sum()))
    counts = np.diff(totals, prepend=0)
    if len(times) == 0 or np.ptp(times) < _FAR_FROM_ZERO * times[-1]:
        return None
    return _at_single_times(sample, times, counts, grid) or _in_bursts(sample, times, counts, grid)


def _at_single_times(
    rows: _Sample, times: np.ndarray, counts: np.ndarray, grid: Grid
) -> Heaps | None:
    """Times with many events, and few in the tick before. `counts` are the events at `times`."""
    is_heap, enough = (counts >= _LEAST_ROWS) & (times > 0), _MATTERS * counts.sum()
    if counts[is_heap].sum() <= enough:
        return None
    is_coarse = grid.tick > 0
    if not is_coarse:
        grid = find_grid(times, counts)  # such as days, too fine to be given a clock
    after_pause = np.zeros(len(times), bool)
    if grid.tick:
        index, earlier = grid.locate(times), np.append(0, counts.cumsum())
        first, stop = (np.searchsorted(index, it) for it in (index - 1, index))
        before = earlier[stop] - earlier[first]  # the events of the tick before
        is_heap &= (index > 1) & (counts > _LEAST_RATIO * before)
        at_previous_time = np.append(0, counts)[first]
        after_pause = is_coarse & (before == 0) & (at_previous_time >= _LEAST_ROWS)
    if counts[is_heap].sum() <= enough:
        return None
    is_heap &= counts >= _LEAST_HAZARD * _rows_at_risk(rows, times)
    # One heap can be where a hazard sets in, unless it follows other ties, and then a pause.
    if counts[is_heap].sum() > enough and (is_heap.sum() > 1 or (is_heap & after_pause).any()):
        return Heaps(times[is_heap], counts[is_heap].sum() / counts.sum())
    return None


def _in_bursts(rows: _Sample, times: np.ndarray, counts: np.ndarray, grid: Grid) -> Heaps | None:
    """Heaps that are a little spread, as when visits fall some days around their schedule."""
    last = times[np.searchsorted(counts.cumsum(), _BINNED * counts.sum())]
    binned, edges = np.histogram(times, _BINS, (0, last or 1.0), weights=counts)
    nearby = np.convolve(binned, np.full(_NEARBY_BINS, 1 / _NEARBY_BINS), "same")
    crossings = np.flatnonzero(np.diff(binned > nearby, prepend=0, append=0))
    starts, stops = crossings[::2], crossings[1::2]  # of the runs of bins above those nearby
    earlier = np.append(0, binned.cumsum())
    quiet_from = starts - np.maximum(stops - starts, _QUIET_BINS)
    sizes, before = earlier[stops] - earlier[starts], earlier[starts] - earlier[quiet_from]
    is_burst = (quiet_from >= 0) & (sizes >= _LEAST_ROWS) & (sizes > _LEAST_RATIO * before)
    if is_burst.sum() < _LEAST_BURSTS:
        return None
    is_burst &= sizes >= _LEAST_HAZARD * _rows_at_risk(rows, edges[starts])
    tick = grid.tick or find_grid(times, counts).tick
    share = sizes[is_burst].sum() / counts.sum()
    bursts_are_ticks = tick > _QUIET_BINS * edges[1] / 2
    if is_burst.sum() < _LEAST_BURSTS or share < _IN_BURSTS or bursts_are_ticks:
        return None
    middles = (edges[starts] + edges[stops])[is_burst] / 2
    return Heaps(np.array([float(f"{middle:.3g}") for middle in middles]), share)


def _rows_at_risk(rows: _Sample, times: np.ndarray) -> np.ndarray:
    entered, left = (np.searchsorted(np.sort(it), times) for it in (rows.entry, rows.exit))
    return np.asarray(entered - left)
