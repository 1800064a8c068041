"""The table in an Excel workbook. Only text cells are guessed at; the others keep their values."""

import datetime
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pslib_jax._errors import DataError
from pslib_jax.data.files import cells, stored
from pslib_jax.data.files.header import SAMPLE_ROWS, assemble, check_header, find_header
from pslib_jax.data.files.sheets import read_sheet
from pslib_jax.data.tokens import MISSING_NUMBER

Cells = dict[int, Any]  # by row


def read_workbook(
    name: str, raw: bytes, title: str | None, decimal: str | None, names: Collection[str]
) -> stored.Contents:
    """The table on the named sheet, or else on the visible one with the most cells."""
    sheet = read_sheet(name, raw, title)
    grid = [sheet.columns.get(i, {}) for i in range(max(sheet.columns) + 1)]
    top = range(min(sheet.height, SAMPLE_ROWS))
    rows = [[str(column.get(row, "")) for column in grid] for row in top]
    at = find_header(rows, len(grid))
    if at is None:
        raise DataError(f"Found no header in {name}. Put the column names in its first row.")
    check_header(name, rows, at)
    body = [{row - at - 1: cell for row, cell in column.items() if row > at} for column in grid]
    height = sheet.height - at - 1
    texts = [_texts(column) for column in body]
    guessed = [pa.array(list(text.values()), pa.string()) for text in texts]
    cells.convert(rows[at], guessed, decimal, None)
    columns = [_column(*parts, height) for parts in zip(body, texts, guessed, strict=True)]
    kept = {
        i: stored.as_text(map(body[i].get, range(height)))
        for i in stored.positions(rows[at], names)
    }
    return assemble(name, rows[at], columns, kept)


def _texts(column: Cells) -> Cells:
    """The text cells, less those that say "missing" beside numbers or dates."""
    texts = {row: cell for row, cell in column.items() if isinstance(cell, str)}
    if len(texts) == len(column):
        return texts
    return {row: cell for row, cell in texts.items() if cell.strip().lower() not in MISSING_NUMBER}


def _column(column: Cells, texts: Cells, guessed: Any, height: int) -> Any:
    """One array of the typed cells and of what the text cells were taken for."""
    values = {row: cell for row, cell in column.items() if not isinstance(cell, str)}
    values |= {r: v for r, v in zip(texts, guessed.tolist(), strict=True) if not pd.isna(v)}
    kinds, gaps = set(map(type, values.values())), len(values) < height
    known: Any = list(values.values())
    if kinds == {int} and max(map(abs, known)) < 2**63:
        known = pd.array(known, "Int64") if gaps else np.array(known, np.int64)
    elif kinds <= {int, float}:
        known = np.array(known, np.float64)
    elif kinds == {bool}:
        known = pd.array(known, "boolean") if gaps else np.array(known)
    elif kinds <= {datetime.datetime, datetime.date}:
        known = np.array(known, "datetime64[us]")
    elif kinds <= {datetime.timedelta, datetime.time}:
        known = np.array([_span(value) for value in known], "timedelta64[us]")
    elif kinds == {str}:
        known = np.array(known, object)
    else:  # a mixture is text, in which a number is written so that it reads back exactly
        written = pa.array([str(cell) for cell in column.values()], pa.string())
        values, known = column, cells.words(written)
    return pd.Series(known, list(values)).reindex(range(height))


def _span(value: datetime.timedelta | datetime.time) -> datetime.timedelta:
    if isinstance(value, datetime.timedelta):
        return value
    return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
