"""Hamiltonian moves for particles whose target is a Gaussian times a weight.

The target is N(x; 0, C) w(x). A move draws a velocity v ~ N(0, C), and then takes several *leaps*
of size a (Beskos, Pinski, Sanz-Serna and Stuart 2011):

    kick      v <- v + (a / 2) C grad log w(x)
    rotate    (x, v) <- (x cos a + v sin a,  v cos a - x sin a)
    kick      as before, at the new x

The rotation solves the Gaussian's dynamics exactly, so a few long leaps suffice where w is nearly
flat. The end is accepted with probability w(end) / w(start) * exp(-kinetic energy of the kicks),
which leaves the target invariant. C is never inverted, so it may be singular.

Each leap is one pass over the data. Moves are rare and long, so they always run compiled.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pslib_jax.smc.arrays import map_batches
from pslib_jax.smc.gaussian import standard_normal
from pslib_jax.smc.loops import Progress, repeat_steps

_TRAJECTORY = math.pi / 2  # a quarter turn gives an independent draw from a Gaussian
_MAX_LEAPS = 16
_FIRST_STEP_SIZE, _LARGEST_STEP_SIZE = 0.55, 1.0
_TARGET_ACCEPTANCE, _TUNING_RATE = 0.75, 1.5
_MIN_MOVES = 3
_PATIENCE, _STUCK = 8, 0.9  # give up if so many moves leave a correlation above this
_INHERITED_ERROR = 0.25  # at most, in units of the Monte Carlo error of independent draws


class Dynamics(NamedTuple):
    """The target. Both functions first take the caller's `inputs`, and then particles (..., K)."""

    log_weight: Callable[[Any, Array], Array]  # (K,)
    colour: Callable[[Any, Array], Array]  # a linear map from white noise to draws of N(0, C)
    batch_size: int  # the most particles that `log_weight` should get at once


class Moved(NamedTuple):
    position: Array  # (..., K)
    error_share: Array  # (...), the squared Monte Carlo error of a mean, in posterior variances
    num_moves: Array


class _Point(NamedTuple):
    position: Array
    log_weight: Array  # (K,)
    gradient: Array  # of the log weight
    force: Array  # C times the gradient


class _Flight(NamedTuple):
    """A move under way."""

    point: _Point
    velocity: Array
    energy: Array  # (K,), kinetic energy gained
    angle: Array  # (K,), the size of each particle's leaps
    uniform: Array  # (K,), which decides the acceptance
    leaps_left: Array


class _State(NamedTuple):
    point: _Point
    flight: _Flight
    step_size: Array
    memory: Array  # (...), the correlation left with the starting positions
    num_moves: Array
    num_passes: Array
    done: Array


class _Task(NamedTuple):
    key: Array
    inputs: Any
    enough_memory: Array  # stop once every correlation is below this
    max_passes: int | Array


def _evaluate(dynamics: Dynamics, inputs: Any, position: Array) -> _Point:
    def with_gradient(batch: Any) -> tuple[Array, Array]:
        log_weight, backward = jax.vjp(lambda x: dynamics.log_weight(inputs, x), batch)
        return log_weight, backward(jnp.ones_like(log_weight))[0]  # the particles are independent

    log_weight, gradient = map_batches(with_gradient, position, dynamics.batch_size)
    transposed = jax.vjp(lambda noise: dynamics.colour(inputs, noise), gradient)[1]
    return _Point(position, log_weight, gradient, dynamics.colour(inputs, transposed(gradient)[0]))


def _launch(dynamics: Dynamics, task: _Task, state: _State) -> _Flight:
    velocity_key, uniform_key = jax.random.split(jax.random.fold_in(task.key, state.num_moves))
    shape, dtype = state.point.position.shape, state.point.position.dtype
    jitter, uniform = jax.random.uniform(uniform_key, (2, shape[-1]), dtype)
    leaps = jnp.minimum(jnp.ceil(_TRAJECTORY / state.step_size), _MAX_LEAPS)
    # Each particle gets its own step size, so that none stays stuck where the target is steep.
    angle = jnp.minimum(state.step_size, _TRAJECTORY / leaps) * (0.5 + jitter)
    velocity = dynamics.colour(task.inputs, standard_normal(velocity_key, shape, dtype))
    return _Flight(state.point, velocity, 0 * angle, angle, uniform, leaps.astype(jnp.int32))


def _kick(point: _Point, velocity: Array, time: Array) -> tuple[Array, Array]:
    """The velocity after a kick, and the kinetic energy (K,) that it gains."""
    change = time * point.force
    gain = time * point.gradient * (velocity + change / 2)
    return velocity + change, gain.reshape(-1, gain.shape[-1]).sum(axis=0)


