"""Every experiment at its `--quick` size, and the notebooks."""

import importlib
from pathlib import Path

import matplotlib
import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

matplotlib.use("Agg")
ROOT = Path(__file__).parents[2]
SCRIPTS = sorted({path.stem for path in ROOT.glob("experiments/[!_]*.py")} - {"demo"})


def run(monkeypatch, name, *arguments):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
    importlib.import_module(f"experiments.{name}").main()


@pytest.mark.parametrize("name", SCRIPTS)
def test_experiment_writes_its_tables_and_resumes(name, tmp_path, monkeypatch):
    run(monkeypatch, name, "--quick", "--out", tmp_path)
    tables = list(tmp_path.glob("*/*.csv"))
    assert tables
    for path in tables:
        table = pd.read_csv(path)
        assert len(table) and not np.isinf(table.select_dtypes("number")).any(axis=None)
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/cases/*.json")}
    run(monkeypatch, name, "--quick", "--out", tmp_path)
    assert saved and saved == {
        path: path.stat().st_mtime_ns for path in tmp_path.glob("*/cases/*.json")
    }


def test_demo(tmp_path, monkeypatch, capsys):
    run(monkeypatch, "demo", "--out", tmp_path)
    assert "hazard_ratio" in capsys.readouterr().out
    assert (tmp_path / "effects.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["trace", "ess_study", "composition"])
def test_notebook_runs_and_draws(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
