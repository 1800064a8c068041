"""Text tables: finding the separator and the header, then splitting the body with Arrow."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from pslib_jax._errors import DataError
from pslib_jax.data import cells, layout
from pslib_jax.data.limits import MAX_FILE_COLUMNS
from pslib_jax.data.messages import counted, show, warn
from pslib_jax.data.spelling import NUMBER

_SEPARATORS = ("\t", ";", "|", ",")  # of two that fit equally well, the earlier is taken
_NO_SEPARATOR = "\x1f"
_NAMED = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " "}
_SAMPLE_BYTES = 8_000_000


class _Split(NamedTuple):
    """The first rows of a file under one separator."""

    sep: str
    rows: list[list[str]]
    header: int  # position in `rows`
    lines: int  # lines of the file up to the end of the header
    width: int
    share: float  # of the rows below the header, those that have `width` cells


def read_delimited(name: str, text: bytes, sep: str | None, decimal: str | None) -> pd.DataFrame:
    """The table in `text`, which is UTF-8 with "\\n" line ends."""
    if hint := re.match(rb'"?sep=([ -~\t])"?\n', text):
        sep, text = sep or hint[1].decode(), text[hint.end() - 1 :]
    split = _choose_split(name, text, sep)
    if split.sep == " ":
        text = _spaces_to_tabs(text)
        split = _choose_split(name, text, "\t")
    if split.width > MAX_FILE_COLUMNS:
        raise DataError(
            f"{name} has {split.width:,} columns, and the limit is {MAX_FILE_COLUMNS:,}. Save "
            "only the columns that the model uses."
        )
    layout.check_header(name, split.rows, split.header)
    header = split.rows[split.header][: split.width]
    body = [row for row in split.rows[split.header + 1 :] if len(row) == split.width]
    if len(header) < split.width:
        # Either each row ends in a separator, or it starts with a row name, as R writes them.
        trailing = not any(row[-1].strip() for row in body)
        header = [*header, ""] if trailing else ["", *header]
    # Columns that plainly hold decimals go straight to floats, which saves most of the memory.
    floats = {i for i in range(split.width) if decimal != "," and _decimals([r[i] for r in body])}
    columns = _read_body(name, text, split, floats)
    return layout.assemble(name, header, cells.convert(header, columns, decimal, split.sep))


def _choose_split(name: str, text: bytes, sep: str | None) -> _Split:
    sample = io.BytesIO(text[:_SAMPLE_BYTES])
    lines = [line.decode(errors="ignore") for line in islice(sample, layout.SAMPLE_ROWS)]
    if not any(line.strip() for line in lines):
        raise DataError(f"{name} is empty: it has no header and no rows.")
    if sep is not None:
        sep = _NAMED.get(sep, sep) if isinstance(sep, str) else ""
        if len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0':
            raise DataError('sep (--sep) must be one character, such as ";", or "tab" or "space".')
        options = [_split(lines, sep)]
    else:
        options = [s for s in (_split(lines, sep) for sep in _SEPARATORS) if s and s.width > 1]
        if not options:
            spaced = _split(lines, " ")
            aligned = spaced and spaced.width > 1 and spaced.share > 0.9
            options = [spaced if aligned else _split(lines, _NO_SEPARATOR)]
    found = [option for option in options if option]
    if not found:
        raise DataError(
            f"Found no header in {name}. Put the column names in its first line, check its "
            'quotes, or name the separator, as in read_table(path, sep=";") or --sep ";".'
        )
    return max(found, key=lambda split: (round(split.share, 1), -split.header))


def _split(lines: list[str], sep: str) -> _Split | None:
    reader = csv.reader([x.strip() + "\n" for x in lines] if sep == " " else lines, **_dialect(sep))
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # a quote that never closes; the rows before it still show the layout
        pass
    widths = Counter(len(row) for row in rows if layout.filled(row))
    width = max(widths, key=lambda w: (widths[w], w), default=0)
    header = layout.find_header(rows, width)
    if header is None:
        return None
    fits = [len(row) == width for row in rows[header + 1 :] if layout.filled(row)]
    return _Split(sep, rows, header, ends[header], width, sum(fits) / len(fits) if fits else 0.0)


def _dialect(sep: str) -> dict[str, Any]:
    return {"delimiter": sep, "skipinitialspace": True}


def _spaces_to_tabs(text: bytes) -> bytes:
    trimmed = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", text)
    if b'"' not in trimmed:
        return re.sub(rb"[ \t]+", b"\t", trimmed)
    return re.sub(rb'("[^"]*")|[ \t]+', lambda match: match[1] or b"\t", trimmed)


def _decimals(sample: list[str]) -> bool:
    unmistakable = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))")
    return all(map(NUMBER.fullmatch, sample)) and any(map(unmistakable.fullmatch, sample))


def _read_body(name: str, text: bytes, split: _Split, floats: set[int]) -> list[Any]:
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
            return _read_body(name, b"\n" * split.lines + text[start:], split, set())
        if not ragged:
            raise DataError(f"{name} cannot be split into rows; check its quotes.") from error
        _refuse_ragged(name, text, split, ragged[0])
    if ragged:
        _skip_notes(name, text, split, ragged)
    return list(table.columns)


def _skip_notes(name: str, text: bytes, split: _Split, ragged: list[Any]) -> None:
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


def _refuse_ragged(name: str, text: bytes, split: _Split, row: Any) -> None:
    content = b"\n" + row.text.encode()
    at = text.find(content + b"\n")
    line = text.count(b"\n", 0, at if at >= 0 else text.rfind(content)) + 2
    raise DataError(
        f"Line {line} of {name} has {counted(row.actual_columns, 'cell')} where the other rows "
        f"have {split.width}: {show(row.text)}. Mend that line (a cell that holds {split.sep!r} "
        'needs quotes), or name the separator, as in read_table(path, sep=";") or --sep ";".'
    )
