"""Wall time from process start, with no compilation cache: `pslib fit` and a NUTS script."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.support import nuts, studies


def _seconds(*arguments: object) -> float:
    env = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false", "PSLIB_CACHE": "0"}
    before = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", *map(str, arguments)], env=env, check=True, capture_output=True
    )
    return time.perf_counter() - before


def compare(
    study: studies.Study, parametrisation: str, warmup: int, draws: int
) -> dict[str, float]:
    """The command has default settings. NUTS is handed the paper's model as ready arrays."""
    with tempfile.TemporaryDirectory() as name:
        table, model = Path(name, "trace.csv"), Path(name, "model.npz")
        study.table.to_csv(table, index=False)
        np.savez(model, *nuts.dense_model(study.fit()))
        command = "fit", table, "--duration", "time", "--event", "event"
        formula = "--formula", study.arguments["formula"]
        repeats = 3 if draws > 100 else 1
        ours = float(
            np.median([_seconds("pslib_jax.cli", *command, *formula) for _ in range(repeats)])
        )
        theirs = _seconds("experiments.support.plain_nuts", model, parametrisation, warmup, draws)
    return {"pslib_fit": ours, "nuts_script": theirs, "ratio": ours / theirs}
