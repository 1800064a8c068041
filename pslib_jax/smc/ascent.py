"""A damped fixed-point iteration that never lets its objective fall."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pslib_jax.smc.loops import Progress, repeat_steps

_SMALLEST_STEP = 1e-9


class Evaluation(NamedTuple):
    value: Array  # the objective
    target: Any  # where an undamped step would go
    gap: Array  # how far that is, squared
    output: Any


class Ascent(NamedTuple):
    position: Any
    evaluation: Evaluation
    step_size: Array
    iteration: Array
    converged: Array
    done: Array


def _step(inputs: tuple, state: Ascent, evaluate: Callable[[Any, Any], Evaluation]) -> Ascent:
    problem, tolerance, max_iterations = inputs
    best = state.evaluation
    trial = jax.tree.map(lambda x, y: x + state.step_size * (y - x), state.position, best.target)
    result = evaluate(problem, trial)
    rounding = 16 * jnp.finfo(result.value.dtype).eps * (1 + jnp.abs(result.value))
    finite = jnp.isfinite(result.value + result.gap)
    # The first evaluation is kept even if it failed, so that the failure is what is returned.
    accept = (finite & (result.value >= best.value - rounding)) | (state.iteration == 0)
    position, best = jax.tree.map(
        lambda new, old: jnp.where(accept, new, old), (trial, result), (state.position, best)
    )
    # A step that gains height but ends no nearer to the fixed point has overshot it.
    nearer = result.gap < state.evaluation.gap
    change = jnp.where(accept, jnp.where(nearer, 1.5, 0.8), 0.4).astype(state.step_size.dtype)
    step_size = jnp.minimum(state.step_size * change, 1)
    iteration = state.iteration + 1
    converged = best.gap < tolerance
    stuck = (step_size < _SMALLEST_STEP) | ~jnp.isfinite(best.value)
    done = converged | stuck | (iteration >= max_iterations)
    return Ascent(position, best, step_size, iteration, converged, done)


def ascend(
    evaluate: Callable[[Any, Any], Evaluation],
    problem: Any,
    start: Any,
    *,
    tolerance: float | Array,
    max_iterations: int | Array,
    stage: str,
    progress: Progress | None = None,
) -> Ascent:
    """Step from `start` towards each `evaluate(problem, position).target` until the gap closes."""
    shapes = jax.eval_shape(evaluate, problem, start)
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    blank = blank._replace(target=start, gap=jnp.full_like(blank.gap, jnp.inf))
    no = jnp.zeros((), bool)
    state = Ascent(start, blank, jnp.ones_like(blank.value), jnp.zeros((), jnp.int32), no, no)
    inputs = problem, tolerance, max_iterations
    return repeat_steps(_step, inputs, state, stage=stage, progress=progress, evaluate=evaluate)
