"""Generated tables come back the same from every format, and no text breaks the CSV reader."""

import csv
import gzip
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pslib_jax import DataError, DataWarning
from pslib_jax.data.files.reading import read_table

SEEDED = settings(derandomize=True, deadline=None, database=None)
LEVELS = ["placebo", "active", "None", "Zürich", "a, b", "low dose"]
PIECES = ["word", "é", ",", ";", "|", "\t", "\n", '"', " ", ", ", "#", "'"]
NOTES = st.lists(st.sampled_from(PIECES), max_size=8).map(lambda parts: f"x{''.join(parts)}z")


@st.composite
def tables(draw):
    rows = draw(st.integers(2, 12))

    def cells(values):
        rest = st.lists(st.none() | values, min_size=rows - 1, max_size=rows - 1)
        return draw(st.permutations([draw(values), *draw(rest)]))

    levels = draw(st.permutations(LEVELS))
    days = np.array(cells(st.integers(-30_000, 30_000)), "datetime64[D]")
    numbers = st.builds(lambda n, k: n / 10**k, st.integers(-(10**9), 10**9), st.integers(0, 9))
    columns = {
        "time": np.arange(rows) + 0.25,
        "dose": np.array(cells(numbers), float),
        "visits": pd.array(cells(st.integers(-(10**9), 10**9)), "Int32"),
        "arm": pd.Categorical(cells(st.sampled_from(levels)), levels),
        "note": np.array(cells(NOTES), object),
        "seen": days.astype("datetime64[ns]"),
    }
    return pd.DataFrame({name: columns[name] for name in draw(st.permutations(list(columns)))})


def bare_arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()


def polars(table):
    plain = pl.from_arrow(bare_arrow(table.astype({"arm": object})))
    return plain.cast({"arm": pl.Enum(list(table.arm.cat.categories))})


def for_readstat(table):
    return table.astype({"visits": float, "arm": object}).fillna({"note": "", "arm": ""})


def write_coded(write, **options):
    def save(table, path):
        coded = for_readstat(table).assign(arm=(table.arm.cat.codes + 1).replace(0, np.nan))
        labels = {"arm": dict(enumerate(table.arm.cat.categories, 1))}
        write(coded, path, variable_value_labels=labels, **options)

    return save


def write_stata(table, path):
    table = table.fillna({"note": ""})
    table.to_stata(path, write_index=False, version=118, convert_dates={"seen": "td"})


def write_text(**options):
    return lambda table, path: table.to_csv(path, index=False, **options)


# Whether the format records the order of levels, and how to write it.
FILES = {
    "a.csv": (False, write_text(lineterminator="\r\n")),
    "quoted.csv": (False, write_text(quoting=csv.QUOTE_ALL)),
    "european.csv": (False, write_text(sep=";", decimal=",", encoding="utf-8-sig")),
    "a.tsv.gz": (False, write_text(sep="\t")),
    "a.xlsx": (False, lambda table, path: table.to_excel(path, index=False)),
    "a.xpt": (False, lambda table, path: pyreadstat.write_xport(for_readstat(table), path)),
    "pandas.parquet": (True, lambda table, path: table.to_parquet(path)),
    "bare.parquet": (True, lambda table, path: pq.write_table(bare_arrow(table), path, 3)),
    "polars.parquet": (True, lambda table, path: polars(table).write_parquet(path)),
    "pandas.dta": (True, write_stata),
    "readstat.dta": (True, write_coded(pyreadstat.write_dta)),
    "a.sav": (True, write_coded(pyreadstat.write_sav, row_compress=True)),
    "a.zsav": (True, write_coded(pyreadstat.write_sav, compress=True)),
}


def values(column):
    return [None if pd.isna(cell) else cell for cell in column]


def assert_same_table(read, table, ordered):
    assert list(read.columns) == list(table.columns)
    for name in table.columns:
        assert values(read[name]) == values(table[name]), name
    if ordered:
        used = [list(t.arm.cat.remove_unused_categories().cat.categories) for t in (read, table)]
        assert used[0] == used[1]


@pytest.mark.parametrize("name", FILES)
@settings(SEEDED, max_examples=12)
@given(table=tables())
def test_a_table_comes_back_from_a_file(tmp_path_factory, name, table):
    ordered, write = FILES[name]
    write(table, path := str(tmp_path_factory.getbasetemp() / name))
    read = read_table(path)
    if ".csv" in name or ".tsv" in name:
        read["seen"] = pd.to_datetime(read["seen"])
    elif name != "readstat.dta":  # which is written with doubles
        assert read["visits"].dtype.kind == "i"
    assert_same_table(read, table, ordered)


@pytest.mark.parametrize("hold", [bare_arrow, polars, lambda table: polars(table).to_dict()])
@settings(SEEDED, max_examples=12)
@given(table=tables())
def test_a_table_comes_back_from_arrow_and_polars(hold, table):
    read = read_table(hold(table))
    assert read["visits"].dtype.kind == "i"
    assert_same_table(read, table, ordered=True)


@settings(SEEDED, max_examples=100)
@given(data=st.data(), width=st.integers(1, 3), everything=st.booleans())
def test_any_text_survives_rfc_4180(tmp_path_factory, data, width, everything):
    everything |= width == 1  # or else a lone column of "a;b" is as well a table of semicolons
    row = st.lists(NOTES, min_size=width, max_size=width)
    rows = data.draw(st.lists(row, min_size=1, max_size=4))
    path = tmp_path_factory.getbasetemp() / "a.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_ALL if everything else csv.QUOTE_MINIMAL)
        writer.writerows([["one", "two", "three"][:width], *rows])
    assert read_table(path).to_numpy().tolist() == rows


SCRAPS = [
    *(b"a", b"b c", b"1", b"2.5", b"1,234", b"-", b"NA", b"true", b"1e999", b"9" * 25, b"Total"),
    *(b",", b",", b";", b"\t", b"|", b" ", b"\n", b"\n", b"\r", b'"', b'""', b"# ", b"sep=;\n"),
    *(b"\xff\xfe", b"\xef\xbb\xbf", b"\xe9", b"\0", b"\x1f", b"\x0b", b"sep=\\\n", b"sep=^\n"),
    *("\u00a0".encode(), "\u2212".encode(), "\u0663".encode(), "\u0130nf".encode()),
]


@settings(SEEDED, max_examples=250)
@given(
    start=st.sampled_from([b"", b"a,b\n", b"a;b\n1;2\n", b"a b\n1 2\n"]),
    scraps=st.lists(st.sampled_from(SCRAPS) | st.binary(max_size=2), max_size=25),
    pack=st.sampled_from([bytes, bytes, gzip.compress]),
)
def test_any_bytes_give_a_table_or_a_data_error(tmp_path_factory, start, scraps, pack):
    (path := tmp_path_factory.getbasetemp() / "a.csv").write_bytes(pack(start + b"".join(scraps)))
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", DataWarning)
        try:
            assert isinstance(read_table(path), pd.DataFrame)
        except DataError as error:
            assert "a.csv" in str(error) or "mark" in str(error) or "sep" in str(error)
