"""How time and memory grow. As a script, `growth TABLE` measures default fits of that table."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

import pslib_jax as ps

CUTS = [20 * j for j in range(1, 26)]


def _peak_gigabytes() -> float:
    """Linux only. `getrusage` would not do: a child process inherits its parent's peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def _timed_fit(table: pd.DataFrame, **options: Any) -> dict[str, Any]:
    """A first and a second call."""
    seconds = []
    for _ in range(2):
        cpu, wall = time.process_time(), time.perf_counter()
        report = ps.fit(table, progress=False, **options).diagnostics
        seconds.append(time.perf_counter() - wall)
    return {
        "first_seconds": seconds[0],
        "warm_seconds": seconds[1],
        "cores_busy": (time.process_time() - cpu) / seconds[1],
        "intervals": len(report.ess),
        "least_ess": report.ess["paths"].min(),
        "moves": report.num_moves,
        "warnings": len(report.warnings),
    }


def in_rows(table: pd.DataFrame) -> dict[str, Any]:
    """In a process of its own, so that the peak memory is the fit's."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(path := f"{folder}/table.parquet")
        command = [sys.executable, "-m", "experiments.speed.growth", path]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def in_settings(table: pd.DataFrame, **options: Any) -> dict[str, Any]:
    return _timed_fit(table, duration_col="time", event_col="event", **options)


if __name__ == "__main__":
    result = in_settings(pd.read_parquet(sys.argv[1]), breakpoints=CUTS)
    print(json.dumps({**result, "peak_gigabytes": _peak_gigabytes()}))
