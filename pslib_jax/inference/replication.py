"""Many independent runs in one call: vectorised, in batches, over all devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pslib_jax.inference.arguments import check_choice, check_count
from pslib_jax.inference.dense.smoother import DensePosterior, StratifiedPosterior, dense_smoother
from pslib_jax.inference.paper.smoother import pslib_smoother
from pslib_jax.inference.posterior import Posterior, SmootherDiagnostics
from pslib_jax.inference.twisted.smoother import twisted_smoother
from pslib_jax.model.blocks import BlockPrior, num_unknowns
from pslib_jax.model.indexed_prior import GroupedPrior
from pslib_jax.model.prior import AnyPrior, Prior, check_kind
from pslib_jax.model.survival import Data, as_survival_data
from pslib_jax.smc.loops import Progress

_AXIS = "replications"
# Under `vmap`, an "rbg" generator draws for the whole batch from its first key.
_BATCHABLE_KEYS = ("threefry2x32",)
# How many temporaries of each large shape a run is guessed to hold at once.
_TILE_COPIES, _DENSE_COPIES = 4, 8
_SMOOTHERS: dict[str, Callable[..., Any]] = {
    "twisted": twisted_smoother,
    "pslib": pslib_smoother,
    "dense": dense_smoother,
}


class Replications(NamedTuple):
    """Many runs of a smoother, as `replicate` returns them: NumPy arrays with the run first.

    Attributes:
        mean: (runs, intervals, coefficients) each run's posterior means.
        sd: (runs, intervals, coefficients) each run's posterior standard deviations.
        paths: (runs, num_paths, intervals, coefficients) the joint draws that were kept.
        log_evidence: (runs,) each run's estimate of the log marginal likelihood.
        diagnostics: a `SmootherDiagnostics` whose arrays have the runs on their first axis.
    """

    mean: np.ndarray
    sd: np.ndarray
    paths: np.ndarray
    log_evidence: np.ndarray
    diagnostics: SmootherDiagnostics

    @property
    def ess(self) -> Array:
        """The `replication_ess` (intervals, coefficients), for runs that differ in seed alone."""
        return replication_ess(self.mean, self.sd)


class DenseReplications(NamedTuple):
    """Many runs of `dense_smoother`: the fields of `Replications`, and three more.

    Attributes:
        mean: (runs, intervals, coefficients) each run's posterior means.
        sd: (runs, intervals, coefficients) each run's posterior standard deviations.
        paths: (runs, num_paths, intervals, coefficients) the joint draws that were kept.
        log_evidence: (runs,) each run's estimate of the log marginal likelihood.
        diagnostics: a `SmootherDiagnostics` whose arrays have the runs on their first axis.
        scales: (runs, particles, scales) all the draws of the prior's unknown scales. The first
            `num_paths` of a run belong with its `paths`.
        frailty_variance: (runs, particles) in the same order, or None if the data have no groups.
        pareto_k: (runs,) the tail shape of the importance weights. Above 0.7, ask for Hamiltonian
            moves with `max_passes`.
    """

    mean: np.ndarray
    sd: np.ndarray
    paths: np.ndarray
    log_evidence: np.ndarray
    diagnostics: SmootherDiagnostics
    scales: np.ndarray
    frailty_variance: np.ndarray | None
    pareto_k: np.ndarray

    @property
    def ess(self) -> Array:
        """The `replication_ess` (intervals, coefficients), for runs that differ in seed alone."""
        return replication_ess(self.mean, self.sd)


def replication_ess(estimates: Any, sds: Any) -> Array:
    """The paper's effective sample size, from independent runs on the same data.

    It is the posterior variance over the variance of the estimate between the runs: the number of
    independent draws whose mean would be as precise as one run's estimate.

    Args:
        estimates: (runs, ...) each run's posterior means.
        sds: (runs, ...) each run's posterior standard deviations.

    Returns:
        The effective sample sizes, in the shape of one run's estimates.

    Examples:
        >>> estimates, sds = jnp.array([0.9, 1.0, 1.1]), jnp.ones(3)
        >>> print(f"{inference.replication_ess(estimates, sds):.1f}")
        100.0
    """
    return (sds**2).mean(axis=0) / estimates.var(axis=0, ddof=1)


def bytes_per_run(
    method: str, num_particles: int, num_intervals: int, num_coefficients: int, itemsize: int
) -> int:
    """An upper estimate of one run's working memory, apart from the data and its tile."""
    histories = 16 if method == "pslib" else 8
    per_interval = histories * num_particles * (num_coefficients + 2) + 32 * num_coefficients**2
    return itemsize * num_intervals * per_interval


