"""A typed file keeps what its types say."""

import datetime
import decimal
import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from pslib_jax import DataError, DataWarning
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import as_covariate
from pslib_jax.data.files.reading import read_table
from tests.data.files.writers import rewrite_workbook


def covariate(source, name="x"):
    table = Table(source)
    return as_covariate(table, table.column(name))


def workbook(cells):
    book = openpyxl.Workbook()
    for row in [("time", "x"), *enumerate(cells, 1)]:
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([1.125, 2.375, "1,5", 3], [1.125, 2.375, 1.5, 3]),
        ([1.125, "1.234,5", "n/a", 1e-7], [1.125, 1234.5, np.nan, 1e-7]),
        ([1.125, "2", "#DIV/0!", None], [1.125, 2, np.nan, np.nan]),
        ([True, "FALSE", None], [1, 0, np.nan]),
    ],
)
def test_a_numeric_cell_keeps_its_number_beside_text(tmp_path, cells, expected):
    workbook(cells).save(path := tmp_path / "a.xlsx")
    np.testing.assert_array_equal(covariate(path), expected)


def test_cells_of_other_types(tmp_path):
    def read(*cells):
        workbook(cells).save(path := tmp_path / "a.xlsx")
        return read_table(path)["x"].tolist()

    assert read(1, "1", "3a", "none") == ["1", "1", "3a", "none"]
    assert read(datetime.datetime(9999, 12, 31), "-")[0].year == 9999
    spans = [datetime.timedelta(hours=6), datetime.timedelta(hours=36)]
    assert read(datetime.time(6), spans[1]) == spans
    with pytest.raises(DataError, match="ambiguous"):
        read(1.5, "1,234")


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = workbook([1, 2, 3])
    book.active.sheet_state = "hidden"
    shown = book.create_sheet("shown")
    book.active = shown
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(DataError, match="hidden sheet to read it: 'Sheet'"):
        read_table(path)
    shown.append(["time"])
    shown.append([7])
    book.save(path)
    assert read_table(path).to_dict("list") == {"time": [7]}
    assert len(read_table(path, sheet="Sheet")) == 3


@pytest.mark.parametrize(
    "changes",
    [
        {b'ref="A1:B4"': b'ref="A1"'},
        {
            b"schemas.openxmlformats.org/%s/2006/" % part: b"purl.oclc.org/ooxml/%s/" % part
            for part in (b"spreadsheetml", b"officeDocument")
        },
    ],
    ids=["wrong dimensions", "strict"],
)
def test_workbooks_as_other_programs_write_them(tmp_path, changes):
    workbook([4, 5, 6]).save(path := tmp_path / "a.xlsx")
    rewrite_workbook(path, changes)
    assert read_table(path)["x"].tolist() == [4, 5, 6]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize(
    ("codes", "labels", "expected"),
    [
        ([0, 1, 2, 7], {0: "None"}, None),
        ([0, 0], {0: "None"}, None),
        ([1, 2, 3, 4], {1: "very poor", 4: "very good"}, None),
        ([-3, -1, 2, 3], {-3: "disagree", 3: "agree"}, None),
        ([70, 75, 99], {99: "99 or older"}, None),
        ([5, 1, 2], {1: "None", 2: "low", 5: "high", 9: "unused"}, ["None", "low", "high"]),
        ([3, 2, 1], {1: "same", 2: "other", 3: "same"}, ["same (1)", "other", "same (3)"]),
        ([1, 2, 3, 4], {4: "don't know"}, "don't know"),
        ([20, 35, 60, 999], {999: "keine Angabe"}, "keine Angabe"),
    ],
)
def test_value_labels(tmp_path, write, codes, labels, expected):
    path = str(tmp_path / f"a.{write.__name__[-3:]}")
    write(pd.DataFrame({"x": codes}, dtype="int32"), path, variable_value_labels={"x": labels})
    if expected is None:
        np.testing.assert_array_equal(covariate(path), codes)
    elif isinstance(expected, list):
        assert list(covariate(path).categories) == expected
    else:
        with pytest.raises(DataError, match=f"{expected}. in row 3"):
            covariate(path)


def test_missing_codes_are_missing(tmp_path):
    table = pd.DataFrame({"x": [1.0, 99, -3, 2]})
    ranges = {"x": [99, {"lo": -9, "hi": -1}]}
    pyreadstat.write_sav(table, sav := str(tmp_path / "a.sav"), missing_ranges=ranges)
    table = pd.DataFrame({"x": [1.0, "a", "z", 2.0]})
    pyreadstat.write_dta(
        table, dta := str(tmp_path / "a.dta"), missing_user_values={"x": list("az")}
    )
    pyreadstat.write_xport(pd.DataFrame({"x": [1, np.nan, np.nan, 2]}), xpt := tmp_path / "a.xpt")
    dot = b"." + bytes(7)
    assert xpt.read_bytes().count(dot) == 2
    xpt.write_bytes(xpt.read_bytes().replace(dot, b"A" + bytes(7), 1))  # SAS's .A
    for path in (sav, dta, xpt):
        np.testing.assert_array_equal(covariate(path), [1, np.nan, np.nan, 2])


