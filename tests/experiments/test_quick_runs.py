"""Every experiment at its `--quick` size, and the notebooks."""

import importlib
from pathlib import Path

import matplotlib
import nbclient
import nbformat
import pytest

from tests.experiments.results import assert_sound, experiments

matplotlib.use("Agg")
ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.experiment
# The columns that have no value at the quick size.
UNDEFINED = {
    "paper_edm": {"standard_error": "."},  # of one data set
    "paper_times": {"cpu_seconds": "^paper$"},  # the paper timed no design so small
}


def run(monkeypatch, name, *arguments):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
    importlib.import_module(f"experiments.{name}").main()


@pytest.mark.parametrize("name", experiments(ROOT / "experiments"))
def test_experiment_writes_its_tables_and_resumes(name, tmp_path, monkeypatch):
    run(monkeypatch, name, "--quick", "--out", tmp_path)
    assert_sound(tmp_path, UNDEFINED.get(name))
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/cases/*.json")}
    run(monkeypatch, name, "--quick", "--out", tmp_path)
    assert saved and saved == {
        path: path.stat().st_mtime_ns for path in tmp_path.glob("*/cases/*.json")
    }


def test_demo(tmp_path, monkeypatch, capsys):
    run(monkeypatch, "demo", "--out", tmp_path)
    assert "hazard_ratio" in capsys.readouterr().out
    assert (tmp_path / "effects.png").stat().st_size > 10_000


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda it: it.stem)
def test_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PSLIB_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=None, startup_timeout=1800)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
