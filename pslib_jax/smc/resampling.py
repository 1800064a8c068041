"""Drawing particle indices in proportion to their weights.

These functions take uniform draws, not keys. Every call of the random generator is compiled anew,
so an algorithm draws all that it needs at once.
"""

import jax
import jax.numpy as jnp
from jax import Array


def multinomial(log_weights: Array, uniforms: Array) -> Array:
    """The index that each uniform in [0, 1] selects. A zero weight is never selected."""
    weights = jnp.exp(log_weights)
    # A parallel prefix sum can rise by rounding across a zero weight, which the maximum undoes.
    cumulative = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    total = cumulative[-1]
    below_total = total * (1 - jnp.finfo(total.dtype).eps)
    targets = jnp.minimum(uniforms * total, below_total)
    return jnp.searchsorted(cumulative, targets, side="right").astype(jnp.int32)


def systematic(log_weights: Array, uniform: Array, size: int) -> Array:
    """`size` indices, in rising order, from one uniform."""
    return multinomial(log_weights, (jnp.arange(size, dtype=uniform.dtype) + uniform) / size)


def shuffled_systematic(log_weights: Array, uniforms: Array) -> Array:
    """N systematic indices in random order, from N + 1 uniforms."""
    order = jnp.argsort(uniforms[1:]).astype(uniforms.dtype)
    return multinomial(log_weights, (order + uniforms[0]) / len(order))