def _leap(dynamics: Dynamics, task: _Task, flight: _Flight) -> _Flight:
    position = flight.point.position
    angle = jnp.expand_dims(flight.angle, range(position.ndim - 1))
    velocity, first_gain = _kick(flight.point, flight.velocity, angle / 2)
    point = _evaluate(dynamics, task.inputs, jnp.cos(angle) * position + jnp.sin(angle) * velocity)
    velocity = jnp.cos(angle) * velocity - jnp.sin(angle) * position
    velocity, second_gain = _kick(point, velocity, angle / 2)
    energy = flight.energy + first_gain + second_gain
    return _Flight(point, velocity, energy, flight.angle, flight.uniform, flight.leaps_left - 1)


def _correlation(before: Array, after: Array) -> Array:
    """Between two positions of the particles, for each coordinate; from 0 to 1."""
    jump, spread = ((after - before) ** 2).mean(axis=-1), before.var(axis=-1) + after.var(axis=-1)
    return jnp.clip(jnp.where(spread > 0, 1 - jump / spread, 1), 0, 1)


def _land(task: _Task, state: _State) -> _State:
    """Accept or reject each particle's flight, tune the step size and decide whether to go on."""
    start, flight, dtype = state.point, state.flight, state.step_size.dtype
    log_ratio = (flight.point.log_weight - start.log_weight).astype(dtype) - flight.energy
    accept = jnp.isfinite(log_ratio) & (jnp.log(flight.uniform) < log_ratio)
    point = jax.tree.map(
        lambda new, old: jnp.where(jnp.broadcast_to(accept, new.shape), new, old),
        flight.point,
        start,
    )
    tuning = jnp.exp(_TUNING_RATE * (accept.astype(dtype).mean() - _TARGET_ACCEPTANCE))
    step_size = jnp.minimum(state.step_size * tuning, _LARGEST_STEP_SIZE)

    memory, count = state.memory * _correlation(start.position, point.position), state.num_moves + 1
    mixed = (memory.max() < task.enough_memory) & (count >= _MIN_MOVES)
    stuck = (memory.max() > _STUCK) & (count >= _PATIENCE)
    done = mixed | stuck | (state.num_passes >= task.max_passes)
    return _State(point, flight, step_size, memory, count, state.num_passes, done)


def _step(task: _Task, state: _State, dynamics: Dynamics) -> _State:
    """One pass over the data, so that a caller who steps from the host never waits longer.

    The first is a leap of size 0 that only evaluates the start, which saves compiling that apart.
    """
    idle, is_first = state.flight.leaps_left == 0, state.num_passes == 0
    flight = lax.cond(idle, lambda: _launch(dynamics, task, state), lambda: state.flight)
    flight = _leap(dynamics, task, flight)
    point = lax.cond(is_first, lambda: flight.point, lambda: state.point)
    state = state._replace(point=point, flight=flight, num_passes=state.num_passes + 1)
    has_arrived = (flight.leaps_left == 0) & ~is_first
    return lax.cond(has_arrived, lambda: _land(task, state), lambda: state)


def move(
    key: Array,
    dynamics: Dynamics,
    inputs: Any,
    position: Array,
    *,
    lineages: ArrayLike,
    max_passes: int | Array,
    free: Array | bool = True,
    progress: Progress | None = None,
) -> Moved:
    """Move resampled particles until they have forgotten their common ancestors.

    If a correlation m is left with the start, a mean's squared error in posterior variances is
    1 / K + m^2 (1 / lineages - 1 / K). The moves go on until the second term hardly counts.

    Args:
        position: (..., K) the particles.
        lineages: how many independent draws they are worth, for all coordinates or for each.
        max_passes: start no move after so many passes.
        free: false for the coordinates that the Gaussian holds fixed.
    """
    shape, size, dtype = position.shape[:-1], position.shape[-1], position.dtype
    lineages = jnp.broadcast_to(lineages, shape).astype(dtype)
    weight_type = jax.eval_shape(dynamics.log_weight, inputs, position[..., :1]).dtype
    still, zeros, count = jnp.zeros_like(position), jnp.zeros(size, dtype), jnp.zeros((), jnp.int32)
    point = _Point(position, zeros.astype(weight_type), still, still)
    state = _State(
        point=point,
        flight=_Flight(point, still, zeros, zeros, zeros, count + 1),
        step_size=jnp.full((), _FIRST_STEP_SIZE, dtype),
        memory=jnp.broadcast_to(free, shape).astype(dtype),
        num_moves=count,
        num_passes=count,
        done=jnp.asarray(max_passes) < 1,
    )
    task = _Task(key, inputs, _INHERITED_ERROR * jnp.sqrt(lineages.min() / size), max_passes)
    state = repeat_steps(
        _step, task, state, stage="moving the paths", progress=progress, dynamics=dynamics
    )
    error_share = 1 / size + state.memory**2 * (1 / lineages - 1 / size)
    return Moved(state.point.position, error_share, state.num_moves)
