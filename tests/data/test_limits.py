import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from pslib_jax import DataError
from pslib_jax.data import limits
from pslib_jax.data.files import reading

# Each refused design would take gigabytes; the process may grow by only 400 MB.
CAPPED = """
import resource
import numpy as np, pandas as pd, formulaic
from pslib_jax import DataError
from pslib_jax._options import TableOptions
from pslib_jax.data.study.loading import load_study

i = np.arange(1_000_000)
table = pd.DataFrame({"t": 1.0 + i, "x": np.sin(i), "a": i % 300, "b": i % 301})
table["clinic"] = pd.Categorical.from_codes(i % 5000, [f"c{k}" for k in range(5000)])
with open("/proc/self/statm") as status:
    cap = int(status.read().split()[0]) * resource.getpagesize() + 400_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for formula in (None, "C(a) * C(b)", "bs(x, df=9000)", "poly(x, 400)", "C(a)", "x + a + b"):
    try:
        print(load_study(table, TableOptions("t", formula=formula)).design.shape)
    except DataError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_oversize_designs_are_refused_before_they_are_allocated():
    output = subprocess.check_output([sys.executable, "-c", CAPPED], text=True)
    factor, product, spline, polynomial, tall, fine = output.splitlines()
    assert "5,003 coefficients" in factor and "'clinic'" in factor and "5,000 levels" in factor
    assert "90,300 coefficients" in product and "group a factor's rare levels" in product
    assert "9,000 coefficients" in spline
    assert "3.2 GB" in polynomial
    assert "1,000,000 rows x 300 coefficients would take 2.4 GB" in tall
    assert fine == "(1000000, 4)"


def test_an_oversize_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(DataError, match="limit is 2 GB"):
        reading.read_table(path)


def test_the_file_limit_holds_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    (path := tmp_path / "small.csv.gz").write_bytes(gzip.compress(b"a,b\n" + b"1,2\n" * 10_000))
    with pytest.raises(DataError, match="the limit is"):
        reading.read_table(path)


# Each file is small on disk and holds gigabytes; the process may grow by only 400 MB.
PACKED = """
import resource, sys
import openpyxl, pyarrow.parquet, pyreadstat
from pslib_jax import DataError
from pslib_jax.data import limits
from pslib_jax.data.files.reading import read_table

limits.MAX_FILE_BYTES = 500_000_000  # so that the files are quick to make
read_table(sys.argv[1])
with open("/proc/self/statm") as status:
    cap = int(status.read().split()[0]) * resource.getpagesize() + 400_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[2:]:
    try:
        print(path, read_table(path).shape)
    except DataError as error:
        print(error)
"""


def write_packed_files(folder):
    (folder / "long.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 1_000_000) * 150)
    (folder / "cells.csv.gz").write_bytes(
        gzip.compress(b"a," * 99 + b"b\n") + gzip.compress((b"," * 99 + b"1\n") * 10_000) * 70
    )
    book = openpyxl.Workbook()
    book.active.append(["time"])
    book.active["XFD1048576"] = "x"
    book.save(folder / "far.xlsx")
    text = pa.DictionaryArray.from_arrays(np.zeros(5000, np.int32), ["x" * 1_000_000])
    pq.write_table(pa.table({"a": text}), folder / "text.parquet", store_schema=False)
    nested = pa.ListArray.from_arrays([0, 5000], text)
    pq.write_table(pa.table({"a": nested}), folder / "nested.parquet", store_schema=False)
    pq.write_table(pa.table({"a": pa.nulls(70_000_000)}), folder / "tall.parquet")
    pyreadstat.write_sav(pd.DataFrame({"a": [1.5]}), path := folder / "tall.zsav", compress=True)
    raw = path.read_bytes()
    path.write_bytes(raw[:80] + (10**9).to_bytes(4, "little") + raw[84:])


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_packed_files_are_refused_before_they_are_unpacked(tmp_path):
    write_packed_files(tmp_path)
    paths = sorted(tmp_path.iterdir())
    pd.DataFrame({"a": ["x"]}).to_parquet(first := tmp_path / "first.parquet")
    output = subprocess.check_output([sys.executable, "-c", PACKED, first, *paths], text=True)
    for path, line in zip(paths, output.splitlines(), strict=True):
        assert path.name in line and "the limit" in line, line


def test_a_far_cell_on_another_sheet_does_no_harm(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "dead"])
    book.active.append([1, 1])
    book.create_sheet("notes")["XFD1048576"] = "x"
    book.save(path := tmp_path / "a.xlsx")
    assert reading.read_table(path, sheet="Sheet").shape == (1, 2)
