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
        script = "experiments.support.plain_nuts", model, parametrisation, warmup, draws
        pairs = [
            (_seconds("pslib_jax.cli", *command, *formula), _seconds(*script))
            for _ in range(5 if draws > 100 else 1)
        ]
    ours, theirs = np.median(pairs, axis=0)
    return {"pslib_fit": ours, "nuts_script": theirs, "ratio": ours / theirs}
