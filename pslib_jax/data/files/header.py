"""Where the table is in a file's grid of cells: its header, row names and empty margins."""

from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.files.cells import whole_numbers
from pslib_jax.data.files.stored import Contents
from pslib_jax.data.messages import counted, show
from pslib_jax.data.tokens import NUMERAL, tidy

Row = Sequence[str]
SAMPLE_ROWS = 200
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def filled(row: Row) -> int:
    """The number of cells that are not blank."""
    return sum(bool(cell.strip()) for cell in row)


def find_header(rows: Sequence[Row], width: int) -> int | None:
    """The position of the header among the first rows of a table that is `width` cells wide.

    It is the fullest row above the first one that holds about as many numbers as the body does.
    """
    body = [row for row in rows if len(row) == width and filled(row)]
    if not body:
        return None
    usual = median(filled(row) for row in body[len(body) // 2 :])
    numbers = median(_numerals(row) for row in body[len(body) // 2 :])
    wide = [
        i
        for i, row in enumerate(rows)
        if len(row) >= max(width - 1, min(width, 2))
        and not filled(row[width:])
        and (2 * filled(row) > usual or (filled(row) and not row[0].strip() and usual == 2))
        and not (row[0].startswith("# ") and len(row) != width)
    ]
    above = []
    for i in wide:
        if len(rows[i]) == width and 2 * _numerals(rows[i]) > numbers > 0:
            break
        above.append(i)
    if not above or not numbers:
        return wide[0] if wide else None
    # A header may leave the cell over the row names blank.
    return max(above, key=lambda i: filled(rows[i][1:]) - _numerals(rows[i]))


def check_header(name: str, rows: Sequence[Row], header: int) -> None:
    """Refuse a header of numbers, and say what was skipped above it."""
    titles = [" ".join(row).strip() for row in rows[:header] if filled(row)]
    if _numerals(rows[header]) == filled(rows[header]):
        above = f", and {show(titles[-1])} above it has another number of cells" if titles else ""
        raise DataError(
            f"{name} has no header: the row {show(', '.join(rows[header]))} holds only "
            f"numbers{above}. Start the table with one name for each column."
        )
    if titles:
        warn(
            f"Skipped {counted(len(titles), 'line')} above the header of {name}, starting with "
            f"{show(titles[0])}."
        )


def assemble(
    name: str, header: Row, columns: Sequence[Any], stored: dict[int, np.ndarray]
) -> Contents:
    """The frame of a file's typed columns, less empty margins, with row names as its index.

    `stored` has the cells of some columns, by position, and loses the same rows.
    """
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    labels = [" ".join(tidy(cell).splitlines()) for cell in header]
    present = frame.notna()
    kept = [i for i, label in enumerate(labels) if label or present[i].any()]
    occupied = present.any(axis=1)
    # In a lone column, a row that says "NA" is a missing value and not an empty row.
    if len(kept) > 1 and not occupied.all():
        frame = frame[occupied].reset_index(drop=True)
        frame = pd.DataFrame({i: _without_gaps(column) for i, column in frame.items()}, copy=False)
        stored = {i: cells[occupied.to_numpy()] for i, cells in stored.items()}
    if len(kept) < len(labels):
        frame = frame[kept]
    if len(kept) > 1 and len(frame) > 1:
        _refuse_summary_row(name, frame[kept[0]])
    if len(kept) > 1 and labels[kept[0]] in ("", "Unnamed: 0"):
        first = frame[kept[0]]
        if first.dtype.kind != "f" or (first % 1 == 0).all():
            frame = frame.set_index(kept.pop(0)).rename_axis(None)
    frame.columns = pd.Index([labels[i] or f"column {i + 1}" for i in kept])
    named = zip(kept, frame.columns, strict=True)
    return Contents(frame, {title: stored[i] for i, title in named if i in stored})


def _without_gaps(column: pd.Series) -> pd.Series:
    """Whole numbers or truth values in the type that they have when no row is empty."""
    if column.dtype.kind not in "bif" or column.hasnans:
        return column
    if column.dtype.kind == "b":
        return column.astype(bool)
    column = whole_numbers(column)
    return column.astype("int64") if column.dtype.kind == "i" else column


def _numerals(row: Row) -> int:
    return sum(bool(NUMERAL.fullmatch(cell.strip())) for cell in row)


def _refuse_summary_row(name: str, first: pd.Series) -> None:
    last = first.iloc[-1]
    if isinstance(last, str) and last.lower().rstrip(":") in _SUMMARIES and sum(first == last) == 1:
        raise DataError(
            f"The last row of {name} starts with {show(last)}, so it looks like a summary of the "
            "others. Delete it from the file."
        )
