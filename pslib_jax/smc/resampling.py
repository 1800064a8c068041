"""Drawing particle indices in proportion to their weights.

These functions take uniform draws, not keys. Every call of the random generator is compiled anew,
so an algorithm draws all that it needs at once.
"""

import jax
import jax.numpy as jnp

from pslib_jax.smc.arrays import Array, namespace


def multinomial(log_weights: Array, uniforms: Array) -> Array:
    """The index that each uniform in [0, 1] selects. A zero weight is never selected."""
    xp = namespace(log_weights, uniforms)
    weights = xp.exp(log_weights)
    cumulative = xp.cumsum(weights)
    if xp is jnp:
        # A parallel prefix sum can rise by rounding across a zero weight, which this undoes.
        cumulative = jax.lax.cummax(jnp.where(weights > 0, cumulative, 0))
    total = cumulative[-1]
    below_total = total * (1 - xp.finfo(total.dtype).eps)
    targets = xp.minimum(uniforms * total, below_total)
    return xp.searchsorted(cumulative, targets, side="right").astype(xp.int32)


def systematic(log_weights: Array, uniform: Array, size: int) -> Array:
    """`size` indices, in rising order, from one uniform."""
    return multinomial(log_weights, (jnp.arange(size, dtype=uniform.dtype) + uniform) / size)


def shuffled_systematic(log_weights: Array, uniforms: Array) -> Array:
    """N systematic indices in random order, from N + 1 uniforms."""
    order = namespace(uniforms).argsort(uniforms[1:]).astype(uniforms.dtype)
    return multinomial(log_weights, (order + uniforms[0]) / len(order))
