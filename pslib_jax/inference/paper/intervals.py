"""One interval's data, for a filter that is fed as the data arrive.

Of a row that is followed over (entry, time], the interval (start, stop] sees the exposure

    t = min(time, stop) - max(entry, start),  if that is positive,

and the event only if start < time <= stop (Munezero, arXiv:1806.07048, section 2.1).
"""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from pslib_jax.model.risk import checked_arrays, risk_sets
from pslib_jax.model.survival import Data
from pslib_jax.smc.arrays import Array, namespace, working_precision


class IntervalData(NamedTuple):
    """What `filter_step` sees of one interval, as a pytree.

    `interval_data` builds it from rows. If the whole study is at hand, `IntervalData(data, j)` is
    its interval j, with no copy.

    Attributes:
        data: the result of `risk_sets` or `survival_data`.
        position: which of its intervals, counted from 0.
    """

    data: Data
    position: Array | int


def interval_data(
    design: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    start: ArrayLike,
    stop: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tile_size: int = 128,
    capacity: int = 0,
) -> IntervalData:
    """Cut out the follow-up that falls in `(start, stop]`, for `filter_step`.

    Give it the study's table as it stands at `stop`, or at any later date. Whatever lies outside
    the interval is cut off, which `risk_sets` does not do. It works under `jit` and `vmap`, and a
    `vmap` over `start` and `stop` stacks the intervals for `lax.scan`.

    Args:
        design: (rows, coefficients) the covariates. Include a column of ones for the baseline
            hazard.
        time: (rows,) the time at which each row ends, on the same clock as `start` and `stop`. For
            those who are still followed, give any time from `stop` on.
        event: (rows,) 1 or True where the row ends in an event.
        start: the time at which the interval begins. An event at `start` belongs to the interval
            before, unless `start` is 0.
        stop: the time at which it ends.
        entry: (rows,) the time at which each row begins. Default: every row has entered by `start`.
        weights: (rows,) how many times each row counts. Default: once. Rows of weight 0 are never
            visited.
        tile_size: how many rows are evaluated at once. A GPU wants thousands. Static under `jit`.
        capacity: pad to at least this many rows. One value for all the intervals lets tables of
            different lengths share compiled code. Static under `jit`.

    Returns:
        An `IntervalData`.

    Examples:
        >>> interval = inference.interval_data(design, time, event, start=1.0, stop=2.0)
        >>> interval.data.num_intervals
        1
    """
    xp = namespace(design, time, event, start, stop, entry, weights)
    if np.ndim(start) or np.ndim(stop):
        raise ValueError("start and stop must be single times: use vmap for several intervals")
    dtype = working_precision(xp, design)
    ends = xp.stack([xp.asarray(start, dtype), xp.asarray(stop, dtype)])
    covariates, edges, given = checked_arrays(
        design, ends, time=time, event=event, entry=entry, weights=weights
    )
    opens, closes = edges
    exits, died, entries, counts = (given[name] for name in ("time", "event", "entry", "weights"))

    left_before = xp.where(opens == 0, exits < opens, exits <= opens)
    leaves_after = exits > closes
    enters_after = leaves_after & (entries >= closes)
    data = risk_sets(
        covariates,
        xp.clip(exits, opens, closes),
        xp.where(leaves_after, 0, died),
        edges,
        entry=xp.clip(entries, opens, closes),
        weights=xp.where(left_before | enters_after, 0, counts),
        tile_size=tile_size,
        capacity=capacity,
    )
    return IntervalData(data, np.zeros((), np.int32))
