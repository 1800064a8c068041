"""The likelihood kernel beside a plain vectorised C loop, in float32."""

import ctypes
import platform
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import pslib_jax as ps

PARTICLES = 2000


def _c_loop(
    design: np.ndarray, exposure: np.ndarray, particles: np.ndarray
) -> Callable[[], np.ndarray]:
    flags = [
        "-O3",
        "-march=native",
        "-ffast-math",
        "-fopenmp-simd",
        "-fPIC",
        f"-DP={design.shape[1]}",
    ]
    if platform.machine() == "x86_64":
        flags.append("-mprefer-vector-width=512")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("kernel.c")
        # Linked apart, since -ffast-math at link time would change the whole process's rounding.
        subprocess.run(["cc", *flags, "-c", str(source), "-o", "kernel.o"], cwd=folder, check=True)
        subprocess.run(
            ["cc", "-shared", "kernel.o", "-o", "kernel.so", "-lm"], cwd=folder, check=True
        )
        library = ctypes.CDLL(f"{folder}/kernel.so")
    arrays = design, exposure, np.ascontiguousarray(particles.T), np.empty(PARTICLES, np.float32)

    def run() -> np.ndarray:
        pointers = (array.ctypes.data_as(ctypes.c_void_p) for array in arrays)
        library.expected_events(len(design), PARTICLES, *pointers)
        return arrays[-1]

    return run


def compare(num_coefficients: int, rows: int) -> dict[str, float]:
    """Billions of terms a second: medians over runs that take turns."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, num_coefficients)).astype(np.float32)
    exposure = rng.random(rows, np.float32)
    particles = rng.normal(0, 0.1, (PARTICLES, num_coefficients)).astype(np.float32)
    data = ps.model.risk_sets(design, exposure, np.zeros(rows), np.arange(2), tile_size=1024)
    on_device = jax.device_put(particles)
    runners = [
        _c_loop(design, exposure, particles),
        lambda: -np.asarray(ps.model.interval_log_likelihood(data, 0, on_device)),
    ]
    np.testing.assert_allclose(runners[0](), runners[1](), rtol=1e-3)
    seconds = np.empty((15, 2, 2))
    for repeat, which in np.ndindex(seconds.shape[:2]):
        before = np.array([time.process_time(), time.perf_counter()])
        runners[which]()
        seconds[repeat, which] = np.array([time.process_time(), time.perf_counter()]) - before
    (c_cpu, c_wall), (cpu, wall) = rows * PARTICLES / 1e9 / np.median(seconds, axis=0)
    return {
        "c": c_cpu,
        "ours_per_cpu_second": cpu,
        "cpu_ratio": cpu / c_cpu,
        "wall_ratio": wall / c_wall,
    }
