import pytest

from pslib_jax.cli import main
from tests.analysis.handmade import PROFILES, make_fit, make_table


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a study, a saved fit and some profiles."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PSLIB_CACHE", raising=False)
    make_table().to_csv("study.csv", index=False)
    make_fit().save("saved.pslib")
    PROFILES.to_csv("new.csv", index_label="who")
    return tmp_path


@pytest.fixture
def pslib(folder, capsys):
    """Run a command line in this process, and return its status, stdout and stderr."""

    def run(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
