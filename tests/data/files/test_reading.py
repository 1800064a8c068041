import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pslib_jax import DataError, DataWarning
from pslib_jax.data.files.reading import read_table
from tests.data.samples import assert_same, encode, load, with_cell

HELD = {
    "polars": pl.from_pandas,
    "lazy polars": lambda t: pl.from_pandas(t).lazy(),
    "polars categorical": lambda t: pl.from_pandas(t).cast({"city": pl.Categorical}),
    "arrow": pa.Table.from_pandas,
    "dict": lambda t: t.to_dict("list"),
    "records": lambda t: t.to_dict("records"),
    "structured array": lambda t: t.to_records(index=False),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow columns": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda t: t.astype({"city": "category", "dead": "category"}),
    "objects": lambda t: t.astype(object),
}


@pytest.mark.parametrize("way", HELD)
def test_each_container_gives_the_same_arrays(table, way):
    held = HELD[way](table)
    study = load(held, formula=None)
    assert_same(study, load(table))
    np.testing.assert_array_equal(encode(study.schema, held)[0], study.design)


@pytest.mark.parametrize(
    ("suffix", "save"),
    [
        (".xlsx", lambda t, path: t.to_excel(path, index=False)),
        (".xlsx", lambda t, path: t.to_excel(path, startrow=2, startcol=1)),
        (".xlsx", lambda t, path: t.astype(str).to_excel(path, index=False)),
        (".parquet", lambda t, path: t.to_parquet(path)),
        (".dta", lambda t, path: t.to_stata(path, write_index=False, version=118)),
    ],
)
def test_each_format_gives_the_same_arrays(table, tmp_path, suffix, save):
    save(table, path := tmp_path / f"study{suffix}")
    assert_same(load(path, formula=None), load(table))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(DataError, match="damaged"):
        load(str(path))


def test_a_workbook_with_a_title_and_several_sheets(table, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "study.xlsx") as writer:
        pd.DataFrame({"note": ["read me"]}).to_excel(writer, sheet_name="about", index=False)
        table.to_excel(writer, sheet_name="data", startrow=2, index=False)
        writer.sheets["data"]["A1"] = "Heart study"
    with pytest.warns(DataWarning) as notices:
        assert_same(load(path), load(table))
    assert ["'data'" in str(n.message) for n in notices] == [True, False]
    assert read_table(path, sheet="about").to_dict("list") == {"note": ["read me"]}
    with pytest.raises(DataError, match="no sheet 'other'"):
        read_table(path, sheet="other")


def test_a_stray_in_a_workbook_is_named(table, tmp_path):
    with_cell(table, "age", 4, "<5").to_excel(path := tmp_path / "study.xlsx", index=False)
    with pytest.raises(DataError, match="'<5' in row 4"):
        load(path)


def test_a_stata_label_on_one_value_does_not_make_a_factor(table, tmp_path):
    table["age"] = with_cell(table, "age", 4, 999).age.astype(int)
    labels = {"age": {999: "refused"}}
    table.to_stata(path := tmp_path / "study.dta", version=118, value_labels=labels)
    with pytest.raises(DataError, match="'refused' in row 4"):
        load(path)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("scheme://study.csv", "Only local files"),
        ("no such file.csv", "no file"),
        (".", "Cannot read"),
        ("study.pkl", "Cannot read .pkl"),
        (np.ones((3, 3)), "named columns"),
        (None, "named columns"),
        ({"time": [1, 2], "dead": [1]}, "equally long"),
        (pd.DataFrame({"time": [], "dead": []}), "no rows"),
        (pd.DataFrame({("a", "b"): [1]}), "levels of column names"),
    ],
)
def test_what_is_not_a_table_is_refused(source, message):
    with pytest.raises(DataError, match=message):
        load(source)


def test_the_users_frame_is_untouched_and_not_shared(table):
    before = table.copy()
    study = load(table, formula=None)
    pd.testing.assert_frame_equal(table, before)
    assert not np.shares_memory(study.exit, table["time"].to_numpy())
