"""Wall time from process start, with nothing cached: a script of ours and one with lifelines."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.support import studies

SCRIPTS = {
    "ours": "import pslib_jax as ps; print(ps.fit(table, *outcome).summary())",
    "lifelines": "from lifelines import *; print(CoxPHFitter().fit(table, *outcome).summary)",
}


def _seconds(*arguments: object) -> float:
    env = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false", "PSLIB_CACHE": "0"}
    before = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], env=env, check=True, capture_output=True)
    return time.perf_counter() - before


def compare(study: studies.Study, repeats: int) -> dict[str, float]:
    """Medians of runs that take turns, with default settings. The command runs too."""
    with tempfile.TemporaryDirectory() as folder:
        study.table.to_csv(path := Path(folder, "trace.csv"), index=False)
        reading = "import sys, pandas; table = pandas.read_csv(sys.argv[1]); "
        reading += "outcome = 'time', 'event'; "
        commands: list[tuple] = [("-c", reading + script, path) for script in SCRIPTS.values()]
        commands.append(
            ("-m", "pslib_jax.cli", "fit", path, "--duration", "time", "--event", "event")
        )
        seconds = [[_seconds(*command) for command in commands] for _ in range(repeats)]
    ours, theirs, command = np.median(seconds, axis=0)
    return {"ours": ours, "lifelines": theirs, "ratio": ours / theirs, "command": command}
