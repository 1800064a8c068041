"""Every field of `fit.json`, with each wrong type and with values out of range."""

import copy
import json
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pslib_jax as ps
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.storage.archive import Contents, read_archive
from pslib_jax.analysis.storage.saving import read_record
from tests.analysis import handmade
from tests.analysis.storage import test_version_2
from tests.analysis.storage.test_saving import as_npy, rewrite

pytestmark = pytest.mark.filterwarnings("ignore::pslib_jax.DataWarning")
ABSENT = object()
WRONG = (ABSENT, None, True, "junk", "", -1, 0, 0.5, 10**6, 10**400, np.nan, [], ["junk"], {"a": 1})
STAMP_FIELDS = ("format", "version", "written_by", "arrays")  # read before the rest
IS_EXHAUSTIVE = bool(os.environ.get("PSLIB_EVERY_EDIT"))  # which takes minutes
ROWS = {
    "version_1": {"x": [2, 3], "arm": ["a", "b"]},
    "version_2": test_version_2.make_table()[:2].drop(columns="family"),
    "version_3": test_version_2.make_table()[:2].drop(columns="family"),
    "today": {"x": [0.1, 0.5], "z": [0.0, 0.2], "arm": ["u", "v"], "site": ["a", "b"]},
}


def fit_of_today():
    """One with every field that the kept files lack."""
    table = handmade.make_table().assign(arm=["u", "v", "v"] * 40, site=["a", "b"] * 60)
    table = table.assign(time=np.ceil(table.time), dead=table.dead * 2, home=table.index // 2)
    fit = handmade.make_fit(
        table,
        formula="arm * scale(x) + bs(z, df=3)",
        **{"strata": "site", "cluster_col": "home", "event_value": 2, "resolution": 1},
        rounding="nearest",
    )
    settings = {"evolution": "Learned()", "initial": "Normal(mean=0.0, cov=1.0)", "static": ["arm"]}
    study = fit._study
    study = replace(
        study,
        schema=replace(study.schema, warnings=("Beware.",)),
        recorded_entry=study.entry + 0.1,
        other_cause=~study.event & (study.rows < 30),
    )
    return replace(
        handmade.widened(fit),
        _study=study,
        _settings=fit._settings | settings | {"within_strata": True},
        diagnostics=replace(fit.diagnostics, data_warnings=("Beware.",)),
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    today = tmp_path_factory.mktemp("fits") / "today.pslib"
    fit_of_today().save(today)
    return {name: Path(__file__).with_name(f"{name}.pslib") for name in ROWS} | {"today": today}


def places(value, path=()):
    """The path to every part. In a list of plain values, or of rows of them, the first serves."""
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from places(item, (*path, key))
    elif isinstance(value, list):
        is_table = path[-1] in ("knots", "loadings", "values", "arrays", "notes")
        for key, item in enumerate(value[:1] if is_table else value):
            yield from places(item, (*path, key))


def edited(header, path, value):
    changed = copy.copy(header)
    if len(path) == 1 and value is ABSENT:
        del changed[path[0]]
    else:
        changed[path[0]] = edited(header[path[0]], path[1:], value) if path[1:] else value
    return changed


def openable_edits(file, stride):
    """Each edit that opens, with its fit. Any other must be refused by its field's name."""
    header, arrays = read_archive(file)
    for count, path in enumerate(places(header)):
        if not path or path[0] in STAMP_FIELDS:
            continue
        names = [key for key in path if isinstance(key, str) and key != "schema"] or ["schema"]
        start = count % len(WRONG)
        for value in (WRONG[start:] + WRONG[:start])[::stride]:
            try:
                record = read_record(Contents(edited(header, path, value), arrays), "it")
            except ps.DataError as error:
                assert re.search(rf"\b({'|'.join(names)})\b", str(error)), (path, value)
            else:
                yield path, value, Fit(**vars(record))


def use(fit, rows, path, folder):
    assert "Intercept" not in fit.hazard_ratios().index and "draws" in repr(fit)
    fit.save(folder / "again")
    try:
        survival = fit.predict_survival_function(rows, 1.5).to_numpy()
    except ps.DataError:
        # A column or a level may be renamed, or a range narrowed: new rows must then follow suit.
        assert {"inputs", "levels", "strata", "strata_cols", "state"} & set(path)
    else:
        assert ((survival >= 0) & (survival <= 1)).all()


@pytest.mark.parametrize(
    ("name", "stride", "most_uses"),
    [("today", 3, 99), ("version_1", 7, 8), ("version_2", 14, 6), ("version_3", 14, 6)],
)
def test_an_edit_is_refused_by_name_or_else_the_fit_works(files, name, stride, most_uses, tmp_path):
    """To be quick, each place gets a share of the values, and a field's fit is used once."""
    used = set()
    for path, value, fit in openable_edits(files[name], 1 if IS_EXHAUSTIVE else stride):
        field = tuple(key for key in path if isinstance(key, str))
        if IS_EXHAUSTIVE or (field not in used and len(used) < most_uses):
            used.add(field)
            try:
                use(fit, ROWS[name], path, tmp_path)
            except Exception as error:
                raise AssertionError((path, value)) from error
    assert len(used) > 5


def load_edited(file, folder, *edits):
    def change(raw):
        header = json.loads(raw)
        for path, value in edits:
            header = edited(header, path, value)
        return json.dumps(header)

    (folder / "edited").write_bytes(file.read_bytes())
    rewrite(folder / "edited", "fit.json", change)
    return ps.load(folder / "edited")


@pytest.mark.parametrize("field", STAMP_FIELDS)
def test_a_wrong_stamp_is_named(files, tmp_path, field):
    for value in (None, True, -1, 0.5, np.nan, [0], {"a": 1}):
        with pytest.raises(ps.DataError, match=f"field {field}"):
            load_edited(files["today"], tmp_path, ((field,), value))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("version",), 1),
        (("settings", "static"), None),
        (("settings", "static"), ["weight"]),
        (("settings", "evolution"), "Discount(factor=2)"),
        (("settings", "evolution"), "Normal(mean=0, cov=1)"),
        (("settings", "initial"), "vague"),
        (("settings", "within_strata"), "yes"),
        (("diagnostics", "subsample_error"), "unknown"),
        (("diagnostics", "data_warnings"), "Beware."),
        (("schema", "robust"), 1),
        (("schema", "cluster_col"), None),
        (("schema", "clock", "rounding"), "sideways"),
        (("schema", "factors", 1, "inputs", 0, 1), ["a"]),
        (("schema", "factors", 1, "state"), {"items": []}),  # it would learn from the new rows
    ],
)
def test_these_edits_are_refused(files, tmp_path, path, value):
    last = [key for key in path if isinstance(key, str)][-1]
    with pytest.raises(ps.DataError, match=rf"the field \S*{last}"):
        load_edited(files["today"], tmp_path, (path, value))


