"""Events that gather at a few times: uneven visits, or visits among exact times."""

from typing import NamedTuple

import numpy as np

from pslib_jax.data.outcomes.clocks.life_table import Recorded, is_timed
from pslib_jax.data.outcomes.clocks.ticks import Grid, find_grid
from pslib_jax.data.outcomes.tallies import tally

# A heap has this many rows, this share of those at risk, and this many times the tick before it.
_LEAST_ROWS, _LEAST_HAZARD, _LEAST_RATIO = 10, 0.04, 5
_MATTERS = 0.15  # the share of all events that the heaps must hold
_FAR_FROM_ZERO = 1e-6  # times whose range is this share of their size are tied by `tally` itself


class Heaps(NamedTuple):
    times: np.ndarray
    share: float  # of the events


def find_heaps(rows: Recorded, grid: Grid) -> Heaps | None:
    """The heaps that `grid`, which may have no tick, leaves unexplained, if they matter.

    Rows are counted without their weights, since one heavy row is no heap.
    """
    timed = is_timed(rows)
    times, totals = tally(rows.exit[timed], np.ones(timed.sum()))
    counts = np.diff(totals, prepend=0)
    is_heap, enough = (counts >= _LEAST_ROWS) & (times > 0), _MATTERS * counts.sum()
    if counts[is_heap].sum() <= enough:
        return None
    if np.ptp(times) < _FAR_FROM_ZERO * times[-1]:
        return None
    is_coarse, grid = grid.tick > 0, grid if grid.tick else find_grid(times, counts)
    after_pause = np.zeros(len(times), bool)
    if grid.tick:
        index, earlier = grid.index(times), np.append(0, totals)
        first, stop = (np.searchsorted(index, it) for it in (index - 1, index))
        before = earlier[stop] - earlier[first]  # the events of the tick before
        is_heap &= (index > 1) & (counts > _LEAST_RATIO * before)
        after_pause = is_coarse & (before == 0) & (np.append(0, counts)[first] >= _LEAST_ROWS)
    if counts[is_heap].sum() <= enough:
        return None
    entered, left = (np.searchsorted(np.sort(it), times) for it in (rows.entry, rows.exit))
    is_heap &= counts >= _LEAST_HAZARD * (entered - left)
    # One heap can be where a hazard sets in, unless it follows other ties, and then a pause.
    if counts[is_heap].sum() > enough and (is_heap.sum() > 1 or (is_heap & after_pause).any()):
        return Heaps(times[is_heap], counts[is_heap].sum() / counts.sum())
    return None
