"""A damped fixed-point iteration that keeps its objective from falling.

Each evaluation of a position x gives the objective there, the target T(x) of a whole step, and the
squared distance to it, the *gap*. The next trial is x + step size * (T(x) - x). The step size grows
while trials succeed and shrinks when one fails, and the iteration ends when the gap has closed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from pslib_jax.smc.arrays import Array, namespace, placeholder, repeat_until_done, select
from pslib_jax.smc.loops import Progress

# What a trial multiplies the step size by. One that gains height but ends no nearer to the fixed
# point has overshot it.
_AFTER_SUCCESS, _AFTER_OVERSHOOT, _AFTER_FAILURE = 1.5, 0.8, 0.4
_SMALLEST_STEP = 1e-9
_LEAST_WITH_SLACK = 0.1  # the step size after a success, where the objective is not exact
# An objective with slack lets two steps undo each other for ever. So after this many iterations,
# each step that widens the gap just after one has narrowed it lowers the largest step size.
_PATIENCE, _AFTER_SETBACK = 20, 0.8
_ROUNDING = 16  # of the objective, in units of its last digit


class Evaluation(NamedTuple):
    value: Array  # the objective
    target: Any  # where an undamped step would go
    gap: Array  # how far that is, squared
    output: Any


class Ascent(NamedTuple):
    position: Any
    evaluation: Evaluation
    step_size: Array
    largest_step: Array
    came_nearer: Array  # whether the last trial narrowed the gap
    iteration: Array
    converged: Array
    done: Array


class _Task(NamedTuple):
    problem: Any
    tolerance: float | Array
    max_iterations: int | Array
    slack: float | Array


def _step(task: _Task, state: Ascent, evaluate: Callable[[Any, Any], Evaluation]) -> Ascent:
    xp, best, step_size = namespace(state), state.evaluation, state.step_size
    trial = jax.tree.map(lambda x, y: x + step_size * (y - x), state.position, best.target)
    result = evaluate(task.problem, trial)
    rounding = _ROUNDING * xp.finfo(result.value.dtype).eps * (1 + xp.abs(result.value))
    nearer = result.gap < best.gap
    holds = result.value >= best.value - rounding - task.slack * xp.where(nearer, 1, step_size)
    # The first evaluation is kept even if it failed, so that the failure is what is returned.
    accept = (xp.isfinite(result.value + result.gap) & holds) | (state.iteration == 0)
    is_setback = accept & ~nearer & state.came_nearer
    lowered = xp.maximum(state.largest_step * _AFTER_SETBACK, _LEAST_WITH_SLACK)
    largest = xp.where(is_setback & (state.iteration >= _PATIENCE), lowered, state.largest_step)
    position, best = select(accept, (trial, result), (state.position, best))

    change = xp.where(accept, xp.where(nearer, _AFTER_SUCCESS, _AFTER_OVERSHOOT), _AFTER_FAILURE)
    least = xp.where(accept & (task.slack > 0), _LEAST_WITH_SLACK, 0.0)
    step_size = xp.clip(step_size * change, least, largest)
    iteration = state.iteration + 1
    converged = best.gap < task.tolerance
    stuck = (step_size < _SMALLEST_STEP) | ~xp.isfinite(best.value)
    done = converged | stuck | (iteration >= task.max_iterations)
    return Ascent(position, best, step_size, largest, nearer, iteration, converged, done)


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
    xp, dtype = namespace(problem, start), jax.tree.leaves(start)[0].dtype
    # A made-up evaluation sends the first step to the start, so `evaluate` is compiled only once.
    output = placeholder(lambda *arguments: evaluate(*arguments).output, problem, start)
    before = Evaluation(xp.zeros((), dtype), start, xp.full((), xp.inf, dtype), output)
    no, whole = xp.zeros((), bool), xp.ones((), dtype)
    state = Ascent(start, before, whole, whole, no, xp.zeros((), xp.int32), no, no)
    task = _Task(problem, tolerance, max_iterations, slack)
    return repeat_until_done(_step, task, state, stage=stage, progress=progress, evaluate=evaluate)
