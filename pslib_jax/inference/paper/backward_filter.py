"""The paper's backward information filter."""

import math
from typing import get_args

import jax
import jax.numpy as jnp
from jax import Array

from pslib_jax.inference.arguments import check_choice, checked_prior
from pslib_jax.inference.paper.auxiliary import Step, equal_particles
from pslib_jax.inference.paper.forward_filter import Filtered, Lookahead
from pslib_jax.inference.paper.guide import log_artificial_prior, relative_log_likelihood
from pslib_jax.model.prior import Prior
from pslib_jax.model.survival import Data, as_risk_sets
from pslib_jax.smc.gaussian import balanced_normal, condition_on_next, draw, factor, log_density
from pslib_jax.smc.loops import Progress, compiled, scan_steps
from pslib_jax.smc.resampling import systematic
from pslib_jax.smc.weights import normalize


def toward_next(
    prior: Prior, j: Array, means: Array, cov: Array, next_points: Array
) -> tuple[Array, Array]:
    """Condition beta_j ~ N(means, cov) on beta_{j+1}. The last interval has none, and stays."""
    is_last = j == len(prior.cov) - 1
    gain, narrowed = condition_on_next(cov, prior.cov[jnp.minimum(j + 1, len(prior.cov) - 1)])
    gain = jnp.where(is_last, 0, gain).astype(means.dtype)
    return means + (next_points - means) @ gain.T, jnp.where(is_last, cov, narrowed)


def _step(
    inputs: tuple, state: tuple[Array, Array], j: Array, lookahead: Lookahead
) -> tuple[tuple[Array, Array], tuple]:
    (noise, uniforms), data, prior, guide = inputs
    parents, parent_log_weights = state
    size, dtype = len(parents), parents.dtype

    look = jnp.zeros_like(parent_log_weights)
    if lookahead == "paper":
        look = relative_log_likelihood(data, j, guide.centre[j], parents)[1]
    log_nu, log_look_mean = normalize(parent_log_weights + look)
    ancestors = systematic(log_nu, uniforms[j], size)
    centre = guide.mean[j].astype(dtype)[None]
    means, cov = toward_next(prior, j, centre, guide.cov[j], parents)
    particles, _ = draw(noise[j], means[ancestors], factor(cov, dtype))

    # The proposal is N(mu_j, Sigma_j) p(parent | beta_j) / gamma_{j+1}(parent), so every factor
    # of the paper's weight that holds the parent cancels, except the look-ahead.
    base, change = relative_log_likelihood(data, j, guide.centre[j], particles)
    target = change + log_artificial_prior(prior, guide, j, particles)
    log_filter = log_density(particles - centre, factor(guide.cov[j], dtype))
    log_weights, log_sum = normalize(target - log_filter - look[ancestors])
    increment = base + (log_look_mean + log_sum - math.log(size)).astype(base.dtype)
    record = particles, log_weights, ancestors, increment, Step(look, log_nu, means, cov)
    return (particles, log_weights), record


@compiled("length")
def _randomness(key: Array, length: int, like: Array) -> tuple[Array, Array]:
    """For each step, noise shaped like the particles and a uniform for resampling."""
    noise_key, uniform_key = jax.random.split(key)
    noise = balanced_normal(noise_key, (length, *like.shape), like.dtype)
    return noise, jax.random.uniform(uniform_key, (length,), like.dtype)


@compiled("lookahead")
def backward_filter(
    key: Array,
    data: Data,
    prior: Prior,
    forward: Filtered,
    *,
    lookahead: Lookahead = "predictive",
    progress: Progress | None = None,
) -> Filtered:
    """Run the paper's backward filter, from the last interval to the first.

    In interval j its weighted particles follow the likelihood of that interval and all later ones,
    times an *artificial prior*. That is a Gaussian, taken from the forward filter, which makes the
    product a proper distribution.

    Args:
        key: a JAX random key.
        data: the study, from `risk_sets`, `survival_data` or `prepare`, with no censoring
            intervals, frailty or excess hazard.
        prior: the random walk, a `Prior`.
        forward: the result of `forward_filter`. It supplies the artificial prior, the number of
            particles and their precision.
        lookahead: "paper" picks the parents by this interval's likelihood at each parent.
            "predictive" and "future" pick them by their weights alone, because the next interval's
            artificial prior has already seen this interval. Static under `jit`.
        progress: a function, called as `progress(stage, done, total)` as the work goes on. Not for
            use under `jit` or `vmap`.

    Returns:
        A `Filtered`, with the intervals in their usual order.

    Examples:
        >>> forward = inference.forward_filter(key, data, prior, 200)
        >>> inference.backward_filter(next_key, data, prior, forward).particles.shape
        (3, 200, 2)
    """
    check_choice("lookahead", lookahead, *get_args(Lookahead))
    data = as_risk_sets(data)
    prior = checked_prior(data, prior)
    guide, particles = forward.guide, forward.particles
    randomness = _randomness(key, data.num_intervals, particles[0])
    _, record = scan_steps(
        _step,
        (randomness, data, prior, guide),
        equal_particles(guide.mean[-1], particles.shape[1], particles.dtype),
        data.num_intervals,
        stage="backward filter",
        progress=progress,
        reverse=True,
        lookahead=lookahead,
    )
    return Filtered._make((*record, guide))
