"""Hamiltonian moves that restore the diversity of joint paths.

Many sparse covariates make the posterior skewed in many directions at once, and no Gaussian
proposal keeps its weights even. These moves leave the exact posterior invariant. The dynamics of
the Gaussian fit are a rotation, solved exactly; only the likelihood over the sites is integrated
numerically (Beskos et al. 2011), so a few long steps suffice and singular priors need no care.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from pslib_jax.inference.posterior import Posterior, all_finite
from pslib_jax.inference.twisted import log_site
from pslib_jax.inference.variational import GaussianFit
from pslib_jax.model.likelihood import centred_log_likelihood_and_gradient
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.gaussian import standard_normal
from pslib_jax.smc.kalman import color, times_covariance
from pslib_jax.smc.loops import Progress, compiled, repeat_steps

_TARGET_ACCEPTANCE = 0.75
_TRAJECTORY = math.pi / 2  # a quarter turn gives an independent draw from a Gaussian
_MAX_LEAPS = 16
_MIN_MOVES = 3


class _Point(NamedTuple):
    deviations: Array  # (J, K, p)
    log_weight: Array  # (K,), the log of likelihood over sites
    gradient: Array  # (J, K, p), of the log-weight
    force: Array  # (J, K, p), the gradient times the Gaussian's covariance


class _State(NamedTuple):
    point: _Point
    step_size: Array
    memory: Array  # (J, p), the correlation left with the starting paths
    num_moves: Array
    done: Array


@compiled()
def _evaluate(data: RiskSets, gaussian: GaussianFit, deviations: Array) -> _Point:
    def one(j: Array) -> tuple[Array, Array]:
        value, slope = centred_log_likelihood_and_gradient(data, j, gaussian.mean[j], deviations[j])
        site, site_slope = log_site(gaussian, j, deviations[j])
        return value - site, slope - site_slope

    values, gradient = lax.map(one, jnp.arange(data.num_intervals, dtype=jnp.int32))
    force = times_covariance(gaussian.chain, gradient)
    return _Point(deviations, values.sum(axis=0), gradient, force)


def _kick(point: _Point, velocity: Array, time: Array) -> tuple[Array, Array]:
    """The velocity after a kick, and the kinetic energy that it gains."""
    change = time * point.force
    return velocity + change, (time * point.gradient * (velocity + change / 2)).sum(axis=(0, 2))


def _move(inputs: tuple, state: _State) -> _State:
    key, data, gaussian, forgotten, max_moves = inputs
    velocity_key, uniform_key = jax.random.split(jax.random.fold_in(key, state.num_moves))
    start = state.point
    shape, dtype = start.deviations.shape, start.deviations.dtype
    jitter, uniform = jax.random.uniform(uniform_key, (2, shape[1]), dtype)
    num_leaps = jnp.minimum(jnp.ceil(_TRAJECTORY / state.step_size), _MAX_LEAPS)
    # Each path gets its own step size, so that none stays stuck where the posterior is steep.
    angle = (jnp.minimum(state.step_size, _TRAJECTORY / num_leaps) * (0.5 + jitter))[None, :, None]

    def leap(_: Array, carry: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, velocity, energy = carry
        velocity, before = _kick(point, velocity, angle / 2)
        deviations = jnp.cos(angle) * point.deviations + jnp.sin(angle) * velocity
        velocity = jnp.cos(angle) * velocity - jnp.sin(angle) * point.deviations
        point = _evaluate(data, gaussian, deviations)
        velocity, after = _kick(point, velocity, angle / 2)
        return point, velocity, energy + before + after

    velocity = color(gaussian.chain, standard_normal(velocity_key, shape, dtype))
    carry = start, velocity, jnp.zeros_like(uniform)
    end, _, energy = lax.fori_loop(0, num_leaps.astype(jnp.int32), leap, carry)
    log_ratio = end.log_weight - start.log_weight - energy
    accept = jnp.isfinite(log_ratio) & (jnp.log(uniform) < log_ratio)
    point = jax.tree.map(
        lambda new, old: jnp.where(accept[None, :, None] if new.ndim == 3 else accept, new, old),
        end,
        start,
    )

    jump = ((point.deviations - start.deviations) ** 2).mean(axis=1)
    spread = point.deviations.var(axis=1) + start.deviations.var(axis=1)
    fixed = jnp.diagonal(gaussian.cov, axis1=1, axis2=2) == 0
    correlation = jnp.where(spread > 0, 1 - jump / spread, 1)
    memory = jnp.where(fixed, 0, state.memory * jnp.clip(correlation, 0, 1))
    rate = accept.astype(dtype).mean()
    step_size = jnp.minimum(state.step_size * jnp.exp(1.5 * (rate - _TARGET_ACCEPTANCE)), 1)
    count = state.num_moves + 1
    done = ((memory.max() < forgotten) & (count >= _MIN_MOVES)) | (count >= max_moves)
    return _State(point, step_size, memory, count, done)


@compiled()
def _finish(posterior: Posterior, gaussian: GaussianFit, state: _State) -> Posterior:
    dtype, old = posterior.mean.dtype, posterior.diagnostics
    deviations = state.point.deviations.swapaxes(0, 1).astype(dtype)
    mean, sd = gaussian.mean + deviations.mean(axis=0), deviations.std(axis=0)
    lineages = old.ess["paths"]
    inherited = state.memory**2 * (1 / lineages - 1 / len(deviations))[:, None]
    share = (1 / len(deviations) + inherited).astype(lineages.dtype)
    diagnostics = old._replace(
        ess={**old.ess, "paths": 1 / share.max(axis=1)},
        mc_error=sd * jnp.sqrt(share).astype(dtype),
        finite=old.finite & all_finite(mean, sd),
        num_moves=old.num_moves + state.num_moves,
    )
    return Posterior(
        mean, sd, gaussian.mean[None] + deviations, posterior.log_evidence, diagnostics
    )


@compiled("particle_dtype")
def rejuvenate(
    key: Array,
    data: RiskSets,
    gaussian: GaussianFit,
    posterior: Posterior,
    *,
    max_moves: int | Array = 40,
    particle_dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """Move every path until the paths have forgotten their common ancestors.

    A move costs several passes of the particles over the data. The log evidence stays as it was.

    Args:
        gaussian: the `gaussian_fit` of this data under the posterior's prior.
        posterior: the result of either smoother.
        max_moves: give up after so many. The diagnostics' "paths" ESS then stays low.
        particle_dtype, progress: see `twisted_smoother`.
    """
    dtype = data.widths.dtype if particle_dtype is None else particle_dtype
    deviations = (posterior.paths - gaussian.mean[None]).swapaxes(0, 1).astype(dtype)
    forgotten = jnp.sqrt(posterior.diagnostics.ess["paths"].min() / len(posterior.paths)) / 4
    state = _State(
        _evaluate(data, gaussian, deviations),
        jnp.full((), 0.55, dtype),
        jnp.ones(posterior.mean.shape, dtype),
        jnp.zeros((), jnp.int32),
        jnp.asarray(max_moves) < 1,
    )
    inputs = key, data, gaussian, forgotten, max_moves
    state = repeat_steps(_move, inputs, state, stage="moving the paths", progress=progress)
    return _finish(posterior, gaussian, state)
