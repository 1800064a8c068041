"""Compilation, and loops that run either inside compiled code or a step at a time.

Compiled code holds no host callback, and one long XLA call cannot be interrupted. So a caller who
wants progress reports and a working Ctrl-C passes `progress`, and the same steps are then
dispatched one by one from the host.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Progress = Callable[[str, int, int | None], None]
"""Called with the stage's name, the steps done, and their total where it is known."""

Args = ParamSpec("Args")
Result = TypeVar("Result")


def compiled(*static: str) -> Callable[[Callable[Args, Result]], Callable[Args, Result]]:
    """Like `jax.jit`, with full-precision matrix products, and stepping aside for `progress`.

    A GPU would otherwise multiply float32 matrices in TF32, whose error swamps log-weights.
    """

    def decorate(function: Callable[Args, Result]) -> Callable[Args, Result]:
        @functools.wraps(function)
        def precise(*args: Args.args, **kwargs: Args.kwargs) -> Result:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        jitted = jax.jit(precise, static_argnames=static)

        @functools.wraps(function)
        def call(*args: Args.args, **kwargs: Args.kwargs) -> Result:
            run = jitted if kwargs.get("progress") is None else precise
            return run(*args, **kwargs)

        return call

    return decorate


def scan_steps(
    step: Callable[..., tuple[Any, Any]],
    inputs: Any,
    carry: Any,
    length: int,
    *,
    stage: str,
    progress: Progress | None,
    reverse: bool = False,
    **static: Any,
) -> tuple[Any, Any]:
    """`lax.scan` of `step(inputs, carry, index, **static)` over `range(length)`."""
    if progress is None:
        body = functools.partial(step, inputs, **static)
        return lax.scan(body, carry, jnp.arange(length), reverse=reverse)
    jitted = jax.jit(step, static_argnames=tuple(static))
    outputs: list[Any] = [None] * length
    for done, index in enumerate(reversed(range(length)) if reverse else range(length)):
        carry, outputs[index] = jax.block_until_ready(jitted(inputs, carry, index, **static))
        progress(stage, done + 1, length)
    return carry, jax.tree.map(lambda *leaves: jnp.stack(leaves), *outputs)


def repeat_steps(
    step: Callable[..., Any],
    inputs: Any,
    state: Any,
    *,
    stage: str,
    progress: Progress | None,
    **static: Any,
) -> Any:
    """`lax.while_loop` of `step(inputs, state, **static)` until `state.done`."""
    if progress is None:
        return lax.while_loop(lambda s: ~s.done, functools.partial(step, inputs, **static), state)
    jitted = jax.jit(step, static_argnames=tuple(static))
    count = 0
    while not state.done:
        progress(stage, count, None)
        state = jitted(inputs, state, **static)
        count += 1
    return state
