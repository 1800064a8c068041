"""SAS tables and their catalogs, through the real pyreadstat."""

import gzip

import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataWarning
from pslib_jax.data.files.reading import read_table
from tests.data.files.sas_files import catalog_bytes, table_bytes

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.DataWarning")

ARMS = {1: "placebo", 2: "active"}


@pytest.fixture
def study(tmp_path):
    frame = pd.DataFrame({"arm": [2, 1, 2], "seen": [0.0, 366, np.nan], "dose": [1.5, 1, 2]})
    formats = {"arm": ("ARMF", 8), "seen": ("DATE", 9), "dose": ("BEST", 12)}
    (path := tmp_path / "study.sas7bdat").write_bytes(table_bytes(frame, formats))
    return path


def labelled(folder, codes, name, labels, width=0):
    table = table_bytes(pd.DataFrame({"x": codes}), {"x": (name, width)})
    (path := folder / "a.sas7bdat").write_bytes(table)
    (folder / "formats.sas7bcat").write_bytes(catalog_bytes({name.upper(): labels}))
    return read_table(path)["x"]


def test_a_table_without_a_catalog_keeps_its_codes(study):
    table = read_table(study)
    assert table["arm"].tolist() == [2, 1, 2]
    assert table["seen"].tolist() == [pd.Timestamp("1960"), pd.Timestamp("1961"), pd.NaT]


def test_deleted_rows_are_not_read(tmp_path):
    frame = pd.DataFrame({"x": np.arange(12)})
    (path := tmp_path / "a.sas7bdat").write_bytes(table_bytes(frame, deleted=(1, 9)))
    assert read_table(path)["x"].tolist() == [0, 2, 3, 4, 5, 6, 7, 8, 10, 11]


@pytest.mark.parametrize(
    "name", ["study.sas7bcat", "formats.sas7bcat", "FORMATS.SAS7BCAT", "Study.sas7bcat.gz"]
)
@pytest.mark.parametrize("packed", [False, True])
def test_a_catalog_labels_the_columns_of_its_formats(study, name, packed):
    catalog = catalog_bytes({"OTHER": {1: "a", 2: "b"}, "ARMF": ARMS})
    study.with_name(name).write_bytes(gzip.compress(catalog) if name.endswith("gz") else catalog)
    if packed:
        content, study = study.read_bytes(), study.with_name("study.sas7bdat.gz")
        study.write_bytes(gzip.compress(content))
    table = read_table(study)
    assert table["arm"].tolist() == ["active", "placebo", "active"]
    assert table["arm"].cat.categories.tolist() == ["placebo", "active"]
    assert table["dose"].tolist() == [1.5, 1, 2]


@pytest.mark.parametrize("width", [0, 12])
@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("$SEX", {"f": "Female", "m": "Male"}),
        ("q12f", {0: "no", 1: "yes"}),
        ("A_NAME_OF_MANY_LETTERS", {0.5: "half", 1: "whole"}),
        ("CHANGE", {-1: "worse", 0: "same", 1: "better"}),
    ],
)
def test_kinds_of_format(tmp_path, name, labels, width):
    assert labelled(tmp_path, list(labels), name, labels, width).tolist() == list(labels.values())


def test_missing_values_stay_missing_whatever_their_labels(tmp_path):
    missing = {".": "not asked", ".A": "refused"}
    column = labelled(tmp_path, [1, np.nan, 2], "ARMF", missing | ARMS)
    assert (list(column.cat.categories), list(column.cat.codes)) == ([*ARMS.values()], [0, -1, 1])
    assert labelled(tmp_path, [0, 0], "COUNT", missing | {0: "none"}).tolist() == [0, 0]
    column = labelled(tmp_path, ["f", "", "m"], "$SEX", {"": "?", "f": "Female", "m": "Male"})
    assert list(column.cat.codes) == [0, -1, 1]


def test_a_measurement_that_is_shown_in_ranges_keeps_its_numbers(tmp_path):
    ranges = {(18, 49): "young", (50, 120): "old"}
    assert labelled(tmp_path, [18, 33, 50, 71], "AGES", ranges).tolist() == [18, 33, 50, 71]


def test_the_tables_own_catalog_comes_first_and_the_folders_fills_its_gaps(study):
    own = study.with_suffix(".sas7bcat")
    study.with_name("formats.sas7bcat").write_bytes(catalog_bytes({"ARMF": ARMS}))
    own.write_bytes(catalog_bytes({"ARMF": {1: "A", 2: "B"}}))
    assert read_table(study)["arm"].tolist() == ["B", "A", "B"]
    own.write_bytes(catalog_bytes({"OTHER": ARMS}))
    assert read_table(study)["arm"].tolist() == ["active", "placebo", "active"]


def test_a_format_that_the_catalog_lacks_is_named(study):
    study.with_name("formats.sas7bcat").write_bytes(catalog_bytes({"OTHER": ARMS}))
    with pytest.warns(DataWarning, match=r"no labels for 'arm \(ARMF.\)', so.*study.sas7bcat"):
        assert read_table(study)["arm"].tolist() == [2, 1, 2]


@pytest.mark.parametrize("kept", [0, 7, 2000, -4096, -1])
def test_a_catalog_that_is_cut_short_is_named(study, kept):
    study.with_name("formats.sas7bcat").write_bytes(catalog_bytes({"ARMF": ARMS})[:kept])
    with pytest.warns(DataWarning, match=r"formats.sas7bcat cannot be read.*cut short"):
        assert read_table(study)["arm"].tolist() == [2, 1, 2]


def test_a_catalog_has_its_own_encoding(study):
    catalog = catalog_bytes({"ARMF": {1: "Łódź", 2: "Kraków"}}, "cp1250")
    study.with_name("formats.sas7bcat").write_bytes(catalog)
    assert read_table(study)["arm"].tolist() == ["Kraków", "Łódź", "Kraków"]
