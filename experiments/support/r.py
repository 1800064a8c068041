"""Running R's `survival` and `mgcv`, where they are installed."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

_READER = """
suppressMessages({library(survival); library(mgcv)})
table <- function(path, rows, names) {
    values <- matrix(readBin(path, "double", rows * length(names)), rows, byrow = TRUE)
    setNames(as.data.frame(values), names)
}
"""


@functools.cache
def available() -> bool:
    command = ["Rscript", "-e", _READER]
    if not (
        found := bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    ):
        print("R with the packages survival and mgcv is absent, so its columns are left out.")
    return found


def numbers(expression: str, **tables: pd.DataFrame) -> np.ndarray:
    """The value of an R expression, flattened, given some numeric tables by name."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [_READER]
        for name, table in tables.items():
            table.to_numpy(float).tofile(Path(folder, name))
            names = ", ".join(f'"{column}"' for column in table)
            lines.append(f'{name} <- table("{name}", {len(table)}, c({names}))')
        lines.append(f'writeBin(as.double({{{expression}}}), "result")')
        Path(folder, "script.R").write_text("\n".join(lines))
        subprocess.run(["Rscript", "script.R"], cwd=folder, check=True, capture_output=True)
        return np.fromfile(Path(folder, "result"))


def seconds(call: str, table: pd.DataFrame) -> float:
    """The wall time of a call on the table `d`."""
    return float(numbers(f'system.time({call})["elapsed"]', d=table)[0])
