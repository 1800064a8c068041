"""Events that gather at a few times: uneven visits, or visits among exact times."""

from typing import NamedTuple

import numpy as np

from pslib_jax.data.outcomes.life_table import Recorded, is_timed
from pslib_jax.data.outcomes.tallies import tally
from pslib_jax.data.outcomes.ticks import Grid, find_grid

# A heap has this many rows, this share of those at risk, and this many times the tick before it.
_LEAST_ROWS, _LEAST_HAZARD, _LEAST_RATIO = 10, 0.04, 5
_MATTERS = 0.15  # the share of all events that the heaps must hold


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
    grid = grid if grid.tick else find_grid(times, counts)
    after_gap = np.zeros(len(times), bool)
    if grid.tick:
        index = grid.index(times)
        before = np.where(np.diff(index, prepend=-np.inf) <= 1, np.roll(counts, 1), 0)
        is_heap &= (index > 1) & (counts > _LEAST_RATIO * before)
        after_gap[1:] = before[1:] == 0
    if counts[is_heap].sum() <= enough:
        return None
    entered, left = (np.searchsorted(np.sort(it), times) for it in (rows.entry, rows.exit))
    is_heap &= counts >= _LEAST_HAZARD * (entered - left)
    # One heap can be where a hazard sets in, unless it follows a pause in the events.
    if counts[is_heap].sum() > enough and (is_heap.sum() > 1 or (is_heap & after_gap).any()):
        return Heaps(times[is_heap], counts[is_heap].sum() / counts.sum())
    return None
