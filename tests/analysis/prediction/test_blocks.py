import sys

import pytest

from pslib_jax.analysis.prediction import blocks
from tests.analysis.handmade import make_fit

CALLS = {
    "scoring": lambda fit, _: fit.waic(),
    "settings": lambda fit, _: fit.standardize(at={"x": [0, 1]}),
    "reporting": lambda fit, folder: fit.report(folder / "page.html"),
}


@pytest.mark.parametrize("label", CALLS)
def test_long_work_shows_a_bar_on_a_terminal(label, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(blocks, "QUIET_SECONDS", -1)
    CALLS[label](make_fit(), tmp_path)
    assert label in capsys.readouterr().err


@pytest.mark.parametrize(("is_terminal", "quiet_seconds"), [(False, -1), (True, 1e9)])
def test_a_pipe_and_short_work_get_no_bar(is_terminal, quiet_seconds, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(blocks, "QUIET_SECONDS", quiet_seconds)
    assert list(blocks.with_progress("abc", 3, "spelling")) == list("abc")
    assert not capsys.readouterr().err
