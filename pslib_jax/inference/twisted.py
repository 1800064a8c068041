"""The twisted smoother: a particle filter guided by a Gaussian fit of the whole path.

Particles are deviations from the Gaussian's mean. They move by its Markov kernel, which has
already seen all the data, and are weighted by the true likelihood over the Gaussian site.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from pslib_jax.inference.posterior import Posterior, SmootherDiagnostics, all_finite, check_count
from pslib_jax.inference.variational import GaussianFit, gaussian_fit
from pslib_jax.model.likelihood import centred_log_likelihood
from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.backward import sample_backward, trace_ancestors
from pslib_jax.smc.gaussian import balanced_normal, whitener
from pslib_jax.smc.loops import Progress, compiled, scan_steps
from pslib_jax.smc.resampling import systematic
from pslib_jax.smc.weights import (
    effective_size,
    family_error,
    family_size,
    normalize,
    weighted_moments,
)


class _State(NamedTuple):
    deviations: Array  # (K, p)
    log_weights: Array  # (K,)
    families: Array  # (K,), each particle's ancestor in the first interval


class _Record(NamedTuple):
    state: _State
    ancestors: Array
    resampled: Array
    log_increment: Array


def log_site(gaussian: GaussianFit, j: Array, deviations: Array) -> tuple[Array, Array]:
    """What the deviations (K, p) add to the log of site j at the mean, and the gradient there."""
    precision = gaussian.sites.precision[j]
    slope = (gaussian.sites.shift[j] - precision @ gaussian.mean[j]).astype(deviations.dtype)
    gradient = slope[None] - deviations @ precision.astype(deviations.dtype)
    return (deviations * (slope[None] + gradient)).sum(axis=1) / 2, gradient


def _step(inputs: tuple, state: _State, j: Array) -> tuple[_State, _Record]:
    key, data, gaussian, threshold = inputs
    resample_key, noise_key = jax.random.split(jax.random.fold_in(key, j))
    (size, width), dtype = state.deviations.shape, state.deviations.dtype

    resampled = effective_size(state.log_weights) < threshold * size
    ancestors = lax.cond(
        resampled,
        lambda: systematic(resample_key, state.log_weights, size),
        lambda: jnp.arange(size, dtype=jnp.int32),
    )
    transition, scale = gaussian.chain.transition[j], gaussian.chain.scale[j]
    noise = balanced_normal(noise_key, (size, width), dtype)
    deviations = state.deviations[ancestors] @ transition.T.astype(dtype)
    deviations += noise @ scale.T.astype(dtype)

    base, change = centred_log_likelihood(data, j, gaussian.mean[j], deviations)
    inherited = jnp.where(resampled, -math.log(size), state.log_weights)
    log_weights, log_mean = normalize(inherited + change - log_site(gaussian, j, deviations)[0])
    state = _State(deviations, log_weights, state.families[ancestors])
    return state, _Record(state, ancestors, resampled, base + log_mean.astype(base.dtype))


def _from_weights(record: _Record, last: Array) -> tuple[Array, ...]:
    """With no resampling the particles are whole paths, and their weights say everything."""
    deviations, log_weights = record.state.deviations, record.state.log_weights[-1]
    mean, sd = jax.vmap(weighted_moments, (0, None))(deviations, log_weights)
    # The balanced noise makes the unweighted mean exact, so only the weights' spread counts.
    excess = (jnp.exp(log_weights) - 1 / len(last)) ** 2
    error = jnp.sqrt(jnp.einsum("k,jkp->jp", excess, (deviations - mean[:, None]) ** 2))
    return (
        deviations[:, last],
        mean,
        sd,
        error,
        jnp.full_like(sd[:, 0], effective_size(log_weights)),
    )


def _from_backward_paths(
    key: Array, record: _Record, last: Array, gaussian: GaussianFit
) -> tuple[Array, ...]:
    deviations, log_weights, families = record.state
    size, dtype = len(last), deviations.dtype
    scale = gaussian.chain.scale
    whiteners, movable = jax.vmap(whitener)(scale @ scale.mT)
    indices = lax.cond(
        movable[1:].any(),
        lambda: sample_backward(
            key,
            deviations,
            log_weights,
            record.ancestors,
            last,
            kernel_means=jnp.roll(deviations, 1, axis=0)
            @ gaussian.chain.transition.mT.astype(dtype),
            whiteners=whiteners.astype(dtype),
            movable=movable,
            num_steps=2,
        ),
        lambda: trace_ancestors(record.ancestors, last),
    )
    paths = jnp.take_along_axis(deviations, indices[..., None], axis=1)
    families = jnp.take_along_axis(families, indices, axis=1)
    equal = jnp.full(size, 1 / size, dtype)
    mean, sd = jax.vmap(weighted_moments, (0, None))(paths, jnp.log(equal))
    error = jax.vmap(family_error, (0, None, 0))(paths, equal, families)
    return paths, mean, sd, error, jax.vmap(lambda row: family_size(row, equal, size))(families)


@compiled()
def _finish(key: Array, record: _Record, gaussian: GaussianFit) -> Posterior:
    last_key, shuffle_key, backward_key = jax.random.split(key, 3)
    log_weights = record.state.log_weights
    size = log_weights.shape[1]
    last = jax.random.permutation(shuffle_key, systematic(last_key, log_weights[-1], size))
    paths, shift, sd, error, paths_ess = lax.cond(
        record.resampled.any(),
        lambda: _from_backward_paths(backward_key, record, last, gaussian),
        lambda: _from_weights(record, last),
    )
    # log of (the Gaussian model's evidence) / (the sites at the mean), free of cancellation.
    offset = -(gaussian.sites.precision * gaussian.cov).sum() / 2 - gaussian.chain.divergence
    log_evidence = record.log_increment.sum() + offset
    ess = effective_size(log_weights)
    before_resampling = jnp.append(record.resampled[1:], True)
    evidence_variance = jnp.where(before_resampling, 1 / ess - 1 / size, 0).sum()

    dtype = gaussian.mean.dtype
    mean = gaussian.mean + shift.astype(dtype)
    diagnostics = SmootherDiagnostics(
        ess={"filter": ess, "paths": paths_ess},
        mc_error=error.astype(dtype),
        log_evidence_error=jnp.sqrt(jnp.maximum(evidence_variance, 0)),
        converged=gaussian.converged,
        finite=all_finite(mean, sd, log_evidence),
        num_moves=jnp.zeros((), jnp.int32),
    )
    paths = gaussian.mean[None] + paths.swapaxes(0, 1).astype(dtype)
    return Posterior(mean, sd.astype(dtype), paths, log_evidence, diagnostics)


@compiled("num_particles", "particle_dtype")
def twisted_smoother(
    key: Array,
    data: RiskSets,
    prior: Prior,
    num_particles: int = 2000,
    *,
    gaussian: GaussianFit | None = None,
    resample_below: float | Array = 0.3,
    particle_dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """Joint posterior paths and the log evidence, for one pass of the particles over the data.

    The diagnostics' `ess` has "filter", the weights' ESS, and "paths", the effective number of
    independent lineages among the paths. Where that is low, follow with `rejuvenate`.

    Args:
        num_particles: K. Static under `jit`.
        gaussian: the `gaussian_fit` of this data and prior, if it is at hand.
        resample_below: resample when the weights' ESS falls below this share of K.
        particle_dtype: precision of the particles; the data's by default. With float64 data,
            float32 doubles the speed and leaves the matrix algebra in float64.
        progress: called as `progress(stage, done, total)`. The steps are then dispatched one at
            a time, so Ctrl-C works. Not for use under `jit` or `vmap`.
    """
    check_count("num_particles", num_particles)
    if gaussian is None:
        gaussian = gaussian_fit(data, prior, progress=progress)
    dtype = data.widths.dtype if particle_dtype is None else particle_dtype
    filter_key, paths_key = jax.random.split(key)
    start = _State(
        jnp.zeros((num_particles, data.num_coefficients), dtype),
        jnp.full(num_particles, -math.log(num_particles), dtype),
        jnp.arange(num_particles, dtype=jnp.int32),
    )
    inputs = filter_key, data, gaussian, resample_below
    _, record = scan_steps(
        _step, inputs, start, data.num_intervals, stage="twisted filter", progress=progress
    )
    return _finish(paths_key, record, gaussian)
