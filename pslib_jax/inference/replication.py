"""Many independent runs in one call: vectorised, in batches, over all devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pslib_jax.inference.arguments import check_choice, check_count
from pslib_jax.inference.paper.smoother import pslib_smoother
from pslib_jax.inference.posterior import Posterior, SmootherDiagnostics
from pslib_jax.inference.twisted.smoother import twisted_smoother
from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.loops import Progress

_AXIS = "replications"
# Under `vmap`, an "rbg" generator draws for the whole batch from its first key.
_BATCHABLE_KEYS = ("threefry2x32",)
_SMOOTHERS: dict[str, Callable[..., Posterior]] = {
    "twisted": twisted_smoother,
    "pslib": pslib_smoother,
}


class Replications(NamedTuple):
    """M runs, as NumPy arrays with the replication first.

    Attributes:
        mean: (M, J, p).
        sd: (M, J, p).
        paths: (M, num_paths, J, p).
        log_evidence: (M,).
        diagnostics: a `SmootherDiagnostics` of stacked arrays.
    """

    mean: np.ndarray
    sd: np.ndarray
    paths: np.ndarray
    log_evidence: np.ndarray
    diagnostics: SmootherDiagnostics

    @property
    def ess(self) -> Array:
        """(J, p) `replication_ess`. It has a meaning only where the runs differ in seed alone."""
        return replication_ess(self.mean, self.sd)


def replication_ess(estimates: Any, sds: Any) -> Array:
    """The paper's ESS: the posterior variance over the between-run variance of an estimate.

    Both arguments have the independent runs on their first axis.
    """
    return (sds**2).mean(axis=0) / estimates.var(axis=0, ddof=1)


def bytes_per_run(
    method: str, num_particles: int, num_intervals: int, num_coefficients: int, itemsize: int
) -> int:
    """An upper estimate of one run's working memory, apart from the data and its tile."""
    histories = 16 if method == "pslib" else 8
    per_interval = histories * num_particles * (num_coefficients + 2) + 32 * num_coefficients**2
    return itemsize * num_intervals * per_interval


@functools.cache
def _batch_runner(
    mesh: Mesh, method: str, axes: tuple, key_impl: Any, num_paths: int, options: tuple
) -> Callable[..., Posterior]:
    def one(key_data: Array, data: RiskSets, prior: Prior) -> Posterior:
        key = jax.random.wrap_key_data(key_data, impl=key_impl)
        posterior = _SMOOTHERS[method](key, data, prior, **dict(options))
        return posterior._replace(paths=posterior.paths[:num_paths])

    specs = tuple(PartitionSpec() if axis is None else PartitionSpec(_AXIS) for axis in axes)
    sharded = jax.shard_map(
        jax.vmap(one, axes), mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False
    )
    return jax.jit(sharded)


def _gather(mesh: Mesh, array: Array) -> np.ndarray:
    """Hand every process a whole array, and wait for it.

    One program with a collective for each result can deadlock, as they are free to run at once.
    """
    if not array.is_fully_addressable:
        array = jax.device_put(array, NamedSharding(mesh, PartitionSpec()))
    return np.asarray(jax.block_until_ready(array))


def _place(mesh: Mesh, tree: Any, rows: np.ndarray | None) -> Any:
    """Spread some rows of host arrays over the devices, or copy the whole arrays to each."""
    sharding = NamedSharding(mesh, PartitionSpec() if rows is None else PartitionSpec(_AXIS))

    def place(array: np.ndarray) -> Array:
        part = array if rows is None else array[rows]
        return jax.make_array_from_callback(part.shape, sharding, lambda index: part[index])

    return jax.tree.map(place, tree)


def replicate(
    keys: Array,
    data: RiskSets,
    prior: Prior,
    num_particles: int = 2000,
    *,
    method: Literal["twisted", "pslib"] = "twisted",
    num_paths: int = 0,
    memory_budget: float = 2**30,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Replications:
    """Run a smoother once for each key. Call it outside `jit`.

    Run m gives what the smoother gives for `keys[m]`, whatever the batches and the devices. Under
    `jax.distributed`, every process makes the same call and receives all the results.

    Args:
        keys: M keys, from `jax.random.split`. With any kind but JAX's default, threefry, each
            device makes one run at a time.
        data: one data set, or M stacked ones, as `jax.vmap(risk_sets)` returns them.
        prior: one prior, or M stacked ones.
        num_paths: how many joint paths to keep from each run.
        memory_budget: bytes of working memory on each device, which sets the batch size.
        devices: all of `jax.devices()` by default.
        progress: called as `progress(stage, done, M)` after each batch.
        options: passed on to `twisted_smoother` or `pslib_smoother`.
    """
    check_choice("method", method, *_SMOOTHERS)
    check_count("num_particles", num_particles)
    if not jnp.issubdtype(keys.dtype, jax.dtypes.prng_key):
        keys = jax.random.wrap_key_data(keys)
    if keys.ndim != 1 or keys.size == 0:
        raise ValueError("keys must hold one key per run: use jax.random.split(key, M)")
    if not 0 <= num_paths <= num_particles:
        raise ValueError(f"num_paths must be between 0 and num_particles, not {num_paths}")
    total = len(keys)
    arguments = jax.tree.map(np.asarray, (jax.random.key_data(keys), data, prior))
    axes = 0, (0 if data.widths.ndim == 2 else None), (0 if prior.cov.ndim == 4 else None)
    for name, argument, axis in zip(("data", "prior"), arguments[1:], axes[1:], strict=True):
        if axis == 0 and any(leaf.shape[0] != total for leaf in jax.tree.leaves(argument)):
            raise ValueError(f"each array of a stacked {name} needs one entry per key ({total})")

    itemsize = data.widths.dtype.itemsize
    need = bytes_per_run(method, num_particles, data.num_intervals, data.num_coefficients, itemsize)
    need += 4 * itemsize * num_particles * data.rows.weight.shape[-1]
    if axes[1] == 0:
        need += sum(leaf.nbytes for leaf in jax.tree.leaves(data)) // total
    if need > memory_budget:
        raise ValueError(
            f"one run needs about {need:,} bytes, but memory_budget is {memory_budget:,.0f}: "
            "raise it, or use fewer particles"
        )
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))
    key_impl = jax.random.key_impl(keys)
    per_device = memory_budget // need if key_impl in _BATCHABLE_KEYS else 1
    num_batches = math.ceil(total / (mesh.size * per_device))
    batch_size = mesh.size * math.ceil(total / (mesh.size * num_batches))

    settings = tuple(sorted({**options, "num_particles": num_particles}.items()))
    run = _batch_runner(mesh, method, axes, key_impl, num_paths, settings)
    shared = [
        None if a == 0 else _place(mesh, x, None) for x, a in zip(arguments, axes, strict=True)
    ]
    batches = []
    for start in range(0, total, batch_size):
        # The last batch is filled up with repeats, so that every batch has one shape.
        rows = np.minimum(np.arange(start, start + batch_size), total - 1)
        placed = [
            _place(mesh, argument, rows) if copy is None else copy
            for argument, copy in zip(arguments, shared, strict=True)
        ]
        with jax.set_mesh(mesh):
            # A failed run must raise here, before a collective waits for its results.
            batch = jax.block_until_ready(run(*placed))
        batches.append(jax.tree.map(functools.partial(_gather, mesh), batch))
        if progress is not None:
            progress("replications", min(start + batch_size, total), total)
    return Replications(*jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *batches))
