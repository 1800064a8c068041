"""Columns of labels can be had as the file stores them."""

import pandas as pd
import pyreadstat
import pytest

from pslib_jax.data.files.reading import read_table, read_with_cells


@pytest.fixture(params=["csv", "xlsx"])
def write(request, tmp_path):
    def write(columns):
        frame, path = pd.DataFrame(columns), tmp_path / f"a.{request.param}"
        (frame.to_csv if request.param == "csv" else frame.to_excel)(path, index=False)
        return path

    return write


def test_text_is_kept_beside_its_numbers_and_loses_the_same_empty_rows(write):
    path = write({"Site": ["1.10", None, "1.1", "NA", None], "t": [1, None, 2, 3, 4]})
    frame, cells = read_with_cells(path, ["site", "absent"])
    pd.testing.assert_frame_equal(frame, read_table(path))
    assert frame["Site"].tolist()[:2] == [1.1, 1.1]
    assert {name: list(own) for name, own in cells.items()} == {"Site": ["1.10", "1.1", "NA", None]}


def test_only_identifiers_keep_their_zeros_unasked(write):
    table = read_table(write({"id": ["007", "10"], "month": ["07", "10"], "pt_id": ["0", "10"]}))
    assert table.to_dict("list") == {"id": ["007", "10"], "month": [7, 10], "pt_id": [0, 10]}


@pytest.mark.parametrize("save", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_codes_are_kept_beside_their_labels(tmp_path, save):
    path = str(tmp_path / f"a.{save.__name__[-3:]}")
    table = pd.DataFrame({"arm": [2, 1], "t": [5, 6]}, dtype="int32")
    save(table, path, variable_value_labels={"arm": {1: "placebo", 2: "active"}})
    frame, cells = read_with_cells(path, ["arm", "t"])
    assert frame["arm"].tolist() == ["active", "placebo"]
    assert {name: list(own) for name, own in cells.items()} == {"arm": [2, 1]}


def test_an_empty_row_changes_no_type(write):
    columns = {"site": [1, 2], "dead": [True, False], "t": [0.5, 1.0]}
    spaced = {name: pd.array([a, None, b], object) for name, (a, b) in columns.items()}
    pd.testing.assert_frame_equal(read_table(write(spaced)), pd.DataFrame(columns))


def test_text_is_kept_beside_the_numbers_that_a_decimal_mark_makes_of_it(tmp_path):
    table = pd.DataFrame({"id": ["1.1", "1.10"], "dose": ["0.5", "2"]})
    table.to_parquet(path := tmp_path / "a.parquet")
    frame, cells = read_with_cells(path, ["id"], decimal=".")
    assert frame["dose"].tolist() == [0.5, 2]
    assert {name: list(own) for name, own in cells.items()} == {"id": ["1.1", "1.10"]}
