"""Joint paths from a particle filter's history (Dau and Chopin 2023)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pslib_jax.smc.resampling import multinomial


def trace_ancestors(ancestors: Array, last: Array) -> Array:
    """The index (J, N) at every step of the lineages that end in particles `last`."""
    return lax.scan(lambda index, row: (row[index], index), last, ancestors, reverse=True)[1]


def sample_backward(
    key: Array,
    particles: Array,
    log_weights: Array,
    ancestors: Array,
    last: Array,
    *,
    kernel_means: Array,
    whiteners: Array,
    movable: Array,
    num_steps: int,
) -> Array:
    """Indices (J, N) of paths that end in particles `last`.

    Each path starts from its particle's own parent, a valid draw from the backward kernel, and
    takes `num_steps` Metropolis steps with proposals from the filter's weights. The kernel into
    step j is Gaussian: from parent k, `whiteners[j] @ (x_j - kernel_means[j, k])` is standard
    normal. Where it is singular (`movable[j]` is false) only the own parent is possible.
    """
    size, keys = last.shape[0], jax.random.split(key, particles.shape[0])

    def step(index: Array, j: Array) -> tuple[Array, Array]:
        children = particles[j][index] @ whiteners[j].T
        predictions = kernel_means[j] @ whiteners[j].T

        def log_kernel(parents: Array) -> Array:
            return -((children - predictions[parents]) ** 2).sum(axis=-1) / 2

        def metropolis(state: tuple[Array, Array], draws: tuple) -> tuple[tuple, None]:
            (parents, current), (proposed, uniform) = state, draws
            candidate = log_kernel(proposed)
            accept = movable[j] & (jnp.log(uniform) < candidate - current)
            return (
                jnp.where(accept, proposed, parents),
                jnp.where(accept, candidate, current),
            ), None

        uniforms = jax.random.uniform(keys[j], (2 * num_steps * size,), particles.dtype)
        uniforms = uniforms.reshape(2, num_steps, size)
        own = ancestors[j][index]
        draws = multinomial(log_weights[j - 1], uniforms[0]), uniforms[1]
        parents = lax.scan(metropolis, (own, log_kernel(own)), draws)[0][0]
        return parents, parents

    if particles.shape[0] == 1:
        return last[None]
    _, earlier = lax.scan(step, last, jnp.arange(1, particles.shape[0]), reverse=True)
    return jnp.concatenate([earlier, last[None]])
