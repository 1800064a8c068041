"""How heavy the tail of some importance weights is."""

import math

from pslib_jax.smc.arrays import Array, namespace

LEAST_TAIL = 5
_PRIOR_SHAPE, _PRIOR_COUNT = 0.5, 10


def tail_size(size: int) -> int:
    """How many of `size` weights form the tail."""
    return math.ceil(min(size / 5, 3 * math.sqrt(size)))


def pareto_k(log_weights: Array) -> Array:
    """The shape of a generalised Pareto fit to the largest weights (Vehtari et al. 2024).

    With under 25 weights, or equal ones, it is NaN.
    """
    xp, count = namespace(log_weights), tail_size(len(log_weights))
    if count < LEAST_TAIL:
        return xp.full((), xp.nan, log_weights.dtype)
    largest = xp.sort(log_weights)[-count - 1 :]
    weights = xp.exp(largest - largest[-1])
    return fit_pareto((weights[1:] - weights[0])[None])[0][0]


def fit_pareto(excess: Array) -> tuple[Array, Array]:
    """The shape and the scale for each row of rising values, by Zhang and Stephens's (2009) fit."""
    xp, count = namespace(excess), excess.shape[1]
    points = 30 + math.isqrt(count)
    steps = 1 - xp.sqrt(points / (xp.arange(points, dtype=excess.dtype) + 0.5))
    quartile = excess[:, int(count / 4 + 0.5) - 1, None]
    slopes = 1 / excess[:, -1:] + steps[None] / (3 * quartile)
    shapes = xp.log1p(-slopes[..., None] * excess[:, None]).mean(axis=2)
    profile = count * (xp.log(-slopes / shapes) - shapes - 1)
    belief = xp.exp(profile - profile.max(axis=1, keepdims=True))
    slope = (belief * slopes).sum(axis=1) / belief.sum(axis=1)
    shape = xp.log1p(-slope[:, None] * excess).mean(axis=1)
    return (count * shape + _PRIOR_COUNT * _PRIOR_SHAPE) / (count + _PRIOR_COUNT), -shape / slope