def _guessed_bytes(
    method: str, data: Data, prior: AnyPrior | GroupedPrior, num_particles: int
) -> int:
    """One run's working memory, roughly. It sets the first batch size that is tried."""
    sets, spans, groups = as_survival_data(data)
    intervals, coefficients = sets.event_sums.shape[-2:]
    tiles, tile_size = sets.rows.weight.shape[-2:]
    itemsize, of_groups = sets.widths.dtype.itemsize, 0
    if isinstance(prior, GroupedPrior):
        components, prior = prior.groups.profiles.shape[-1], prior.joint
        of_groups = (coefficients - prior.mean.shape[-1]) * components
        coefficients = prior.mean.shape[-1]
    need = bytes_per_run(method, num_particles, intervals, coefficients, itemsize)
    need += _TILE_COPIES * itemsize * num_particles * tile_size
    if method != "dense":
        return need
    unknowns = num_unknowns(prior) if isinstance(prior, BlockPrior) else intervals * coefficients
    numbers = unknowns * (unknowns + num_particles) + tiles * tile_size * intervals
    numbers += of_groups * num_particles
    if groups is not None or spans is not None:
        numbers += tiles * tile_size * num_particles  # each row's hazard under each particle
    return need + _DENSE_COPIES * itemsize * numbers


def _compiled_bytes(program: jax.stages.Compiled) -> int | None:
    """What the compiler has set aside on each device for temporaries and results, if it says."""
    report = program.memory_analysis()
    return None if report is None else report.temp_size_in_bytes + report.output_size_in_bytes


def _stacked_axes(
    method: str, data: Data, prior: AnyPrior | GroupedPrior, count: int
) -> tuple[int | None, ...]:
    """`vmap`'s axes for the keys, the data and the prior."""
    joint: Any = prior.joint if isinstance(prior, GroupedPrior) and method == "dense" else prior
    check_kind(joint)
    data_axis = 0 if as_survival_data(data).survived.widths.ndim == 2 else None
    prior_axis = 0 if (joint.cov if isinstance(joint, Prior) else joint.fixed).ndim == 4 else None
    for name, tree, axis in ("data", data, data_axis), ("prior", prior, prior_axis):
        if axis == 0 and any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(tree)):
            raise ValueError(f"each array of a stacked {name} needs one entry per key ({count})")
    return 0, data_axis, prior_axis


@functools.cache
def _batch_runner(
    mesh: Mesh, method: str, axes: tuple, key_impl: Any, num_paths: int, options: tuple
) -> jax.stages.Wrapped:
    def one(key_data: Array, data: Data, prior: AnyPrior) -> Posterior | DensePosterior:
        key = jax.random.wrap_key_data(key_data, impl=key_impl)
        posterior: Any = _SMOOTHERS[method](key, data, prior, **dict(options))
        if isinstance(posterior, StratifiedPosterior):
            posterior = DensePosterior(*posterior[:-1])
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


@overload
def replicate(
    keys: Array,
    data: Data,
    prior: AnyPrior,
    num_particles: int = ...,
    *,
    method: Literal["twisted", "pslib"] = ...,
    **options: Any,
) -> Replications: ...


@overload
def replicate(
    keys: Array,
    data: Data,
    prior: AnyPrior | GroupedPrior,
    num_particles: int = ...,
    *,
    method: Literal["dense"],
    **options: Any,
) -> DenseReplications: ...


