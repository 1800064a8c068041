"""The few operations that let one function run traced under JAX, or eagerly on NumPy arrays.

Compiling a typical fit takes twenty times as long as running it. So the dense sampler is written
once against this module: JAX arrays trace it, and NumPy arrays run it on the spot.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pslib_jax.smc.loops import compiled

Array = jax.Array | np.ndarray
Index = int | slice | Array
Key = Any  # a JAX key, or a tuple of whole numbers that seeds NumPy's generator
Carry = TypeVar("Carry")
Function = TypeVar("Function", bound=Callable[..., Any])

_MAX_THREADS = 16


def is_eager(*trees: Any) -> bool:
    kinds = set(map(type, leaves := jax.tree.leaves(trees)))  # isinstance is slow for JAX's arrays
    return kinds == {np.ndarray} or not any(isinstance(leaf, jax.Array) for leaf in leaves)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is JAX's, and otherwise `numpy`."""
    return np if is_eager(*trees) else jnp


def special(xp: Any) -> Any:
    return import_module("scipy.special" if xp is np else "jax.scipy.special")


def on_device(function: Function) -> Function:
    """Compile a pass over rows if they, its first argument, are on a device.

    A caller whose other arguments are NumPy's gets NumPy's back.
    """
    jitted = compiled()(function)

    @functools.wraps(function)
    def call(rows: Any, *args: Any) -> Any:
        if is_eager(rows):
            return function(rows, *args)
        result = jitted(rows, *args)
        return jax.tree.map(to_host, result) if is_eager(args) else result

    return call  # type: ignore[return-value]


def to_host(array: Array) -> np.ndarray:
    """A whole array on every process. Waiting first raises the error of a failed computation."""
    if not array.is_fully_addressable and not array.is_fully_replicated:
        everywhere = jax.sharding.NamedSharding(array.sharding.mesh, jax.sharding.PartitionSpec())
        array = jax.device_put(array, everywhere)
    return np.asarray(jax.block_until_ready(array))


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, count: int, reverse: bool = False
) -> tuple[Carry, Any]:
    """`lax.scan` over `range(count)`; a plain loop if the carry is NumPy's."""
    if not is_eager(carry):
        return lax.scan(step, carry, jnp.arange(count), reverse=reverse)
    outputs: list[Any] = [None] * count
    for index in reversed(range(count)) if reverse else range(count):
        carry, outputs[index] = step(carry, index)
    return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def fold(step: Callable[[Carry, Any], Carry], carry: Carry, count: int) -> Carry:
    """`scan` with no outputs."""
    if is_eager(carry):
        return functools.reduce(step, range(count), carry)
    return lax.fori_loop(0, count, lambda index, value: step(value, index), carry)


def add_at(total: Array, index: Any, values: Array) -> Array:
    """`total[index] += values`, for indices that do not repeat. NumPy's total is overwritten."""
    if isinstance(total, np.ndarray):
        total[index] += values
        return total
    return total.at[index].add(values.astype(total.dtype))


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """The sums (count, ...) of the rows of `values` that share a segment."""
    if not is_eager(values, segments):
        return jax.ops.segment_sum(values, segments, count)
    from scipy.sparse import csc_array

    size = len(segments)
    picks = csc_array((np.ones(size, values.dtype), segments, np.arange(size + 1)), (count, size))
    return (picks @ values.reshape(size, -1)).reshape(count, *values.shape[1:])


def add_by_segment(total: Array, segments: Array, values: Array) -> Array:
    """`add_at` for indices that may repeat."""
    if isinstance(total, np.ndarray):
        segments, inverse = np.unique(segments, return_inverse=True)
        values = segment_sum(values, inverse, len(segments))
    return add_at(total, segments, values)


def exp_over(values: Array) -> Array:
    """The exponential of a temporary, which NumPy overwrites while it is in the cache."""
    return np.exp(values, out=values) if isinstance(values, np.ndarray) else jnp.exp(values)


def in_place(name: str, values: Array, *arguments: Any) -> Array:
    """The elementwise function `name` of a temporary, which NumPy overwrites."""
    if isinstance(values, np.ndarray):
        return getattr(np, name)(values, *arguments, out=values)
    return getattr(jnp, name)(values, *arguments)


def running_total(steps: Array) -> Array:
    """Zero, then the cumulative sums over the first axis."""
    if not isinstance(steps, np.ndarray):
        return jnp.cumsum(jnp.pad(steps, [(1, 0)] + [(0, 0)] * (steps.ndim - 1)), axis=0)
    total = np.zeros((len(steps) + 1, *steps.shape[1:]), steps.dtype)
    for index, step in enumerate(steps):  # `np.cumsum` does not vectorise over the other axes
        total[index + 1] = total[index] + step
    return total


def needed(mask: Array) -> Index:
    """An index that covers the true entries: just those for NumPy, and all of them when traced."""
    return np.flatnonzero(mask) if isinstance(mask, np.ndarray) and not mask.all() else slice(None)


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN unless the matrix is positive definite."""
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a positive definite matrix and its own log determinant, or else NaN."""
    xp, root = namespace(matrix), cholesky(matrix)
    if xp is np:
        from scipy.linalg.lapack import dpotri

        upper = dpotri(root.T)[0]
        inverse = upper + np.triu(upper, 1).T
    else:
        inverse = jax.scipy.linalg.cho_solve((root, True), jnp.eye(len(root), dtype=root.dtype))
    return inverse, 2 * xp.log(xp.diagonal(root)).sum()


def fold_in(key: Key, number: Any) -> Key:
    return (*key, int(number) + 1) if isinstance(key, tuple) else jax.random.fold_in(key, number)


def normal(key: Key, shape: tuple[int, ...], dtype: Any) -> Array:
    if isinstance(key, tuple):
        return (
            np.random.default_rng(key).standard_normal(shape, np.float32).astype(dtype, copy=False)
        )
    return jax.random.normal(key, shape, dtype)


def uniform(key: Key, shape: tuple[int, ...], dtype: Any) -> Array:
    if isinstance(key, tuple):
        return np.random.default_rng(key).random(shape, np.float32).astype(dtype, copy=False)
    return jax.random.uniform(key, shape, dtype)


def num_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Apply a NumPy function to each item, in order, on all cores."""
    items = list(items)
    if (threads := min(num_cores(), _MAX_THREADS, len(items))) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:  # the caller's context holds NumPy's error state
        jobs = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        return [job.result() for job in jobs]
    finally:
        pool.shutdown(cancel_futures=True)
