"""Hamiltonian moves that restore the diversity of joint paths.

Many sparse covariates make the posterior skewed in many directions at once, and no Gaussian
proposal keeps its weights even. These moves leave the exact posterior invariant. The dynamics of
the Gaussian fit are a rotation, solved exactly; only the likelihood over the sites is integrated
numerically (Beskos et al. 2011), so a few long steps suffice and singular priors need no care.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from pslib_jax.inference.posterior import Posterior, all_finite
from pslib_jax.inference.twisted.smoother import log_site
from pslib_jax.inference.twisted.variational import GaussianFit
from pslib_jax.model.likelihood import centred_log_likelihood_and_gradient
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.gaussian import standard_normal
from pslib_jax.smc.hamiltonian import (
    FIRST_STEP,
    MAX_LEAPS,
    TRAJECTORY,
    correlation,
    is_finished,
    tuned,
)
from pslib_jax.smc.kalman import color, times_covariance
from pslib_jax.smc.loops import Progress, compiled, repeat_steps


class _Point(NamedTuple):
    deviations: Array  # (J, K, p)
    log_weight: Array  # (K,), the log of likelihood over sites
    gradient: Array  # (J, K, p), of the log-weight
    force: Array  # (J, K, p), the gradient times the Gaussian's covariance


class _Flight(NamedTuple):
    """A trajectory under way."""

    point: _Point
    velocity: Array
    energy: Array  # (K,), kinetic energy gained
    angle: Array  # (1, K, 1), each path's step size
    uniform: Array
    leaps_left: Array


class _State(NamedTuple):
    point: _Point
    flight: _Flight
    step_size: Array
    memory: Array  # (J, p), the correlation left with the starting paths
    num_moves: Array
    num_passes: Array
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


def _launch(key: Array, gaussian: GaussianFit, state: _State) -> _Flight:
    velocity_key, uniform_key = jax.random.split(jax.random.fold_in(key, state.num_moves))
    shape, dtype = state.point.deviations.shape, state.point.deviations.dtype
    jitter, uniform = jax.random.uniform(uniform_key, (2, shape[1]), dtype)
    leaps = jnp.minimum(jnp.ceil(TRAJECTORY / state.step_size), MAX_LEAPS)
    # Each path gets its own step size, so that none stays stuck where the posterior is steep.
    angle = (jnp.minimum(state.step_size, TRAJECTORY / leaps) * (0.5 + jitter))[None, :, None]
    velocity = color(gaussian.chain, standard_normal(velocity_key, shape, dtype))
    return _Flight(state.point, velocity, 0 * uniform, angle, uniform, leaps.astype(jnp.int32))


def _leap(data: RiskSets, gaussian: GaussianFit, flight: _Flight) -> _Flight:
    position, angle = flight.point.deviations, flight.angle
    velocity, before = _kick(flight.point, flight.velocity, angle / 2)
    point = _evaluate(data, gaussian, jnp.cos(angle) * position + jnp.sin(angle) * velocity)
    velocity, after = _kick(point, jnp.cos(angle) * velocity - jnp.sin(angle) * position, angle / 2)
    energy = flight.energy + before + after
    return _Flight(point, velocity, energy, angle, flight.uniform, flight.leaps_left - 1)


def _land(gaussian: GaussianFit, state: _State, forgotten: Array, max_passes: Array) -> _State:
    """Accept or reject each path's trajectory, tune the step size and decide whether to go on."""
    start, (end, _, energy, _, uniform, _) = state.point, state.flight
    log_ratio = end.log_weight - start.log_weight - energy
    accept = jnp.isfinite(log_ratio) & (jnp.log(uniform) < log_ratio)
    point = jax.tree.map(
        lambda new, old: jnp.where(accept[None, :, None] if new.ndim == 3 else accept, new, old),
        end,
        start,
    )

    fixed = jnp.diagonal(gaussian.cov, axis1=1, axis2=2) == 0
    memory = jnp.where(fixed, 0, state.memory * correlation(start.deviations, point.deviations))
    step_size, count = tuned(state.step_size, accept), state.num_moves + 1
    done = is_finished(memory, count, forgotten) | (state.num_passes >= max_passes)
    return _State(point, state.flight, step_size, memory, count, state.num_passes, done)


def _step(inputs: tuple, state: _State) -> _State:
    """One pass over the data, so that a caller who steps from the host never waits longer."""
    key, data, gaussian, *limits = inputs
    idle = state.flight.leaps_left == 0
    flight = lax.cond(idle, lambda: _launch(key, gaussian, state), lambda: state.flight)
    state = state._replace(flight=_leap(data, gaussian, flight), num_passes=state.num_passes + 1)
    return lax.cond(
        state.flight.leaps_left == 0, lambda: _land(gaussian, state, *limits), lambda: state
    )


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
    max_passes: int | Array = 600,
    particle_dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """Move every path until the paths have forgotten their common ancestors.

    A move costs 2 to 16 passes of the particles over the data. The log evidence stays as it was.

    Args:
        gaussian: the `gaussian_fit` of this data under the posterior's prior.
        posterior: the result of either smoother.
        max_passes: start no move after so many passes, nor if the paths hardly move. The
            diagnostics' "paths" ESS then stays low.
        particle_dtype, progress: see `twisted_smoother`.
    """
    dtype = data.widths.dtype if particle_dtype is None else particle_dtype
    deviations = (posterior.paths - gaussian.mean[None]).swapaxes(0, 1).astype(dtype)
    forgotten = jnp.sqrt(posterior.diagnostics.ess["paths"].min() / len(posterior.paths)) / 4
    point, zero = _evaluate(data, gaussian, deviations), jnp.zeros((), jnp.int32)
    blank = jnp.zeros_like(point.log_weight)
    state = _State(
        point,
        _Flight(point, deviations, blank, blank[None, :, None], blank, zero),
        jnp.full((), FIRST_STEP, dtype),
        jnp.ones(posterior.mean.shape, dtype),
        zero,
        zero,
        jnp.asarray(max_passes) < 1,
    )
    inputs = key, data, gaussian, forgotten, max_passes
    state = repeat_steps(_step, inputs, state, stage="moving the paths", progress=progress)
    return _finish(posterior, gaussian, state)
