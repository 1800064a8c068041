"""Times and rates on a partition of the time axis.

The edges t_0 < ... < t_J cut time into the intervals (t_j, t_j+1]. The last one has no end: its
hazard continues beyond t_J.
"""

from typing import cast

import numpy as np

from pslib_jax.smc.arrays import Array, Same, in_place, namespace

# A time that passes a cut point by this fraction or less is on it.
_ROUNDING: dict[type, float] = {np.float32: 2e-7, np.float64: 1e-10}
# Far beyond any real log hazard, while the square of a rate stays finite.
_LOG_RATE_LIMIT: dict[type, float] = {np.float32: 40.0, np.float64: 300.0}


def interval_of(times: Array, edges: Same) -> Same:
    """The index of the interval that holds each time."""
    xp, cuts = namespace(times, edges), edges[1:-1]
    latest = cuts + _ROUNDING[cuts.dtype.type] * xp.abs(cuts)
    return xp.searchsorted(latest, times, side="left")


def exposure(entry: Array, exit: Array, edges: Same) -> Same:
    """(..., J, rows) the time that each row spends in each interval.

    `entry` and `exit` are (rows,), or (..., 1, rows) for several spells of each row.
    """
    xp = namespace(entry, exit, edges)
    ends = xp.concatenate([edges[1:-1], xp.full(1, np.inf, edges.dtype)])
    entry, exit = xp.atleast_2d(entry), xp.atleast_2d(exit)
    return xp.maximum(xp.minimum(exit, ends[:, None]) - xp.maximum(entry, edges[:-1, None]), 0)


def bounded(log_rates: Same) -> Same:
    """Log rates whose exponentials are neither zero nor infinite. NumPy's are overwritten."""
    limit = _LOG_RATE_LIMIT[log_rates.dtype.type]
    return cast(Same, in_place("clip", log_rates, -limit, limit))


def to_rates(log_rates: Same) -> Same:
    """The exponentials of the `bounded` log rates. NumPy's are overwritten."""
    return cast(Same, in_place("exp", bounded(log_rates)))
