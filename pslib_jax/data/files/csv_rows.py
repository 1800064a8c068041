"""The rows under a text table's header, split into columns by Arrow. No row is lost unsaid."""

import re
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv as arrow_csv

from pslib_jax._errors import DataError, warn
from pslib_jax.data.files import quotes
from pslib_jax.data.limits import check_cells
from pslib_jax.data.messages import counted, show

_BLOCK = 1 << 23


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
    if f'{split.sep} "'.encode() in text:  # Arrow sees a quote only at a cell's start
        text, start = b"\n" * split.lines + quotes.unpad(text[start:], split.sep), split.lines
    quotes.refuse_open_end(name, text, start, split.sep)
    rows = text.count(b"\n", start)
    if split.width > 1:  # a line inside a quoted cell is no row
        rows = min(rows, text.count(split.sep.encode(), start) // (split.width - 1))
    check_cells(name, rows, split.width)
    return _parse(name, text, start, split, floats, _BLOCK)


def _parse(
    name: str, text: bytes, start: int, split: Split, floats: set[int], block: int
) -> list[Any]:
    ragged: list[Any] = []

    def on_ragged(row: Any) -> str:
        if row.text.strip(split.sep + ' \t"'):
            ragged.append(row)
        return "skip" if len(ragged) <= 20 else "error"

    types = {str(i): pa.float64() if i in floats else pa.string() for i in range(split.width)}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(text).slice(start)),
            arrow_csv.ReadOptions(column_names=list(types), use_threads=False, block_size=block),
            arrow_csv.ParseOptions(
                delimiter=split.sep, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            arrow_csv.ConvertOptions(column_types=types, null_values=["", "NA"]),
        )
    except pa.ArrowInvalid as error:
        quotes.refuse_unclosed(name, text, start, split.sep)
        if floats and not ragged:
            return _parse(name, text, start, split, set(), block)
        if block < len(text) and not ragged:  # a row must fit in a block
            return _parse(name, text, start, split, floats, len(text))
        if not ragged:
            raise DataError(f"{name} cannot be split into rows; check its quotes.") from error
        _refuse_ragged(name, text, split, ragged[0])
    broken = quotes.cells_with_line_breaks(table) if b'"' in text else []
    if ragged or broken:
        quotes.refuse_unclosed(name, text, start, split.sep)
    if ragged:
        _skip_notes(name, text, split, ragged)
    quotes.report_swallowed_rows(name, table, broken, split.sep)
    return list(table.columns)


def _skip_notes(name: str, text: bytes, split: Split, ragged: list[Any]) -> None:
    """Skip comments, and lines of prose under the table. Any other ragged row is an error."""
    tail = [line for line in text[-20_000:].decode(errors="ignore").split("\n") if line.strip()]
    above, below = tail[: -len(ragged)], tail[-len(ragged) :]
    for row in ragged:
        prose = 2 * row.actual_columns <= split.width and re.search(r"[^\W\d]{3}", row.text)
        has_line_end = not text.endswith(row.text.encode())
        is_note = row.text.startswith("#") or (
            prose
            and row.text in below
            and not _is_start_of_row(row.text, has_line_end, above, split.sep)
        )
        if not is_note:
            _refuse_ragged(name, text, split, row)
    warn(
        f"Skipped {counted(len(ragged), 'line')} of notes in {name}, starting with "
        f"{show(ragged[0].text)}."
    )


def _is_start_of_row(line: str, has_line_end: bool, above: list[str], sep: str) -> bool:
    """Whether a short line under the table begins as the rows `above` it do."""
    cells, outline = line.split(sep), _outline(line)
    alike = [row.split(sep) for row in above if _outline(row).startswith(outline)]
    if not alike or (len(cells) == 1 and has_line_end):
        return False
    if "9" in outline or (len(cells) > 1 and not has_line_end):
        return True
    # A note such as "END" has the outline of any word, so it must also share a cell's text.
    pairs = (pair for row in alike for pair in zip(cells, row, strict=False))
    return any(cell and whole.startswith(cell) for cell, whole in pairs)


def _outline(line: str) -> str:
    """A line with "a" for each word and "9" for each number."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", line))


def _refuse_ragged(name: str, text: bytes, split: Split, row: Any) -> None:
    content = b"\n" + row.text.encode()
    at = text.find(content + b"\n")
    line = text.count(b"\n", 0, at if at >= 0 else text.rfind(content)) + 2
    is_cut = at < 0 and row.actual_columns < split.width
    cut = " The file ends within that line, so it may have been cut short." if is_cut else ""
    raise DataError(
        f"Line {line} of {name} has {counted(row.actual_columns, 'cell')} where the other rows "
        f"have {split.width}: {show(row.text)}.{cut} Mend that line (a cell that holds "
        f"{split.sep!r} needs quotes), or name the separator, as in "
        'read_table(path, sep=";") or --sep ";".'
    )
