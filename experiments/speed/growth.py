"""How time and memory grow. As a script, `growth TABLE` measures default fits of that table."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pslib_jax as ps


def peak_gigabytes() -> float:
    """Linux only. `getrusage` would not do: a child process inherits its parent's peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def _timed(compute: Callable[[], Any]) -> tuple[Any, float]:
    before = time.perf_counter()
    return compute(), time.perf_counter() - before


def _facts(fit: ps.Fit) -> dict[str, Any]:
    report = fit.diagnostics
    return {
        "intervals": len(report.ess),
        "least_ess": report.ess["paths"].min(),
        "moves": report.num_moves,
        "warnings": len(report.warnings),
    }


def in_settings(table: pd.DataFrame, **options: Any) -> dict[str, Any]:
    """A second call, after any compilation."""
    compute = partial(ps.fit, table, "time", "event", progress=False, **options)
    fit, seconds = [_timed(compute) for _ in range(2)][1]
    return {"seconds": seconds, **_facts(fit)}


def in_rows(table: pd.DataFrame) -> dict[str, Any]:
    """In a process of its own, so that the call is the first and the peak memory is the fit's."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(path := f"{folder}/table.parquet")
        command = [sys.executable, "-m", "experiments.speed.growth", path]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _first_calls(table: pd.DataFrame) -> dict[str, Any]:
    fit, seconds = _timed(lambda: ps.fit(table, "time", "event", progress=False))
    found = {"fit": seconds, "peak_gigabytes": peak_gigabytes()}
    found["time_variation"] = _timed(fit.time_variation)[1]
    times = np.array([0.3, 0.9]) * fit.edges[-1]
    found["prediction"] = _timed(lambda: fit.predict_survival_function(table[:100_000], times))[1]
    return {**found, **_facts(fit), "subsample_error": fit.diagnostics.subsample_error}


if __name__ == "__main__":
    print(json.dumps(_first_calls(pd.read_parquet(sys.argv[1]))))
