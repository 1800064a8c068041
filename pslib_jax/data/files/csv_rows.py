"""The rows under a text table's header, split into columns by Arrow. No row is lost unsaid."""

import re
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from pslib_jax._errors import DataError, warn
from pslib_jax.data.messages import counted, show


class Split(NamedTuple):
    """The first rows of a file under one separator."""

    sep: str
    rows: list[list[str]]
    header: int  # position in `rows`
    lines: int  # lines of the file up to the end of the header
    width: int
    share: float  # of the rows below the header, those that have `width` cells


def read_body(name: str, text: bytes, split: Split, floats: set[int]) -> list[Any]:
    """Arrow columns of text, or of floats at the positions `floats` if they hold nothing else."""
    start = 0
    for _ in range(split.lines):
        start = text.find(b"\n", start) + 1 or len(text)
    if not re.compile(rb"\S").search(text, start):
        return [pa.array([], pa.string())] * split.width
    if (gap := f'{split.sep} "'.encode()) in text:  # Arrow sees a quote only at a cell's start
        quoted = rb'(?<=[%s\n]) *("(?:[^"]|"")*")' % re.escape(gap[:1])
        text, start = re.sub(quoted, rb"\1", b"\n" + text[start:]), 0
    ragged: list[Any] = []

    def on_ragged(row: Any) -> str:
        if row.text.strip(split.sep + ' \t"'):
            ragged.append(row)
        return "skip" if len(ragged) <= 20 else "error"

    types = {str(i): pa.float64() if i in floats else pa.string() for i in range(split.width)}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(text).slice(start)),
            arrow_csv.ReadOptions(column_names=list(types), use_threads=False, block_size=1 << 23),
            arrow_csv.ParseOptions(
                delimiter=split.sep, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            arrow_csv.ConvertOptions(column_types=types, null_values=["", "NA"]),
        )
    except pa.ArrowInvalid as error:
        if floats and not ragged:
            return read_body(name, b"\n" * split.lines + text[start:], split, set())
        if not ragged:
            raise DataError(f"{name} cannot be split into rows; check its quotes.") from error
        _refuse_ragged(name, text, split, ragged[0])
    if ragged:
        _skip_notes(name, text, split, ragged)
    if b'"' in text:
        _refuse_swallowed_rows(name, split, table.columns)
    return list(table.columns)


def _refuse_swallowed_rows(name: str, split: Split, columns: list[Any]) -> None:
    """A quote that is never closed makes one cell of the rows after it."""
    sep = f"\\x{ord(split.sep):02x}"
    whole_row = rf"\n([^\n{sep}]*{sep}){{{min(split.width - 1, 100)}}}"
    for column in (column for column in columns if column.type == pa.string()):
        cells_with_rows = column.filter(pc.match_substring_regex(column, whole_row))
        if len(cells_with_rows):
            raise DataError(
                f"A quote in {name} is not closed, so the cell {show(cells_with_rows[0].as_py())} "
                "runs on over other rows. Close or remove the quote."
            )


def _skip_notes(name: str, text: bytes, split: Split, ragged: list[Any]) -> None:
    """Skip comments, and lines of prose under the table. Any other ragged row is an error."""
    tail = [line for line in text[-20_000:].decode(errors="ignore").split("\n") if line.strip()]
    for row in ragged:
        prose = 2 * row.actual_columns <= split.width and re.search(r"[^\W\d]{3}", row.text)
        if not (row.text.startswith("#") or (prose and row.text in tail[-len(ragged) :])):
            _refuse_ragged(name, text, split, row)
    warn(
        f"Skipped {counted(len(ragged), 'line')} of notes in {name}, starting with "
        f"{show(ragged[0].text)}."
    )


def _refuse_ragged(name: str, text: bytes, split: Split, row: Any) -> None:
    content = b"\n" + row.text.encode()
    at = text.find(content + b"\n")
    line = text.count(b"\n", 0, at if at >= 0 else text.rfind(content)) + 2
    raise DataError(
        f"Line {line} of {name} has {counted(row.actual_columns, 'cell')} where the other rows "
        f"have {split.width}: {show(row.text)}. Mend that line (a cell that holds {split.sep!r} "
        'needs quotes), or name the separator, as in read_table(path, sep=";") or --sep ";".'
    )
