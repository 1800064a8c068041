"""Importance weights, kept as logarithms."""

import jax
import jax.numpy as jnp

from pslib_jax.smc.arrays import Array, Same, namespace


def normalize(log_weights: Same) -> tuple[Same, Same]:
    """Return log-weights that sum to one, and the log of their former sum.

    A NaN or infinite weight counts as zero. If none is left the result is uniform and the log sum
    is -inf, so that the failure reaches the evidence and no NaN spreads.
    """
    xp = namespace(log_weights)
    valid = xp.where(xp.isfinite(log_weights), log_weights, -xp.inf)
    top = valid.max()
    shifted = xp.where(xp.isfinite(top), valid - top, 0.0)
    log_sum = xp.log(xp.exp(shifted).sum())
    return shifted - log_sum, top + log_sum


def effective_size(log_weights: Same) -> Same:
    """1 / sum(w^2) of normalised log-weights, along the last axis."""
    return 1 / namespace(log_weights).exp(2 * log_weights).sum(axis=-1)


def weighted_moments(particles: Array, log_weights: Array) -> tuple[jax.Array, jax.Array]:
    """Mean and standard deviation (p,) of particles (K, p) under normalised log-weights."""
    weights = jnp.exp(log_weights)
    # Measuring from one particle keeps a coordinate that all of them share exact.
    origin = particles[jnp.argmax(log_weights)]
    offsets = particles - origin[None]
    shift = weights @ offsets
    return jnp.add(origin, shift), jnp.sqrt(weights @ (offsets - shift[None]) ** 2)


def family_size(families: Array, weights: Array, num_families: int) -> jax.Array:
    """The effective number of families, given each particle's family and weight."""
    totals = jnp.zeros(num_families, weights.dtype).at[families].add(weights)
    return 1 / (totals**2).sum()


def family_error(particles: Array, weights: Array, families: Array) -> jax.Array:
    """Standard error (p,) of a weighted mean when only particles of different families are
    independent (Chan and Lai 2013)."""
    terms = weights[:, None] * (particles - (weights @ particles)[None])
    return jnp.sqrt((jnp.zeros_like(terms).at[families].add(terms) ** 2).sum(axis=0))
