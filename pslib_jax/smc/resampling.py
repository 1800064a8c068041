"""Drawing particle indices in proportion to their weights.

These functions take uniform draws, not keys. Every call of the random generator is compiled anew,
so an algorithm draws all that it needs at once.
"""

import jax.numpy as jnp

from pslib_jax.smc.arrays import Array, Same, namespace, running_maximum


def multinomial(log_weights: Same, uniforms: Array) -> Same:
    """The index that each uniform in [0, 1] selects. A zero weight is never selected."""
    xp = namespace(log_weights, uniforms)
    weights = xp.exp(log_weights)
    # A parallel prefix sum can rise by rounding across a zero weight, which the maximum undoes.
    cumulative = running_maximum(xp.where(weights > 0, xp.cumsum(weights), 0))
    total = cumulative[-1]
    below_total = total * (1 - xp.finfo(total.dtype).eps)
    targets = xp.minimum(uniforms * total, below_total)
    # Weights that are NaN would select a place past the end, at which NumPy raises.
    places = xp.minimum(xp.searchsorted(cumulative, targets, side="right"), len(weights) - 1)
    return places.astype(xp.int32)


def systematic(log_weights: Same, uniform: Array, size: int) -> Same:
    """`size` indices, in rising order, from one uniform."""
    return multinomial(log_weights, (jnp.arange(size, dtype=uniform.dtype) + uniform) / size)


def shuffled_systematic(log_weights: Same, uniforms: Array) -> Same:
    """N systematic indices in random order, from N + 1 uniforms."""
    order = namespace(uniforms).argsort(uniforms[1:]).astype(uniforms.dtype)
    return multinomial(log_weights, (order + uniforms[0]) / len(order))