@pytest.mark.parametrize(
    "formula",
    [
        "poly(x, 3) + poly(z, 2, raw=True)",
        "cr(exp(x), df=3) + cc(z, df=3, constraints='center') + cs(x, df=3)",
        "bs(center(x), knots=[0], include_intercept=True) + standardize(z)",
        "I(scale(x, center=1) * center(z)) + bs(x=z, df=4)",
    ],
)
def test_no_transform_is_wrongly_refused(tmp_path, formula):
    fit = handmade.make_fit(formula=formula)
    fit.save(tmp_path / "fit")
    rows = handmade.make_table()[:3]
    np.testing.assert_array_equal(ps.load(tmp_path / "fit").design(rows), fit.design(rows))


def test_a_fit_whose_priors_are_of_the_users_own_classes_opens(tmp_path):
    class Slow(ps.RandomWalk):
        pass

    class Vague(ps.Normal):
        pass

    fit, priors = handmade.make_fit(), {"evolution": repr(Slow(0.1)), "initial": repr(Vague(0, 9))}
    replace(fit, _settings=fit._settings | priors).save(tmp_path / "fit")
    assert ps.load(tmp_path / "fit")._settings.items() >= priors.items()


@pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")
def test_a_fit_with_every_estimate_undefined_still_reports(files, tmp_path):
    estimates = ("log_evidence_error", "pareto_k", "subsample_error")
    edits = [(("diagnostics", name), None) for name in estimates]
    edits += [(("log_evidence",), None), (("settings",), {}), (("diagnostics", "comment"), "Hi")]
    fit = load_edited(files["version_1"], tmp_path, *edits)
    assert np.isnan(fit.log_evidence)
    fit.report(tmp_path / "report.html")
    assert "center(x)" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", ["cluster", "recorded_entry", "recorded_exit", "other_cause"])
def test_a_wrong_optional_array_is_named(files, tmp_path, name):
    array = np.load(files["today"])[name]
    for wrong in (array[1:], array[:, None], array.astype(str), array - 99, array * np.nan):
        (tmp_path / "edited").write_bytes(files["today"].read_bytes())
        rewrite(tmp_path / "edited", f"{name}.npy", lambda _, wrong=wrong: as_npy(wrong))
        with pytest.raises(ps.DataError, match=rf"{name}\.npy"):
            ps.load(tmp_path / "edited")
