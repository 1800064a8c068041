"""Warnings stay with the fit that raised them, and with no other."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax._errors import collected, kept, warn
from pslib_jax.cli.running import main

SMALL = {"num_particles": 400, "breakpoints": [1.0], "static": True}


def table_with_a_gap():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"t": rng.exponential(2, 150), "e": rng.integers(0, 3, 150), "x": rng.normal(size=150)}
    )
    table.loc[0, "x"] = np.nan
    return table


def test_a_warning_about_the_table_is_printed_and_saved(tmp_path):
    with pytest.warns(ps.DataWarning, match="Dropped 1 of 150") as said:
        fit = ps.fit(table_with_a_gap(), "t", "e", event_value=[1, 2], missing="drop", **SMALL)
    fit.save(tmp_path / "fit")
    loaded = ps.load(tmp_path / "fit")
    assert loaded.diagnostics.data_warnings == tuple(str(it.message) for it in said)
    assert "Warning: Dropped 1 of 150" in str(loaded)
    assert "Dropped 1 of 150" in loaded._repr_html_()
    assert loaded.diagnostics.warnings == ()


def test_it_stays_with_every_fit_that_is_made_from_the_table():
    table, options = table_with_a_gap(), {"missing": "drop", **SMALL}
    with pytest.warns(ps.DataWarning, match="Dropped") as said:
        risks = ps.fit_competing(table, "t", "e", **options)
    assert len(said) == 1
    with pytest.warns(ps.DataWarning, match="Dropped"):
        search = ps.select(table, "t", "e", event_value=[1, 2], formulas=["x"], folds=2, **options)
    for fit in (*risks.fits.values(), search.best):
        (text,) = fit.diagnostics.data_warnings
        assert text.startswith("Dropped 1 of 150")


def test_the_command_keeps_the_warnings_about_its_file(tmp_path, capsys):
    table = table_with_a_gap().dropna().assign(e=lambda it: it["e"] > 0, town="Zürich")
    table.to_csv(tmp_path / "study.csv", index=False, encoding="cp1252")
    flags = [
        "--duration",
        "t",
        "--event",
        "e",
        "--formula",
        "x",
        "--static",
        "--num-particles",
        "400",
    ]
    assert main(["fit", str(tmp_path / "study.csv"), *flags, "--out", str(tmp_path)]) == 0
    (text,) = ps.load(tmp_path / "fit.pslib").diagnostics.data_warnings
    assert "UTF-8" in text
    assert text in capsys.readouterr().err


def test_collecting_in_one_thread_hides_nothing_from_another():
    both_inside = threading.Barrier(2)

    def gather(name):
        with collected() as found:
            both_inside.wait()
            warn(name)
            both_inside.wait()
        return list(found)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(gather, ["first", "second"])) == [["first"], ["second"]]


def test_a_kept_copy_inherits_and_leaves_its_parent_alone():
    with warnings.catch_warnings(action="ignore"), kept() as outer:
        warn("of the file")
        with kept() as inner:
            warn("of one formula")
    assert list(inner) == ["of the file", "of one formula"]
    assert list(outer) == ["of the file"]
