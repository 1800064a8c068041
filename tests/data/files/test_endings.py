"""A file that is cut short is refused, wherever the cut can be told."""

import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning
from pslib_jax.data.files.reading import read_table
from tests.data.files.writers import WRITERS, written

ROWS, RECORD = 23, 80
TABLE = pd.DataFrame(
    {"t": np.arange(ROWS) / 7 + 1, "e": np.arange(ROWS, dtype="int32") % 2, "x": 0.0}
)


def accepted(path, cuts):
    """The number of rows that are read after each cut that is not refused."""
    whole, rows = path.read_bytes(), {}
    for cut in cuts:
        path.write_bytes(whole[:cut])
        try:
            rows[cut] = len(read_table(path))
        except DataError as error:
            assert "cut short" in str(error)
    return rows


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.csv", "5.xpt")])
def test_no_cut_of_a_typed_or_packed_file_is_read(tmp_path, name):
    size = (path := written(TABLE, tmp_path / name)).stat().st_size
    cuts = {1, *range(RECORD, size, RECORD), *range(size - 100, size, 3), size - 1, size}
    assert accepted(path, cuts) == {size: ROWS}


def test_an_old_transport_file_is_valid_only_where_a_row_and_a_record_end(tmp_path):
    size = (path := written(TABLE, tmp_path / "5.xpt")).stat().st_size
    start = size - 7 * RECORD  # 23 rows of 24 bytes
    expected = {start: 0, start + 3 * RECORD: 10, start + 6 * RECORD: 20, size: ROWS}
    assert accepted(path, range(start - RECORD, size + 1, 4)) == expected


def test_an_old_stata_file_is_not_read_with_part_of_its_labels(tmp_path):
    rows_end = written(TABLE, path := tmp_path / "114.dta").stat().st_size
    TABLE.to_stata(path, write_index=False, value_labels={"e": {0: "alive", 1: "dead"}})
    size = path.stat().st_size
    assert accepted(path, range(rows_end - 1, size + 1)) == {rows_end: ROWS, size: ROWS}


@pytest.mark.parametrize("last", ['Pat3,Oslo,3.5,1,"c, d"', '"Pat3","Oslo",3.5,1,"c"'])
def test_text_that_ends_in_a_short_row_or_an_open_quote(tmp_path, last):
    above = 'id,city,t,e,note\nPat1,Oslo,1.5,1,a\n"Pat2","Bern",2.5,0,b\n'
    (path := tmp_path / "a.csv").write_text(above + last)
    start, size = len(above), len(above + last)
    before_last_cell = start + last.index(',"c') + 1
    assert accepted(path, range(start + 1, size + 1)) == {before_last_cell: 3, size: 3}


def test_a_short_last_row_is_no_note_and_a_note_needs_no_line_end(tmp_path):
    above = "id,city,t,e\nPat1,Oslo,1.5,1\nPat2,Bern,2.5,0\n"
    (path := tmp_path / "a.csv").write_text(above + "Pat3,Oslo\n")
    with pytest.raises(DataError, match=r"Line 4 .* 2 cells"):
        read_table(path)
    path.write_text(above + "Source: the registry, 2020")
    with pytest.warns(DataWarning, match="1 line of notes"):
        assert len(read_table(path)) == 2


@pytest.mark.parametrize("note", ["END", "\nConfidential", "Source,registry\n"])
def test_a_note_of_single_words_is_no_cut_row(tmp_path, note):
    (path := tmp_path / "a.csv").write_text("id,city,t,e\nAnn,Oslo,1.5,1\nBo,Bern,2.5,0\n" + note)
    with pytest.warns(DataWarning, match="1 line of notes"):
        assert len(read_table(path)) == 2


@pytest.mark.parametrize("last", ["Ann", "Carl,Pa", "Carl,Oslo\n"])
def test_a_cut_row_of_single_words_is_no_note(tmp_path, last):
    (path := tmp_path / "a.csv").write_text("id,city,t,e\nAnna,Oslo,1.5,1\nBo,Bern,2.5,0\n" + last)
    with pytest.raises(DataError, match="Line 4 "):
        read_table(path)


@pytest.mark.parametrize("ending", [b"\n", b"\r\n", b"\x1a"])
def test_a_transport_file_may_end_as_text_does(tmp_path, ending):
    whole = read_table(path := written(TABLE, tmp_path / "5.xpt"))
    path.write_bytes(path.read_bytes() + ending)
    pd.testing.assert_frame_equal(read_table(path), whole)
