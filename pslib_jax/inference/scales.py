"""A step towards the posterior mode of a prior's scales, for either kind of Gaussian fit.

A block of B unknowns is s u, with u ~ N(0, I) and a half-t scale s of `tail` degrees of freedom.
If the posterior of u is N(m, V), the log of evidence times prior has the slope, in log s,

    (m'm + 1)  -  (B - trace V + (tail + 1) s^2 / (tail + s^2)).

Call the brackets `up` and `down`. The log of their ratio has the slope's sign and root. Half of it
is close to a Newton step in log s, whether the data say much or little. That is the fixed-point
update of MacKay (1992, Neural Computation 4, "Bayesian interpolation"), with a prior added.
"""

from typing import NamedTuple

from pslib_jax.smc.arrays import Array, namespace

_RATE = 0.7  # a little more than the half, which falls short where the prior counts
_LONGEST_STEP = 1.0


class ScaleStep(NamedTuple):
    change: Array  # (C,), in the log scales
    gap: Array  # the squared length of the step before it is held back, in sds


def scale_step(
    log_scales: Array, tail: Array | float, signal: Array, informed: Array, fit_gap: Array | float
) -> ScaleStep:
    """The next step for C scales.

    Args:
        signal: (C,) m'm.
        informed: (C,) B - trace V, the number of unknowns that the data determine.
        fit_gap: how far the Gaussian is from its own optimum, squared. The slope holds only near
            there, so the step is held back until then.
    """
    xp = namespace(log_scales, signal)
    up = signal + 1
    down = xp.maximum(informed, 0) + (tail + 1) / (1 + tail * xp.exp(-2 * log_scales))
    change = xp.clip(_RATE * xp.log(up / down), -_LONGEST_STEP, _LONGEST_STEP)
    return ScaleStep(change / (1 + fit_gap / (up.sum() + 1)), (up - down) @ change)
