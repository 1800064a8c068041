import dataclasses
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.analysis.handmade import PROFILES, make_fit, make_table, split_rows

VERSION_1 = Path(__file__).with_name("version_1.pslib")


@pytest.fixture
def saved(tmp_path):
    make_fit().save(tmp_path / "fit.pslib")
    return tmp_path / "fit.pslib"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, contents in members.items():
            archive.writestr(member, contents)


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_everything_comes_back(tmp_path):
    rows = split_rows(make_table()).assign(w=2.0)
    fit = make_fit(rows, entry_col="start", id_col="id", weights_col="w", warnings=("Beware é",))
    fit.save(tmp_path / "no suffix")
    back = ps.load(str(tmp_path / "no suffix"))
    for name in ("names", "edges", "mean", "sd", "paths", "prior", "log_evidence", "method"):
        np.testing.assert_equal(getattr(back, name), getattr(fit, name))
    pd.testing.assert_frame_equal(back.diagnostics.ess, fit.diagnostics.ess)
    for name in {field.name for field in dataclasses.fields(fit.diagnostics)} - {"ess"}:
        np.testing.assert_equal(getattr(back.diagnostics, name), getattr(fit.diagnostics, name))
    pd.testing.assert_series_equal(back.log_predictive_density(), fit.log_predictive_density())
    assert repr(back) == repr(fit)
    assert not back.paths.flags.writeable


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "=b", "é", "a"], name="who"),
        pd.Index([1, "one", 2.5, (1, 2)], tupleize_cols=False),
        pd.date_range("2020-01-01", periods=4),
        pd.MultiIndex.from_product([["u", "v"], [1, 2]], names=["site", "number"]),
    ],
)
def test_subject_labels_come_back(tmp_path, index):
    make_fit(make_table(4).set_axis(index)).save(tmp_path / "fit")
    labels = ps.load(tmp_path / "fit").log_predictive_density().index
    assert (list(labels), labels.names) == (list(index), index.names)


def test_a_fresh_process_predicts_identically(tmp_path):
    table = make_table().assign(arm=["u", "v", "w"] * 40)
    fit = make_fit(table, formula="center(x) + bs(z, df=4) + arm")
    fit.save(tmp_path / "fit")
    table.iloc[[5, 1]].to_parquet(tmp_path / "new.parquet")
    script = (
        "import numpy, pslib_jax as ps;"
        "numpy.save('out', ps.load('fit').predict_survival_function('new.parquet'))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = fit.predict_survival_function(table.iloc[[5, 1]])
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)


def test_a_file_of_version_1_still_opens():
    """Its one path has the hazards 0.5, then 0.25 from time 1. Each unit of x above its mean, 2,
    doubles them, and arm "b" triples them."""
    fit = ps.load(VERSION_1)
    assert fit.names == ("Intercept", "center(x)", "arm[T.b]")
    survival = fit.predict_survival_function({"x": [2, 3], "arm": ["a", "b"]}, 2)
    np.testing.assert_allclose(survival.iloc[0], np.exp([-0.75, -0.75 * 6]))
    # Subject "p" has x = 2 and arm "a", and dies at time 2.
    assert fit.log_predictive_density()["p"] == pytest.approx(np.log(0.25) - 0.75)
    assert "4 subjects" in repr(fit)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    before = saved.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        make_fit(seed=5).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
def test_saving_over_a_private_file_keeps_it_private(saved):
    saved.chmod(0o600)
    make_fit().save(saved)
    assert saved.stat().st_mode & 0o777 == 0o600


def test_impossible_paths_are_named(tmp_path):
    with pytest.raises(ps.DataError, match="no folder"):
        make_fit().save(tmp_path / "absent" / "fit")
    with pytest.raises(ps.DataError, match="not a file"):
        make_fit().save(tmp_path)
    with pytest.raises(ps.DataError, match="Cannot read"):
        ps.load(tmp_path / "absent")


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_file_cut_short_is_refused(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(ps.DataError, match="cut short"):
        ps.load(saved)


def test_a_flipped_bit_is_refused(saved):
    contents = bytearray(saved.read_bytes())
    contents[contents.index(make_fit().paths.tobytes()) + 80] ^= 1
    saved.write_bytes(contents)
    with pytest.raises(ps.DataError, match="checksum"):
        ps.load(saved)


def test_foreign_files_are_refused(tmp_path):
    make_table().to_csv(tmp_path / "table.csv")
    np.savez(tmp_path / "arrays.npz", a=[1])
    (tmp_path / "fit.pkl").write_bytes(pickle.dumps(make_fit()))
    for name in ("table.csv", "arrays.npz", "fit.pkl"):
        with pytest.raises(ps.DataError, match="not a saved fit"):
            ps.load(tmp_path / name)


def test_a_newer_format_is_refused(saved):
    rewrite(saved, "fit.json", lambda raw: json.dumps(json.loads(raw) | {"version": 4}))
    with pytest.raises(ps.DataError, match=r"newer format version 4.*Upgrade"):
        ps.load(saved)


@pytest.mark.parametrize("paths", [np.zeros((5, 4, 2)), np.full((5, 4, 3), np.nan)])
def test_inconsistent_arrays_are_refused(saved, paths):
    rewrite(saved, "paths.npy", lambda _: as_npy(paths))
    with pytest.raises(ps.DataError, match=r"damaged.*paths"):
        ps.load(saved)


def test_a_pickle_inside_is_not_run(saved):
    marker = saved.with_name("ran")

    class Touch:
        def __reduce__(self):
            return Path.touch, (marker,)

    rewrite(saved, "paths.npy", lambda _: as_npy(np.array([Touch()])))
    with pytest.raises(ps.DataError, match="damaged"):
        ps.load(saved)
    assert not marker.exists()


def test_code_in_place_of_a_formula_is_not_run(saved):
    marker = saved.with_name("ran")
    make_fit(formula="center(x) + z").save(saved)

    def plant(raw):
        header = json.loads(raw)
        header["schema"]["factors"][0]["code"] = f"open({str(marker)!r}, 'w')"
        return json.dumps(header)

    rewrite(saved, "fit.json", plant)
    with pytest.raises(ps.DataError):
        ps.load(saved).predict_survival_function(PROFILES)
    assert not marker.exists()
