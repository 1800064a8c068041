import csv
import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning
from pslib_jax.data.files.reading import read_table
from tests.data.samples import assert_same, load, with_cell


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "study.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def text(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def r_table(table, sep):
    return text(table, sep=sep, index=True, index_label=False, quoting=csv.QUOTE_NONNUMERIC)


SAVED = {
    "plain": text,
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda t: text(t).encode("utf-16-be"),
    "utf-32": lambda t: text(t).encode("utf-32"),
    "decomposed accents": lambda t: unicodedata.normalize("NFD", text(t)),
    "windows line ends": lambda t: text(t, lineterminator="\r\n"),
    "old mac line ends": lambda t: text(t, lineterminator="\r"),
    "no last line end": lambda t: text(t).rstrip(),
    "semicolons": lambda t: text(t, sep=";"),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "tabs and decimal commas": lambda t: text(t, sep="\t", decimal=","),
    "bars": lambda t: text(t, sep="|"),
    "spaces": lambda t: text(t, sep=" "),
    "separator hint": lambda t: "sep=;\n" + text(t, sep=";"),
    "all quoted": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "padded": lambda t: text(t).replace(",", " , "),
    "padded quotes": lambda t: text(t, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "empty rows": lambda t: "\n\n" + text(t).replace("\n", "\n\n,,,,\n \n", 30),
    "empty columns": lambda t: "".join(f",{line},,\n" for line in text(t).splitlines()),
    "trailing separator": lambda t: text(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "row names": lambda t: text(t, index=True),
    "row names with no heading": lambda t: r_table(t, ","),
    "write.table": lambda t: r_table(t, " "),
    "truth values": lambda t: text(t.assign(dead=np.where(t.dead, "TRUE", "false"))),
    "scientific": lambda t: text(t, float_format="%.6E"),
    "gzip": lambda t: gzip.compress(text(t).encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_arrays(table, write, way):
    assert_same(load(write(SAVED[way](table)), formula=None), load(table))


@pytest.mark.parametrize(
    "title",
    [
        "Heart study\n",
        "Heart study,,,,\n,,,,\n",
        "Heart study, north, south, west\n\n",
        "Study,Heart,,,\nYear,2024,,,\n",
        "# exported; do not edit\n# version 2\n",
    ],
)
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_a_title_is_skipped_and_reported(table, write, title, options):
    with pytest.warns(DataWarning, match="above the header"):
        assert_same(load(write(title + text(table, **options))), load(table))


def test_a_note_under_the_table_is_skipped_and_reported(table, write):
    with pytest.warns(DataWarning, match="Source: registry"):
        assert_same(load(write(text(table) + "\nSource: registry\n")), load(table))


def test_a_code_page_is_assumed_aloud_and_can_be_named(table, write):
    with pytest.warns(DataWarning, match="Windows-1252.*encoding="):
        assert_same(load(write(text(table).encode("cp1252"))), load(table))
    polish = write("city,n\nŁódź,1\n".encode("cp1250"))
    assert read_table(polish, encoding="cp1250")["city"].tolist() == ["Łódź"]


def test_row_names_become_the_labels(table, write):
    table.index = [f"p{i}" for i in range(len(table))]
    assert load(write(text(table, index=True))).subjects.tolist() == table.index.tolist()


def test_doubtful_row_names_are_reported(write):
    with pytest.warns(DataWarning, match="read as a row name"):
        assert read_table(write("a,b\n7,1,2\n4,3,5\n")).index.tolist() == [7, 4]


def test_a_header_in_another_case_is_matched_aloud(table, write):
    with pytest.warns(DataWarning, match="was used"):
        assert_same(load(write(text(table.rename(columns=str.upper)))), load(table))


def test_floats_are_read_exactly(table, write):
    table["dose"] = np.random.default_rng(0).lognormal(0, 12, len(table))
    assert_same(load(write(text(table))), load(table))


@pytest.mark.parametrize("content", ["a;b\n1.234;1\n5.678;2\n", 'a,b\n"1,234",1\n"5,678",2\n'])
def test_an_ambiguous_decimal_mark_must_be_named(write, content):
    with pytest.raises(DataError, match=r"ambiguous.*'a'.*decimal=.*--decimal"):
        read_table(write(content))
    readings = {read_table(write(content), decimal=mark)["a"][0] for mark in ".,"}
    assert readings == {1.234, 1234}


def test_other_columns_settle_a_thousands_separator(write):
    with pytest.warns(DataWarning, match="thousands separator"):
        frame = read_table(write("a;b;c\n1.234;0,5;1 200,5\n950;1,5;3\n"))
    assert frame.to_numpy().tolist() == [[1234, 0.5, 1200.5], [950, 1.5, 3]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("age\n61,5\n70,25\n", {"age": [61.5, 70.25]}),
        ("home town\nOslo\nNew York\n", {"home town": ["Oslo", "New York"]}),
        ("sex,arm\nf,None\nm,drug\n", {"sex": ["f", "m"], "arm": ["None", "drug"]}),
        ("age,2019\n61,3\n", {"age": [61], "2019": [3]}),
        ('a,b\n"x,\ny",1\nz,2\n', {"a": ["x,\ny", "z"], "b": [1, 2]}),
        ("a, b;c\n1,5;2\n2,5;3\n", {"a, b": [1.5, 2.5], "c": [2, 3]}),
        ("id,a\n12345678901234567890,+1\n", {"id": ["12345678901234567890"], "a": [1]}),
    ],
)
def test_small_tables_that_are_easy_to_misread(write, content, expected):
    assert read_table(write(content)).to_dict("list") == expected


@pytest.mark.parametrize("row", [3, 250])  # inside and past the rows that are sampled
def test_strays_in_a_number_column_never_make_a_factor(table, write, row):
    long = table.loc[np.arange(360) % len(table)].reset_index(drop=True)
    for marker in ("n/a", ".", "NA", "#DIV/0!", "?"):
        with pytest.raises(DataError, match=f"'age' has 1, in row {row} "):
            load(write(text(with_cell(long, "age", row, marker))))
    european = text(
        long.assign(age=long.age.astype(str).str.replace(".", ",")), sep=";", decimal=","
    )
    lines = european.splitlines()
    lines[row + 1] = "1,5;1;<5;2,5;Malmö"
    for content in (text(with_cell(long, "age", row, "<5")), "\n".join(lines)):
        with pytest.raises(DataError, match=f"'age' should hold numbers.*'<5' in row {row} "):
            load(write(content))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: "", "empty"),
        (lambda s: s.splitlines()[0], "no rows"),
        (lambda s: "1,2\n3,4\n", "no header"),
        (lambda s: s.replace(",city", ""), "has 4 names, but its rows have 5 cells"),
        (lambda s: s + "1.5,1", "Line 122 .* 2 cells"),
        (lambda s: s + "1.5,1,60,2,Oslo,extra\n", "Line 122 .* 6 cells"),
        (lambda s: s + "Total,80,7000,600,\n", "summary"),
        (lambda s: s.replace(",Malmö", ',"Malmö', 1), "quote"),
        (lambda s: s.encode().replace("ö".encode(), b"\xf6", 1), "mostly UTF-8"),
        (lambda s: bytes(range(256)), "not a text table"),
        (lambda s: "a;b\n1.5;2,5\n", "mixes decimal marks"),
        (lambda s: s.replace("dose", "age"), "2 different columns are called 'age'"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(table, write, spoil, message):
    with pytest.raises(DataError, match=message):
        load(write(spoil(text(table))))


def test_the_separator_can_be_named(table, write):
    path = write(text(table, sep=":"))
    with pytest.raises(DataError, match=r"sep=.*--sep"):
        load(path)
    assert_same(load(read_table(path, sep=":")), load(table))


@pytest.mark.parametrize("option", [{"sep": "::"}, {"decimal": ";"}, {"encoding": "klingon"}])
def test_impossible_reading_options(table, write, option):
    with pytest.raises(DataError, match=next(iter(option))):
        read_table(write(text(table)), **option)


@pytest.mark.parametrize(
    "note",
    ["seen\nfever, cough, pain", "a;b;c\n" * 300 + "end", 'said, "no"\n\n# later', "x" * 200_000],
    ids=["commas", "many lines", "quotes", "long"],
)
@pytest.mark.parametrize("row", [0, 2])
def test_a_quoted_cell_holds_anything(write, note, row):
    notes = ["ok"] * 3
    notes[row] = note
    table = pd.DataFrame({"time": [1, 2, 3], "dead\nor not": [1, 0, 1], "note": notes})
    expected = {"time": [1, 2, 3], "dead or not": [1, 0, 1], "note": notes}
    assert read_table(write(text(table))).to_dict("list") == expected


def test_stray_quotes_never_swallow_rows_in_silence(write):
    with pytest.raises(DataError, match="quote on line 3 "):
        read_table(write('t,d,note\n1,1,ok\n2,0,"open\n3,1,ok\n4,0,"shut"\n5,1,ok\n'))
    with pytest.warns(DataWarning, match="looks like several rows"):
        read_table(write('t,d,note\n1,1,ok\n2,0,"\n3,1,"\n4,0,ok\n'))