def replicate(
    keys: Array,
    data: Data,
    prior: AnyPrior | GroupedPrior,
    num_particles: int = 2000,
    *,
    method: Literal["twisted", "pslib", "dense"] = "twisted",
    num_paths: int = 0,
    memory_budget: float = 2**30,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Replications | DenseReplications:
    """Run a smoother once for each key, in vectorised batches that are spread over the devices.

    Call it outside `jit`. Run `m` gives what the smoother gives for `keys[m]`, up to rounding,
    whatever the batches and the devices. Under `jax.distributed`, every process makes the same call
    and receives all the results.

    Args:
        keys: (runs,) random keys, from `jax.random.split`. With any kind but JAX's default,
            threefry, each device makes one run at a time.
        data: one data set for all the runs, or one for each, stacked as a `vmap` of `risk_sets` or
            `survival_data` returns them.
        prior: one prior for all the runs, or one for each, stacked likewise.
        num_particles: the number of particles in each run.
        method: the smoother: "twisted", "pslib" or "dense". Only "dense" takes a `BlockPrior`, a
            frailty, censoring intervals or an excess hazard. Where `prepare` gave a compact prior
            for many strata or random effects, only their scales are kept.
        num_paths: how many joint paths to keep from each run.
        memory_budget: bytes of working memory on each device, which sets the batch size. It is
            checked against the compiler's own count. Data that all runs share come on top.
        devices: the JAX devices that share the runs. Default: all of `jax.devices()`.
        progress: a function, called as `progress(stage, done, total)` after each batch.
        **options: passed on to `twisted_smoother`, `pslib_smoother` or `dense_smoother`.

    Returns:
        A `Replications`, or for `method="dense"` a `DenseReplications`.

    Raises:
        ValueError: if one run needs more memory than `memory_budget`.

    Examples:
        >>> keys = jax.random.split(key, 4)
        >>> runs = inference.replicate(keys, data, prior, 200, resample_below=0.0)
        >>> runs.mean.shape, runs.ess.shape
        ((4, 3, 2), (3, 2))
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
    axes = _stacked_axes(method, data, prior, total)
    arguments = jax.tree.map(np.asarray, (jax.random.key_data(keys), data, prior))
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))
    key_impl = jax.random.key_impl(keys)
    settings = tuple(sorted({**options, "num_particles": num_particles}.items()))
    runner = _batch_runner(mesh, method, axes, key_impl, num_paths, settings)

    stacked = [argument for argument, axis in zip(arguments, axes, strict=True) if axis == 0]
    input_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(stacked)) // total
    shared = [
        None if axis == 0 else _place(mesh, argument, None)
        for argument, axis in zip(arguments, axes, strict=True)
    ]

    def inputs(start: int, size: int) -> list:
        # The last batch is filled up with repeats, so that every batch has one shape.
        rows = np.minimum(np.arange(start, start + size), total - 1)
        return [
            _place(mesh, argument, rows) if copy is None else copy
            for argument, copy in zip(arguments, shared, strict=True)
        ]

    # Compile for the batch that the guess allows, and for a smaller one if that was too hopeful.
    need = input_bytes + _guessed_bytes(method, data, prior, num_particles)
    while True:
        most = max(memory_budget // need, 1) if key_impl in _BATCHABLE_KEYS else 1
        num_batches = math.ceil(total / (mesh.size * most))
        per_device = math.ceil(total / (mesh.size * num_batches))
        batch_size = mesh.size * per_device
        first = inputs(0, batch_size)
        with jax.set_mesh(mesh):
            program = runner.lower(*first).compile()
        if (counted := _compiled_bytes(program)) is not None:
            need = input_bytes + math.ceil(counted / per_device)
        if per_device * need <= memory_budget:
            break
        if per_device == 1:
            raise ValueError(
                f"one run needs about {need:,} bytes, but memory_budget is {memory_budget:,.0f}: "
                "raise it, or use fewer particles"
            )

    batches = []
    for start in range(0, total, batch_size):
        placed = inputs(start, batch_size) if start else first
        # A failed run must raise here, before a collective waits for its results.
        batch = jax.block_until_ready(program(*placed))
        batches.append(jax.tree.map(functools.partial(_gather, mesh), batch))
        if progress is not None:
            progress("replications", min(start + batch_size, total), total)
    results = jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *batches)
    return DenseReplications(*results) if method == "dense" else Replications(*results)
