"""How much the baseline's steps grow where events are sparse.

Intervals of equal events are wide where events are sparse, and a hazard that changes at a steady
pace changes more across them. So there a step grows with the *wait*, the time between events:

    sd of a step / sd of a usual step = wait / (2 x usual wait), kept between 1 and 5.

The constants are not derived. `experiments/sparse_events.py` measures the coverage that they give.
"""

import math

import numpy as np

from pslib_jax.data.outcomes.tallies import time_up_to

# In usual waits between events: a study with a wait beyond the first has a sparse stretch, and
# then the baseline's steps grow wherever the wait is beyond the second.
_SPARSE_WAIT, _LONG_WAIT = 5.0, 2.0
_LARGEST_STEP = 5.0  # in sds of a usual step
_SMALL_STUDY, _SMALL_STUDY_WITH_PLATEAU = 12, 40  # events, up to which such a step is a usual one
_ENOUGH_EXPECTED = 5  # events in an interval, at the crude rate
_FEW_EVENTS = 2.5  # in all the later intervals
_SLACK = 1 + 1e-6  # so that rounding decides no comparison


def baseline_steps(
    edges: np.ndarray, entry: np.ndarray, exit: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(J - 1,) the sd of each of the baseline's steps, relative to that of a usual one.

    All arguments but `edges` have an entry for each row, whose event is taken to lie at its `exit`.
    """
    count = len(edges) - 1
    if count < 2:
        return np.empty(0)
    events = np.bincount(np.searchsorted(edges[1:-1], exit), weights * event, count)
    waits = _relative_waits(np.append(min(entry.min(), edges[1]), edges[1:]), events)
    if waits.max() <= _SPARSE_WAIT:
        return np.ones(count - 1)
    largest = np.full(count - 1, _LARGEST_STEP)
    if events.sum() < _LARGEST_STEP**2 * _SMALL_STUDY:
        exposure = np.diff(time_up_to(exit, weights, edges) - time_up_to(entry, weights, edges))
        largest = _largest_in_small_study(np.diff(edges), events, exposure)
    return np.asarray(np.clip(waits / _LONG_WAIT, 1.0, largest))


def _relative_waits(ends: np.ndarray, events: np.ndarray) -> np.ndarray:
    """For each two neighbouring intervals, the wait there, over that of the median event.

    Args:
        ends: (J + 1,) from the first entry.
        events: (J,) in each interval.
    """
    widths, counts = ends[2:] - ends[:-2], events[1:] + events[:-1]
    waits = widths / (counts + 1)  # n events part a stretch into n + 1 waits
    order = np.argsort(waits)
    median_event = np.searchsorted(counts[order].cumsum(), counts.sum() / 2 / _SLACK)
    return np.asarray(waits / waits[order[median_event]])


def _largest_in_small_study(
    widths: np.ndarray, events: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    """(J - 1,) limits on the steps, where enough are at risk for the data to show a low hazard.

    A small study's usual step is large already. There a much larger one only gives the posterior a
    long tail towards a hazard of 0, which needs moves: most of all in a plateau at the end.
    """
    total = events.sum()
    is_observed = exposure * total / exposure.sum() > _ENOUGH_EXPECTED
    of_wider = np.where(widths[1:] > widths[:-1], is_observed[1:], is_observed[:-1])
    largest = np.where(of_wider, math.sqrt(total / _SMALL_STUDY), _LARGEST_STEP)
    is_plateau = events[::-1].cumsum()[::-1][1:] < _FEW_EVENTS
    largest[is_plateau] = total / _SMALL_STUDY_WITH_PLATEAU
    return np.asarray(largest.clip(1.0, _LARGEST_STEP))
