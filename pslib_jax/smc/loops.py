"""Compilation, and loops that run either inside compiled code or a step at a time.

Compiled code holds no host callback, and one long XLA call cannot be interrupted. So a caller who
wants progress reports and a working Ctrl-C passes `progress`, and the same steps are then
dispatched one by one from the host.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

Progress = Callable[[str, int, int | None], None]
"""Called with the stage's name, the steps done, and their total where it is known."""

Args = ParamSpec("Args")
Result = TypeVar("Result")

ROWS = "rows"
"""The axis of the mesh over which devices share the rows of each tile."""


class _SharedRows(NamedTuple):
    """How devices share a call's rows. Their number divides the tiles' size."""

    mesh: Any
    tile_size: int

    def pin(self, array: Any) -> jax.Array:
        """Share out an array of tiles like the rows, and give each device all of any other."""
        shape = jnp.shape(array)
        is_tiled = len(shape) > 1 and shape[-1] == self.tile_size
        axes = [*[None] * (len(shape) - 1), ROWS] if is_tiled else []
        return lax.with_sharding_constraint(array, NamedSharding(self.mesh, PartitionSpec(*axes)))


def _shared_rows(arguments: Any) -> _SharedRows | None:
    for leaf in jax.tree.leaves(arguments):
        sharding = None if isinstance(leaf, jax.core.Tracer) else getattr(leaf, "sharding", None)
        if (
            isinstance(sharding, NamedSharding)
            and sharding.mesh.axis_names == (ROWS,)
            and sharding.mesh.axis_types == (jax.sharding.AxisType.Auto,)
            and sharding.mesh.size > 1
            and tuple(sharding.spec)[max(leaf.ndim - 1, 1) :] == (ROWS,)
        ):
            return _SharedRows(sharding.mesh, leaf.shape[-1])
    return None


@functools.lru_cache(128)
def _pinned(function: Callable[..., Any], static: tuple[str, ...], rows: _SharedRows) -> Any:
    @functools.wraps(function)
    def pinned(*args: Any, **kwargs: Any) -> Any:
        return jax.tree.map(rows.pin, function(*args, **kwargs))

    return jax.jit(pinned, static_argnames=static)


def _jit(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    """`jax.jit` that does not let the compiler choose which results devices share out.

    The tiles' size is the only length that the number of devices is known to divide. The compiler
    is free to hand its sharding on to others, and JAX refuses a result that is shared unevenly.
    """
    plain = jax.jit(function, static_argnames=static)

    def call(*args: Any, **kwargs: Any) -> Any:
        rows = _shared_rows((args, kwargs))
        return (plain if rows is None else _pinned(function, static, rows))(*args, **kwargs)

    return call


def compiled(*static: str) -> Callable[[Callable[Args, Result]], Callable[Args, Result]]:
    """Like `jax.jit`, with full-precision matrix products, and stepping aside for `progress`.

    A GPU would otherwise multiply float32 matrices in TF32, whose error swamps log-weights.
    """

    def decorate(function: Callable[Args, Result]) -> Callable[Args, Result]:
        @functools.wraps(function)
        def precise(*args: Args.args, **kwargs: Args.kwargs) -> Result:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        jitted = _jit(precise, static)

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
    jitted = _jit(step, tuple(static))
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
    jitted = _jit(step, tuple(static))
    count = 0
    while not state.done:
        progress(stage, count, None)
        state = jitted(inputs, state, **static)
        count += 1
    return state
