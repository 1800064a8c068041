"""Quoted cells, as RFC 4180 has them, and how to tell one over several lines from a stray quote."""

import re
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pslib_jax._errors import DataError, warn
from pslib_jax.data.files.contents import cut_short
from pslib_jax.data.messages import show
from pslib_jax.data.tokens import NUMERAL

_OPENED = r'"[^"]*(?:""[^"]*)*'  # a quoted cell, up to its closing quote or the end of the text


def are_regular(text: str, sep: str) -> bool:
    """Whether every quote in `text` belongs to a quoted cell, if `sep` parts the cells."""
    edge = re.escape(sep) + r"\n"
    return '"' not in re.sub(rf'(?<![^{edge}]) *{_OPENED}(?:" *(?![^{edge}])|\Z|())', _kept, text)


def _kept(cell: re.Match[str]) -> str:
    return "" if cell[1] is None else '"'


def unpad(text: bytes, sep: str) -> bytes:
    """The text without the spaces before quoted cells."""
    return re.sub(rf'(?<![^{re.escape(sep)}\n]) *({_OPENED}"?)'.encode(), rb"\1", text)


def refuse_unclosed(name: str, text: bytes, start: int, sep: str) -> None:
    """Refuse a quote that runs past its line, unless it is closed at the end of a cell."""
    edge = re.escape(sep) + r"\n"
    quoted = re.compile(rf'(?<![^{edge}]){_OPENED}(?:(" *(?![^{edge}]))|"?)'.encode())
    for cell in quoted.finditer(text, start):
        if cell[1] is None and b"\n" in cell[0]:
            line = text.count(b"\n", 0, cell.start()) + 1
            raise DataError(
                f"The quote on line {line} of {name} is not closed, so the cell "
                f"{show(cell[0][1:200].decode(errors='ignore'))} runs on over other rows. Close or "
                "remove the quote."
            )


def refuse_open_end(name: str, text: bytes, start: int, sep: str) -> None:
    """Refuse text that ends within a quoted cell, which Arrow would close."""
    if text.count(b'"', text.rfind(b"\n") + 1) % 2 == 0:
        return
    quoted = re.compile(rf'(?<![^{re.escape(sep)}\n]){_OPENED}("?)'.encode())
    if any(not cell[1] for cell in quoted.finditer(text, start)):
        refuse_unclosed(name, text, start, sep)
        raise cut_short(name, "the quote on its last line is not closed")


def cells_with_line_breaks(table: Any) -> list[tuple[int, int]]:
    """The row and column of the first few such cells in each column."""
    return [
        (row, i)
        for i, column in enumerate(table.columns)
        if column.type == pa.string() and len(column)
        for row in pc.indices_nonzero(pc.match_substring(column, "\n"))[:100].to_pylist()
    ]


def report_swallowed_rows(name: str, table: Any, cells: list[tuple[int, int]], sep: str) -> None:
    """Two stray quotes in one column, such as ditto marks, make a valid cell of the rows between.

    It shows in that the row, split as if it had no quotes, has numbers in the same places on
    every line.
    """
    for row, i in cells:
        text = table.column(i)[row].as_py()
        if text.count(sep) != text.count("\n") * (table.num_columns - 1):
            continue
        lines = sep.join(str(column[row].as_py()) for column in table.columns).split("\n")
        shapes = {
            tuple(at != i and bool(NUMERAL.fullmatch(cell)) for at, cell in enumerate(parts))
            for parts in (line.split(sep) for line in lines)
        }
        if len(shapes) == 1 and any(shapes.pop()):
            warn(
                f"The quoted cell {show(text)} in {name} looks like several rows of the table, "
                "and was read as one cell. If they are rows, remove the quotes around them."
            )
            return
