"""Text tables: finding the separator and the header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import Any

from pslib_jax._errors import DataError, warn
from pslib_jax.data.files import quotes, stored
from pslib_jax.data.files.csv_rows import Split, read_body
from pslib_jax.data.files.header import SAMPLE_ROWS, check_header, filled, find_header
from pslib_jax.data.limits import MAX_FILE_COLUMNS
from pslib_jax.data.tokens import NUMBER, NUMERAL

_SEPARATORS = ("\t", ";", "|", ",")  # of two that fit equally well, the earlier is taken
_NO_SEPARATOR = "\x1f"
_NAMED = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " "}
_SAMPLE_BYTES = 8_000_000
_SAMPLE_LINES = 100 * SAMPLE_ROWS  # a row can take many lines


def split_text(
    name: str, text: bytes, sep: str | None, decimal: str | None, as_text: Collection[str]
) -> tuple[list[str], list[Any], str]:
    """The header, Arrow columns and separator of `text`, which is UTF-8 with "\\n" line ends.

    The columns `as_text` are text, whatever they hold.
    """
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
    check_header(name, split.rows, split.header)
    header = split.rows[split.header][: split.width]
    body = [row for row in split.rows[split.header + 1 :] if len(row) == split.width]
    if len(header) < split.width:
        header = _complete_header(name, header, body)
    # Columns that plainly hold decimals go straight to floats, which saves most of the memory.
    floats = {i for i in range(split.width) if decimal != "," and _decimals([r[i] for r in body])}
    floats -= set(stored.positions(header, as_text))
    return header, read_body(name, text, split, floats), split.sep


def _complete_header(name: str, header: list[str], body: list[list[str]]) -> list[str]:
    """A header is one cell short if rows end in a separator, or start with R's row names."""
    if not any(row[-1].strip() for row in body):
        return [*header, ""]
    labels = [row[0].strip() for row in body if filled(row)]
    numbers = [label for label in labels if NUMERAL.fullmatch(label)]
    short = (
        f"The header of {name} has {len(header)} names, but its rows have {len(header) + 1} cells"
    )
    if len(set(labels)) < len(labels) or not all(map(str.isdecimal, numbers)):
        raise DataError(f"{short}. Name every column, and quote cells that hold the separator.")
    if not any(all(n == str(i) for i, n in enumerate(numbers, first)) for first in (0, 1)):
        warn(f"{short}, so the first cell of each was read as a row name, as R writes them.")
    return ["", *header]


def _choose_split(name: str, text: bytes, sep: str | None) -> Split:
    sample = io.BytesIO(text[:_SAMPLE_BYTES])
    lines = [line.decode(errors="ignore") for line in islice(sample, _SAMPLE_LINES)]
    if not any(line.strip() for line in lines[:SAMPLE_ROWS]):
        raise DataError(f"{name} is empty: it has no header and no rows.")
    if sep is not None:
        sep = _NAMED.get(sep, sep) if isinstance(sep, str) else ""
        if len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0':
            raise DataError('sep (--sep) must be one character, such as ";", or "tab" or "space".')
        options = [_split(lines, sep)]
    elif _is_one_column_of_numbers(lines[:SAMPLE_ROWS]):
        options = [_split(lines, _NO_SEPARATOR)]
    else:
        options = [s for s in (_split(lines, sep) for sep in _SEPARATORS) if s and s.width > 1]
        sample_text = "".join(lines[:SAMPLE_ROWS])
        # Under a wrong separator, the lines of a quoted cell can look like the rows of a table.
        options = [s for s in options if s and quotes.are_regular(sample_text, s.sep)] or options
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
    return max(found, key=lambda split: (split.share, -split.header))


def _is_one_column_of_numbers(lines: list[str]) -> bool:
    """Under a lone heading, the comma in 61,5 is a decimal mark."""
    heading, *cells = (line.strip() for line in lines if line.strip())
    numbers = all(re.fullmatch(r"-?\d+(,\d+)?", cell) for cell in cells)
    return bool(cells) and numbers and not any(sep in heading for sep in _SEPARATORS)


def _split(lines: list[str], sep: str) -> Split | None:
    if sep == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in islice(reader, SAMPLE_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # a quote that never closes; the rows before it still show the layout
        pass
    widths = Counter(len(row) for row in rows if filled(row))
    width = max(widths, key=lambda w: (widths[w], w), default=0)
    header = find_header(rows, width)
    if header is None:
        return None
    fits = [len(row) == width for row in rows[header + 1 :] if filled(row)]
    return Split(sep, rows, header, ends[header], width, sum(fits) / len(fits) if fits else 0.0)


def _spaces_to_tabs(text: bytes) -> bytes:
    trimmed = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", text)
    if b'"' not in trimmed:
        return re.sub(rb"[ \t]+", b"\t", trimmed)
    return re.sub(rb'("[^"]*")|[ \t]+', lambda match: match[1] or b"\t", trimmed)


def _decimals(sample: list[str]) -> bool:
    unmistakable = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))")
    return all(map(NUMBER.fullmatch, sample)) and any(map(unmistakable.fullmatch, sample))
