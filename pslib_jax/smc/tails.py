"""How heavy the tail of some importance weights is."""

import math

from pslib_jax.smc.arrays import Array, namespace


def pareto_k(log_weights: Array) -> Array:
    """The shape of a generalised Pareto fit to the largest weights (Vehtari et al. 2024).

    The fit is Zhang and Stephens's (2009). With under 25 weights, or equal ones, it is NaN.
    """
    xp, size = namespace(log_weights), len(log_weights)
    count = math.ceil(min(size / 5, 3 * math.sqrt(size)))
    if count < 5:
        return xp.full((), xp.nan, log_weights.dtype)
    largest = xp.sort(log_weights)[-count - 1 :]
    weights = xp.exp(largest - largest[-1])
    excess = weights[1:] - weights[0]
    points = 30 + math.isqrt(count)
    steps = 1 - xp.sqrt(points / (xp.arange(points, dtype=excess.dtype) + 0.5))
    slopes = 1 / excess[-1] + steps / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = xp.log1p(-slopes[:, None] * excess[None]).mean(axis=1)
    profile = count * (xp.log(-slopes / shapes) - shapes - 1)
    belief = xp.exp(profile - profile.max())
    shape = xp.log1p(-(belief @ slopes) / belief.sum() * excess).mean()
    return (count * shape + 5) / (count + 10)