@pytest.mark.parametrize(
    ("suffix", "shown", "number", "expected"),
    [
        ("xpt", "DATE9.", 21915, pd.Timestamp("2020-01-01")),
        ("xpt", "E8601DA10.", -1, pd.Timestamp("1959-12-31")),
        ("xpt", "DATETIME20.", 86_460, pd.Timestamp("1960-01-02 00:01")),
        ("xpt", "TIME8.", 129_600, pd.Timedelta(hours=36)),
        ("xpt", "BEST12.", 21915, 21915),
        ("sav", "EDATE10", 141_428 * 86_400, pd.Timestamp("1970-01-01")),
        ("sav", "DTIME11", 129_600, pd.Timedelta(hours=36)),
    ],
)
def test_a_display_format_makes_a_date(tmp_path, suffix, shown, number, expected):
    write = pyreadstat.write_xport if suffix == "xpt" else pyreadstat.write_sav
    path = str(tmp_path / f"a.{suffix}")
    write(pd.DataFrame({"x": [number, np.nan], "y": 1}), path, variable_format={"x": shown})
    first, second = read_table(path)["x"]
    assert first == expected and pd.isna(second)


def test_a_transport_file_in_a_code_page_packed_or_joined(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"x": ["Malm?"]}), path := tmp_path / "a.xpt")
    raw = path.read_bytes().replace(b"Malm?", b"Malm\xf6")
    (packed := tmp_path / "a.xpt.gz").write_bytes(gzip.compress(raw))
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert read_table(packed)["x"].tolist() == ["Malmö"]
    assert read_table(packed, encoding="cp1251")["x"].tolist() == ["Malmц"]
    path.write_bytes(raw + raw[240:])
    with pytest.raises(DataError, match="several data sets"):
        read_table(path)


@pytest.mark.parametrize("suffix", ["sav", "xpt", "sas7bdat"])
def test_sas_and_spss_name_damage_and_the_missing_extra(tmp_path, monkeypatch, suffix):
    (path := tmp_path / f"a.{suffix}").write_text("time,dead\n1,1\n")
    with pytest.raises(DataError, match="damaged"):
        read_table(path)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match=r"pip install 'pslib_jax\[stats\]'"):
        read_table(path)


def test_arrow_types(tmp_path):
    arm = pa.DictionaryArray.from_arrays(pa.array([1, 0, None], pa.uint8()), ["placebo", "active"])
    table = pa.table(
        {
            "id": [2**60 + 1, 2**60 + 2, None],
            "flag": [True, None, False],
            "price": [decimal.Decimal("1.10"), decimal.Decimal("0.07"), None],
            "x": arm,
        }
    )
    pq.write_table(table, path := tmp_path / "a.parquet")
    for source in (table, path, dict(zip(table.column_names, table.columns, strict=True))):
        frame = read_table(source)
        assert frame["id"].tolist() == [2**60 + 1, 2**60 + 2, pd.NA]
        assert frame["flag"].dtype == "boolean"
        assert frame["price"].tolist()[:2] == [1.1, 0.07]
    for source in (table, path, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert list(covariate(source).categories) == ["placebo", "active"]


def test_a_factor_of_numbers_stays_a_factor_in_parquet(tmp_path):
    table = pd.DataFrame({"x": pd.Categorical([3, 1, None])}, index=list("abc"))
    table.to_parquet(path := tmp_path / "a.parquet")
    assert list(covariate(path).categories) == [1, 3]


def test_a_polars_categorical_has_no_order_to_keep(tmp_path):
    frame = pl.DataFrame({"x": ["zeta", "alpha"]}, {"x": pl.Categorical})
    frame.write_parquet(path := tmp_path / "a.parquet")
    for source in (frame, path):
        assert list(covariate(source).categories) == ["alpha", "zeta"]


def test_rare_types_that_pandas_does_not_take():
    x = pa.DictionaryArray.from_arrays([3, 1, 2, 0], ["z", None, "b", "z"])
    levels = covariate(pa.table({"x": x}))
    assert (list(levels.categories), list(levels.codes)) == (["z", "b"], [0, -1, 1, 0])
    wide = pl.DataFrame({"x": [1, 2], "id": [1, 2**70]}, dict.fromkeys(["x", "id"], pl.Int128))
    assert read_table(wide).to_dict("list") == {"x": [1, 2], "id": ["1", str(2**70)]}
