"""Combining the forward and the backward filter into smoothing marginals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from pslib_jax.inference.arguments import check_count, checked_prior
from pslib_jax.inference.paper.backward_filter import toward_next
from pslib_jax.inference.paper.blocks import bridge_blocks
from pslib_jax.inference.paper.forward_filter import Filtered
from pslib_jax.inference.paper.guide import (
    log_artificial_prior,
    log_twist,
    relative_log_likelihood,
    twist_at,
)
from pslib_jax.model.prior import Prior
from pslib_jax.model.survival import Data, as_risk_sets
from pslib_jax.smc.gaussian import balanced_normal, draw, factor, log_density
from pslib_jax.smc.loops import Progress, compiled, scan_steps
from pslib_jax.smc.resampling import shuffled_systematic, systematic
from pslib_jax.smc.shapes import assert_shape
from pslib_jax.smc.weights import normalize


class Marginals(NamedTuple):
    """Weighted particles for each interval's coefficients, given all the data.

    Each interval stands alone: the particles that have the same index in two intervals are not one
    path.

    Attributes:
        particles: (intervals, particles, coefficients) the draws in each interval.
        log_weights: (intervals, particles) the logs of their weights, which sum to 1 in each
            interval.
    """

    particles: Array
    log_weights: Array


def _earlier_particles(prior: Prior, forward: Filtered, j: Array) -> Array:
    """The forward particles of interval j - 1; before the first, the prior mean."""
    particles = forward.particles[j - 1]
    return jnp.where(j == 0, prior.mean.astype(particles.dtype)[None], particles)


def _step(inputs: tuple, _: None, j: Array, size: int) -> tuple[None, Marginals]:
    keys, data, prior, forward, backward = inputs
    ahead, behind = jax.tree.map(lambda array: array[j], (forward.steps, backward.steps))
    dtype, guide = forward.particles.dtype, forward.guide

    uniforms = jax.random.uniform(keys[j, 0], (size + 2,), dtype)
    noise = balanced_normal(keys[j, 1], (size, data.num_coefficients), dtype)
    left = systematic(ahead.log_parent_weights, uniforms[0], size)
    # Systematic draws come sorted, and would pair neighbours with neighbours.
    right = shuffled_systematic(behind.log_parent_weights, uniforms[1:])
    following = jnp.minimum(j + 1, data.num_intervals - 1)
    before = _earlier_particles(prior, forward, j)[left]
    after = backward.particles[following][right]
    means, cov = toward_next(prior, j, ahead.means[left], ahead.cov, after)
    particles, log_proposal = draw(noise, means, factor(cov, dtype))

    log_future = log_density(after - particles, factor(prior.cov[following], dtype))
    log_future -= log_artificial_prior(prior, guide, following, after) + behind.log_lookahead[right]
    log_weights = (
        log_density(particles - before, factor(prior.cov[j], dtype))
        + relative_log_likelihood(data, j, guide.centre[j], particles)[1]
        + jnp.where(following == j, 0, log_future)
        - log_proposal
        - ahead.log_lookahead[left]
    )
    return None, Marginals(particles, normalize(log_weights)[0])


@compiled("smoothing_ratio")
def smoothing_step(
    key: Array,
    data: Data,
    prior: Prior,
    forward: Filtered,
    backward: Filtered,
    *,
    smoothing_ratio: int = 2,
    progress: Progress | None = None,
) -> Marginals:
    """Combine the two filters as the paper does, at a cost that is linear in the particles.

    For each interval it pairs a forward particle of the interval before with a backward particle of
    the interval after, and draws a new particle between them.

    After a forward filter with `lookahead="future"`, intervals that the random walk ties closely
    together are drawn as one block, between a pair on either side of it.

    Args:
        key: a JAX random key.
        data: the study, from `risk_sets`, `survival_data` or `prepare`, with no censoring
            intervals, frailty or excess hazard.
        prior: the random walk, a `Prior`.
        forward: the result of `forward_filter`.
        backward: the result of `backward_filter`.
        smoothing_ratio: each interval gets this many times as many particles as a filter has.
            Static under `jit`.
        progress: a function, called as `progress(stage, done, total)` as the work goes on. Not for
            use under `jit` or `vmap`.

    Returns:
        The `Marginals`, which are weighted particles for each interval given all the data.

    Examples:
        >>> forward = inference.forward_filter(key, data, prior, 200)
        >>> backward = inference.backward_filter(next_key, data, prior, forward)
        >>> inference.smoothing_step(last_key, data, prior, forward, backward).particles.shape
        (3, 400, 2)
    """
    check_count("smoothing_ratio", smoothing_ratio)
    data = as_risk_sets(data)
    prior, future = checked_prior(data, prior), forward.guide.future
    keys = jax.random.split(key, (data.num_intervals, 2))
    size = smoothing_ratio * forward.particles.shape[1]
    if future is not None:
        return Marginals(*bridge_blocks(keys, data, future.fit, forward, backward, size, progress))
    return scan_steps(
        _step,
        (keys, data, prior, forward, backward),
        None,
        data.num_intervals,
        stage="smoothing",
        progress=progress,
        size=size,
    )[1]


@compiled()
def two_filter_combination(prior: Prior, forward: Filtered, backward: Filtered) -> Marginals:
    """Combine the two filters without new draws, at a cost that is quadratic in the particles.

    This is the alternative to `smoothing_step`. It reweights each backward particle by its density
    under the forward filter's whole predictive mixture, over its density under the backward
    filter's artificial prior.

    Args:
        prior: the `Prior` that both filters ran under.
        forward: the result of `forward_filter`.
        backward: the result of `backward_filter`.

    Returns:
        The `Marginals`, which hold the backward filter's particles with new weights.

    Examples:
        >>> forward = inference.forward_filter(key, data, prior, 200)
        >>> backward = inference.backward_filter(next_key, data, prior, forward)
        >>> inference.two_filter_combination(prior, forward, backward).log_weights.shape
        (3, 200)
    """
    if not isinstance(prior, Prior):
        raise TypeError(
            "two_filter_combination needs the random walk that the filters ran under: a Prior, "
            f"not a {type(prior).__name__}"
        )
    guide = forward.guide
    assert_shape(list(prior), [guide.mean[0].shape, guide.cov.shape])
    prior = Prior(*(jnp.asarray(array, guide.mean.dtype) for array in prior))

    def one(j: Array) -> Array:
        points, before = backward.particles[j], _earlier_particles(prior, forward, j)
        transition = factor(prior.cov[j], points.dtype)
        # In the first interval all parents are equal, so any normalised weights serve.
        log_weights = forward.log_weights[j - 1]
        if guide.future is not None:
            log_weights -= log_twist(twist_at(guide.future, j - 1), before)[0]

        def log_predictive(point: Array) -> Array:
            return logsumexp(log_weights + log_density(point[None] - before, transition))

        ratio = lax.map(log_predictive, points, batch_size=64)
        ratio -= log_artificial_prior(prior, guide, j, points)
        return normalize(backward.log_weights[j] + ratio)[0]

    return Marginals(backward.particles, lax.map(one, jnp.arange(len(prior.cov))))
