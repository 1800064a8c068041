"""The work of each check. NumPy simulates the inputs, so that every back end gets the same ones."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import pslib_jax as ps
from pslib_jax import inference, model
from pslib_jax.cli.check_devices.plan import Estimate, Machine, Measured, Size

MEANS, SDS, EVIDENCE = "means, in posterior sds", "sds, in posterior sds", "log evidence"
_FOLLOW_UP, _LOG_BASELINE = 3.0, -1.0
_WARM_CALLS, _WARM_SECONDS = 5, 2.0  # whichever is reached first
_CPU_TILE, _ACCELERATOR_TILE = 128, 1024


class Workload(NamedTuple):
    call: Callable[[], Any]  # what is timed
    read: Callable[[Any], dict[str, Estimate]]
    precision: str


def find_devices() -> Machine:
    devices = jax.local_devices()
    return Machine(
        platform=devices[0].platform,
        kinds=tuple(device.device_kind for device in devices),
        runtime=devices[0].client.platform_version,
        memory=(devices[0].memory_stats() or {}).get("bytes_limit"),
    )


def measure(work: str, size: Size, num_devices: int) -> Measured:
    """Time some work on so many of the default devices. 0 runs it as on a CPU with one device."""
    devices = jax.local_devices()[:num_devices]
    if len(devices) < num_devices:
        raise RuntimeError(f"JAX now finds only {len(devices)} of the {num_devices} devices")
    workload = WORKLOADS[work](size, devices)

    def timed() -> tuple[Any, float]:
        start = time.perf_counter()
        result = jax.block_until_ready(workload.call())
        return result, time.perf_counter() - start

    first, warm = timed()[1], list[float]()
    while len(warm) < _WARM_CALLS and sum(warm) < _WARM_SECONDS:
        result, seconds = timed()
        warm.append(seconds)
    return Measured(workload.read(result), workload.precision, first, float(np.median(warm)))


def _study(rows: int, covariates: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariates, times and events. The first covariate has more effect before time 1."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, covariates))
    late = np.exp(_LOG_BASELINE + x @ np.linspace(0.2, -0.4, covariates))
    early = late * np.exp(0.6 * x[:, 0])
    hazard = generator.exponential(size=rows)
    death = np.where(hazard < early, hazard / early, 1 + (hazard - early) / late)
    end = np.minimum(generator.uniform(1, 2 * _FOLLOW_UP, rows), _FOLLOW_UP)
    return x, np.minimum(death, end), death <= end


def _design(x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x])


def _default_precision() -> str:
    return jax.dtypes.canonicalize_dtype(float).name


def _fit(size: Size, devices: Sequence[Any]) -> Workload:
    import pandas as pd

    x, times, event = _study(size.fitted_rows, size.covariates)
    table = pd.DataFrame(x).add_prefix("x").assign(time=times, event=event)

    def read(fit: Any) -> dict[str, Estimate]:
        found = fit.diagnostics
        of_rows = found.subsample_error  # in posterior sds, and in the log of a weight
        of_sd = np.hypot(found.ess.to_numpy().min() ** -0.5, of_rows)
        return {
            MEANS: Estimate(fit.mean, np.hypot(found.mc_error, of_rows * fit.sd), fit.sd),
            SDS: Estimate(fit.sd, of_sd * fit.sd, fit.sd),
            EVIDENCE: Estimate(
                np.array([fit.log_evidence]), np.hypot(found.log_evidence_error, of_rows)
            ),
        }

    # With no devices the fit runs on NumPy. Its draws are float32 whatever JAX's default is.
    call = functools.partial(ps.fit, table, "time", "event", devices=devices, progress=False)
    return Workload(call, read, "float32")


def _replicate(method: Any, size: Size, devices: Sequence[Any]) -> Workload:
    x, times, event = _study(size.replicated_rows, size.covariates)
    edges = np.linspace(0, _FOLLOW_UP, size.intervals + 1)
    tile_size = _CPU_TILE if jax.default_backend() == "cpu" else _ACCELERATOR_TILE
    data = model.risk_sets(_design(x), times, event, edges, tile_size=tile_size)
    mean = np.append(_LOG_BASELINE, np.zeros(size.covariates))
    prior = model.random_walk_prior(mean, 1.0, 0.05, size.intervals)
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), size.runs)

    def call() -> Any:
        chosen = devices or jax.local_devices()[:1]
        return inference.replicate(keys, data, prior, size.particles, method=method, devices=chosen)

    def averaged(values: np.ndarray, unit: np.ndarray | float = 1.0) -> Estimate:
        error = values.std(axis=0, ddof=1, dtype=float) / len(values) ** 0.5
        return Estimate(values.mean(axis=0, dtype=float), error, unit)

    def read(runs: Any) -> dict[str, Estimate]:
        if broken := np.count_nonzero(~runs.diagnostics.finite):
            raise FloatingPointError(f"{broken} of the {size.runs} runs broke down")
        sd = runs.sd.mean(axis=0)
        return {
            MEANS: averaged(runs.mean, sd),
            SDS: averaged(runs.sd, sd),
            EVIDENCE: averaged(runs.log_evidence[:, None]),
        }

    return Workload(call, read, _default_precision())


def _predict(size: Size, devices: Sequence[Any]) -> Workload:
    x = _study(size.predicted_rows, size.covariates)[0]
    shape = size.particles, size.intervals, size.covariates + 1
    paths = np.random.default_rng(1).normal(0, 0.1, shape).cumsum(axis=1)
    paths[..., 0] += _LOG_BASELINE
    edges = np.linspace(0, _FOLLOW_UP, size.intervals + 1)
    times = np.linspace(0, _FOLLOW_UP, size.times + 1)[1:]
    device = (devices or jax.local_devices())[0]
    arrays = jax.block_until_ready(jax.device_put((_design(x), paths, edges, times), device))
    return Workload(
        functools.partial(model.survival_function, *arrays),
        lambda survival: {"survival probabilities": Estimate(np.asarray(survival))},
        _default_precision(),
    )


WORKLOADS: dict[str, Callable[[Size, Sequence[Any]], Workload]] = {
    "fit": _fit,
    **{method: functools.partial(_replicate, method) for method in ("dense", "twisted", "pslib")},
    "predict": _predict,
}
