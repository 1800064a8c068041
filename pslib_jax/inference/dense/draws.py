"""Weighted draws from the proposal, a batch of particles at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from pslib_jax.inference.dense.target import Target, weigh
from pslib_jax.inference.dense.transport import deviations
from pslib_jax.smc.arrays import (
    Array,
    Key,
    in_threads,
    is_eager,
    namespace,
    normal,
)
from pslib_jax.smc.loops import Progress

_CACHED, _HELD = 2**18, 2**24  # numbers in a cell's temporaries, and in all rows' hazards


class Draws(NamedTuple):
    """Particles, on the last axis of each field."""

    noise: Array
    log_weights: Array
    paths: Array  # (J, p, K), from the centre
    gaussian: Array  # the same, where the Gaussian fit itself leads from that noise
    log_scales: Array
    leading: Array


def joined(parts: list[Any]) -> Any:
    """Several batches of particles as one."""
    xp = namespace(parts)
    return jax.tree.map(lambda *it: xp.concatenate(it, axis=-1), *parts) if parts[1:] else parts[0]


def by_batch(target: Target, function: Callable[[Array], Any], noise: Array) -> Any:
    """`function(noise)`, for as many particles at a time as keep its temporaries small."""
    tiles, _, width = target.survived.cells.design.shape
    rows = (target.data.groups is not None) * tiles * width
    rows += 0 if target.data.spans is None else 8 * target.data.spans.weights.size
    on_cpu = is_eager(target) or jax.default_backend() == "cpu"
    most = min(
        _CACHED // max(width, 256) if on_cpu else math.inf,
        (_HELD if on_cpu else 16 * _HELD) // max(rows, 1),
    )
    total = noise.shape[1]
    count = math.ceil(total / max(most, 16))
    if is_eager(noise):
        apply = in_threads if is_eager(target) else lambda f, parts: [f(part) for part in parts]
        results = apply(function, map(np.ascontiguousarray, np.array_split(noise, count, axis=1)))
        return joined(results)
    xp = namespace(noise)
    batches = xp.pad(noise, ((0, 0), (0, -total % count))).reshape(len(noise), count, -1)

    def join(array: Array) -> Array:
        return xp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], batches[0].size)[..., :total]

    return jax.tree.map(join, lax.map(function, batches.swapaxes(0, 1)))


def draw(
    key: Key, target: Target, count: int, steps: int = 1, progress: Progress | None = None
) -> Draws:
    """Weighted particles. Their noise sums to zero, which cancels most of the error in a mean."""
    transport = target.transport
    noise = normal(key, (transport.size, count), transport.mean.dtype)
    if count > 1:
        noise = (noise - noise.mean(axis=1, keepdims=True)) * math.sqrt(count / (count - 1))

    def batch(noise: Array) -> tuple:
        log_weights, paths, pushed = weigh(target, noise)
        gaussian = paths
        if transport.blocks or transport.leading:
            gaussian = deviations(transport, noise[: len(transport.mean)])
        return log_weights, paths, gaussian, pushed.log_scales, pushed.leading

    parts: list[tuple] = []
    for part in namespace(noise).array_split(noise, steps, axis=1):
        if progress is not None:
            progress("weighing the draws", len(parts), steps)
        parts.append(by_batch(target, batch, part))
    return Draws(noise, *joined(parts))
