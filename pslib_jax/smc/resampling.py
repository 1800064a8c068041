"""Drawing particle indices in proportion to their weights."""

import jax
import jax.numpy as jnp
from jax import Array


def inverse_cdf(log_weights: Array, uniforms: Array) -> Array:
    """The index that each uniform in [0, 1] selects. A zero weight is never selected."""
    weights = jnp.exp(log_weights)
    # A parallel prefix sum can rise by rounding across a zero weight, which the maximum undoes.
    cumulative = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    total = cumulative[-1]
    below_total = total * (1 - jnp.finfo(total.dtype).eps)
    targets = jnp.minimum(uniforms * total, below_total)
    return jnp.searchsorted(cumulative, targets, side="right").astype(jnp.int32)


def systematic(key: Array, log_weights: Array, size: int) -> Array:
    """`size` indices, in rising order, from one uniform draw."""
    offset = jax.random.uniform(key, dtype=log_weights.dtype)
    return inverse_cdf(log_weights, (jnp.arange(size, dtype=offset.dtype) + offset) / size)


def multinomial(key: Array, log_weights: Array, size: int) -> Array:
    """`size` independent indices."""
    return inverse_cdf(log_weights, jax.random.uniform(key, (size,), log_weights.dtype))
