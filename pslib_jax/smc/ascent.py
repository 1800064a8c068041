"""A damped fixed-point iteration that never lets its objective fall."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from pslib_jax.smc.arrays import Array, is_eager, namespace
from pslib_jax.smc.loops import Progress, repeat_steps

_SMALLEST_STEP, _LEAST_ACCEPTED = 1e-9, 0.1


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
    problem, tolerance, max_iterations, slack = inputs
    xp, best = namespace(state), state.evaluation
    trial = jax.tree.map(lambda x, y: x + state.step_size * (y - x), state.position, best.target)
    result = evaluate(problem, trial)
    rounding = 16 * xp.finfo(result.value.dtype).eps * (1 + xp.abs(result.value))
    finite = xp.isfinite(result.value + result.gap)
    nearer = result.gap < best.gap
    holds = result.value >= best.value - rounding - slack * xp.where(nearer, 1, state.step_size)
    # The first evaluation is kept even if it failed, so that the failure is what is returned.
    accept = (finite & holds) | (state.iteration == 0)
    position, best = jax.tree.map(
        lambda new, old: xp.where(accept, new, old), (trial, result), (state.position, best)
    )
    # A step that gains height but ends no nearer to the fixed point has overshot it.
    change = xp.where(accept, xp.where(nearer, 1.5, 0.8), 0.4).astype(state.step_size.dtype)
    step_size = xp.minimum(state.step_size * change, 1)
    step_size = xp.where(accept & (slack > 0), xp.maximum(step_size, _LEAST_ACCEPTED), step_size)
    iteration = state.iteration + 1
    converged = best.gap < tolerance
    stuck = (step_size < _SMALLEST_STEP) | ~xp.isfinite(best.value)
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
    slack: float = 0.0,
    progress: Progress | None = None,
) -> Ascent:
    """Step from `start` towards each `evaluate(problem, position).target` until the gap closes.

    Where the objective is only nearly that of the fixed point, a whole step, or any that narrows
    the gap, may lower it by `slack`.
    """
    xp, inputs = namespace(problem, start), (problem, tolerance, max_iterations, slack)
    no, zero = xp.zeros((), bool), xp.zeros((), xp.int32)
    if is_eager(problem, start):
        first = evaluate(problem, start)
        failed = ~xp.isfinite(first.value)
        state = Ascent(start, first, xp.ones(()), zero + 1, first.gap < tolerance, failed)
        while not (state.done or state.converged):
            if progress is not None:
                progress(stage, int(state.iteration), None)
            state = _step(inputs, state, evaluate)
        return state
    shapes = jax.eval_shape(evaluate, problem, start)
    blank = jax.tree.map(lambda shape: xp.zeros(shape.shape, shape.dtype), shapes)
    blank = blank._replace(target=start, gap=xp.full_like(blank.gap, xp.inf))
    state = Ascent(start, blank, xp.ones_like(blank.value), zero, no, no)
    return repeat_steps(_step, inputs, state, stage=stage, progress=progress, evaluate=evaluate)
