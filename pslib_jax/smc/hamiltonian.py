"""Hamiltonian moves for particles whose target is a standard normal times a weight.

The normal's dynamics are a rotation, solved exactly; only the weight's are integrated numerically
(Beskos et al. 2011), so a few long steps suffice.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from pslib_jax.smc.arrays import Array, Key, fold_in, namespace, normal, uniform
from pslib_jax.smc.loops import Progress, repeat_until

TARGET_ACCEPTANCE = 0.75
TRAJECTORY = math.pi / 2  # a quarter turn gives an independent draw from a Gaussian
MAX_LEAPS = 16
FIRST_STEP = 0.55
_MIN_MOVES = 3
_PATIENCE, _STUCK = 8, 0.9  # give up if so many moves leave a correlation above this


class Point(NamedTuple):
    position: Array  # (N, K)
    log_weight: Array  # (K,)
    gradient: Array  # (N, K)


class Moved(NamedTuple):
    point: Point
    step_size: Array
    memory: Array  # (N,), the correlation left with the starting positions
    num_moves: Array
    num_passes: Array
    done: Array


def tuned(step_size: Array, accepted: Array) -> Array:
    xp = namespace(accepted)
    rate = accepted.astype(step_size.dtype).mean()
    return xp.minimum(step_size * xp.exp(1.5 * (rate - TARGET_ACCEPTANCE)), 1)


def correlation(before: Array, after: Array) -> Array:
    """Between two positions of the particles, which lie along axis 1; from 0 to 1."""
    xp = namespace(before)
    jump, spread = ((after - before) ** 2).mean(axis=1), before.var(axis=1) + after.var(axis=1)
    return xp.clip(xp.where(spread > 0, 1 - jump / spread, 1), 0, 1)


def is_finished(memory: Array, num_moves: Array, forgotten: Array) -> Array:
    mixed = (memory.max() < forgotten) & (num_moves >= _MIN_MOVES)
    return mixed | ((memory.max() > _STUCK) & (num_moves >= _PATIENCE))


class _Flight(NamedTuple):
    point: Point
    velocity: Array
    energy: Array  # (K,), kinetic energy gained
    leaps_left: Array

    @property
    def done(self) -> Array:
        return self.leaps_left == 0


def move(
    key: Key,
    weigh: Callable[[Array], tuple[Array, Array]],
    position: Array,
    forgotten: Array,
    max_passes: Any,
    progress: Progress | None = None,
) -> Moved:
    """Move particles (N, K) until their correlation with the start is below `forgotten`.

    `weigh` gives the log weights and their gradient, and each call of it is a pass.
    """
    xp, dtype = namespace(position), position.dtype

    def step(state: Moved) -> Moved:
        start, now = state.point, fold_in(key, state.num_moves)
        jitter, threshold = uniform(fold_in(now, 0), (2, position.shape[1]), dtype)
        leaps = xp.minimum(xp.ceil(TRAJECTORY / state.step_size), MAX_LEAPS)
        # Each particle gets its own step size, so that none stays stuck where the target is steep.
        angle = xp.minimum(state.step_size, TRAJECTORY / leaps) * (0.5 + jitter)

        def kick(point: Point, velocity: Array) -> tuple[Array, Array]:
            change = point.gradient * (angle / 2)
            return velocity + change, (change * (velocity + change / 2)).sum(axis=0)

        def leap(flight: _Flight) -> _Flight:
            if progress is not None:
                progress(
                    "moving the paths", int(state.num_passes + leaps - flight.leaps_left), None
                )
            here, (velocity, before) = flight.point.position, kick(flight.point, flight.velocity)
            there = xp.cos(angle) * here + xp.sin(angle) * velocity
            point = Point(there, *weigh(there))
            velocity, after = kick(point, xp.cos(angle) * velocity - xp.sin(angle) * here)
            return _Flight(point, velocity, flight.energy + before + after, flight.leaps_left - 1)

        velocity = normal(fold_in(now, 1), position.shape, dtype)
        end, _, energy, _ = repeat_until(leap, _Flight(start, velocity, 0 * angle, leaps))
        log_ratio = end.log_weight - start.log_weight - energy
        accept = xp.isfinite(log_ratio) & (xp.log(threshold) < log_ratio)
        point = jax.tree.map(lambda new, old: xp.where(accept, new, old), end, start)
        memory = state.memory * correlation(start.position, point.position)
        count, passes = state.num_moves + 1, state.num_passes + leaps
        done = is_finished(memory, count, forgotten) | (passes >= max_passes)
        return Moved(point, tuned(state.step_size, accept), memory, count, passes, done)

    first = Moved(
        Point(position, *weigh(position)),
        xp.full((), FIRST_STEP, dtype),
        xp.ones(len(position), dtype),
        xp.zeros((), xp.int32),
        xp.zeros((), dtype),
        xp.asarray(max_passes) < 1,
    )
    return repeat_until(step, first)
