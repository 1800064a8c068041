"""Harrell's concordance index."""

from bisect import bisect_left, bisect_right, insort

import numpy as np

from pslib_jax._errors import DataError


def concordance(event: np.ndarray, time: np.ndarray, risk: np.ndarray) -> float:
    """The share of comparable pairs in which the higher risk has the earlier event.

    Equal risks count a half. Someone censored at the time of an event outlived it, and two events
    at one time are not comparable.
    """
    order = np.lexsort((event, -time))
    changes = np.flatnonzero(np.diff(time[order]) != 0) + 1
    outlived: list[float] = []
    agreed, pairs = 0.0, 0
    for tied in np.split(order, changes):
        for value in risk[tied[~event[tied]]].tolist():
            insort(outlived, value)
        events = risk[tied[event[tied]]].tolist()
        agreed += sum(bisect_left(outlived, r) + bisect_right(outlived, r) for r in events) / 2
        pairs += len(events) * len(outlived)
        for value in events:
            insort(outlived, value)
    if pairs == 0:
        raise DataError("Concordance needs an event that another subject is known to outlive.")
    return agreed / pairs
