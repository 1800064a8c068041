"""Each argument of `read_table` takes effect or is named, in every format."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning
from pslib_jax.data.files.reading import read_table, read_with_cells
from tests.data.files.writers import WRITERS, rewrite_workbook, written

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.DataWarning")

TABLE = pd.DataFrame({"t": [1.0, 2.0], "dose": ["1,5", "1.234,5"], "city": ["Wxyz", "Oslo"]})
TEXT, UNICODE = {"a.csv", "a.csv.gz"}, {"a.xlsx", "a.parquet", "frame"}


@pytest.fixture(params=[*WRITERS, "frame"])
def kind(request):
    return request.param


@pytest.fixture
def source(kind, tmp_path):
    return TABLE if kind == "frame" else written(TABLE, tmp_path / kind)


def test_decimal_applies_to_numbers_written_as_text(source):
    expected = {"t": [1, 2], "dose": [1.5, 1234.5], "city": ["Wxyz", "Oslo"]}
    assert read_table(source, decimal=",").to_dict("list") == expected
    assert read_table(source, decimal=".")["dose"].tolist() == ["1,5", "1.234,5"]


def test_a_sheet_needs_a_workbook(kind, source):
    if kind == "a.xlsx":
        assert len(read_table(source, sheet="Sheet1")) == 2
    else:
        with pytest.warns(DataWarning, match=r"sheet \(--sheet\).*not a workbook"):
            assert len(read_table(source, sheet="Sheet1")) == 2


def test_a_separator_needs_text(kind, source):
    if kind in TEXT:
        assert read_table(source, sep=";").shape == (2, 3)
    else:
        with pytest.warns(DataWarning, match=r"sep \(--sep\) was not used"):
            assert read_table(source, sep=";").shape == (2, 3)


def test_an_encoding_that_does_not_exist_is_named(source):
    with pytest.raises(DataError, match="klingon"):
        read_table(source, encoding="klingon")


def test_an_encoding_applies_unless_the_text_is_unicode(kind, source):
    assert read_table(source, encoding="utf_8").shape == (2, 3)
    if kind in UNICODE:
        with pytest.warns(DataWarning, match=r"encoding \(--encoding\) was not used"):
            read_table(source, encoding="cp1250")
    elif kind not in ("a.csv.gz", "a.zsav"):  # whose text cannot be replaced in place
        source.write_bytes(source.read_bytes().replace(b"Wxyz", "Łódź".encode("cp1250")))
        assert read_table(source, encoding="windows-1250")["city"][0] == "Łódź"
        assert read_table(source, encoding="latin_1")["city"][0] == "£ód\x9f"
        with pytest.raises(DataError, match=r"cannot be read as ascii.*--encoding"):
            read_table(source, encoding="ascii")


def test_stata_decodes_names_and_labels_too(tmp_path):
    table = pd.DataFrame({"Ab": [1, 2]}, dtype="int32")
    path = tmp_path / "a.dta"
    table.to_stata(path, write_index=False, value_labels={"Ab": {1: "Wxyz", 2: "Oslo"}})
    raw = path.read_bytes()
    path.write_bytes(raw.replace(b"Wxyz", "Öl".encode() + b"a").replace(b"Ab\0", "é\0".encode()))
    assert read_table(path).to_dict("list") == {"é": ["Öla", "Oslo"]}
    path.write_bytes(raw.replace(b"Wxyz", "Šiba".encode("cp1252")))
    assert read_table(path)["Ab"][0] == "Šiba"


def test_an_argument_may_be_meant_for_another_file_of_a_command(tmp_path):
    book, text = (written(TABLE, tmp_path / name) for name in ("a.xlsx", "a.csv"))
    options = {"sep": ";", "encoding": "cp1250", "sheet": "Sheet1", "decimal": ","}
    for path in (book, text):
        assert read_with_cells(path, (), [book, text], **options).frame.shape == (2, 3)
    with pytest.warns(DataWarning, match="not a workbook"):
        read_with_cells(text, (), [text, tmp_path / "b.csv"], **options)


def test_workbooks_in_threads_neither_warn_of_styles_nor_change_the_filters(tmp_path):
    path = written(pd.DataFrame({"t": range(300), "e": 1}), tmp_path / "a.xlsx")
    extension = b'<extLst><ext uri="{78C0D931-6437-407d-A8EE-F0AAD7539E65}"/></extLst>'
    rewrite_workbook(path, {b"</worksheet>": extension + b"</worksheet>"})
    with pytest.warns(UserWarning, match="extension is not supported"):
        pd.read_excel(path)
    warnings.simplefilter("error")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert [len(table) for table in pool.map(read_table, [path] * 12)] == [300] * 12
    assert warnings.filters == before


def test_one_old_cell_in_a_new_stata_file_garbles_no_other(tmp_path):
    path = written(pd.DataFrame({"city": ["Łódź", "Malm?"]}), tmp_path / "118.dta")
    path.write_bytes(path.read_bytes().replace(b"Malm?", b"Malm\xf6"))
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert read_table(path)["city"].tolist() == ["Łódź", "Malmö"]
    assert read_table(path, encoding="cp1252")["city"].tolist() == ["Łódź", "Malmö"]
