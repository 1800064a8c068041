"""Choosing a table's rows by the values in its columns. No code runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.columns.table import SELECTION, Selection, Table
from pslib_jax.data.columns.values import distinct
from pslib_jax.data.messages import listing, show
from pslib_jax.data.tokens import meaning, plain, tidy

_LISTED = 20  # values that an error names


def select_rows(
    frame: pd.DataFrame,
    conditions: Sequence[tuple[str, Sequence[str]]],
    cells: Mapping[str, np.ndarray],
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that meet every condition, and their positions. They keep their labels.

    Args:
        conditions: each a column's name, and the values of which a row must have one.
        cells: by column, the file's own text, or the codes behind its value labels.
    """
    table, keep = Table(frame), np.ones(len(frame), bool)
    names: list[str] = []
    met: list[str] = []
    for name, wanted in conditions:
        own = table.require(name, "--where")
        forms = _forms(table.column(own), cells.get(own))
        chosen, values = np.zeros(len(frame), bool), []
        for text in wanted:
            rows, value = _rows_with(forms, text)
            if not (rows & keep).any():
                among = f" among those where {' and '.join(met)}" if met else ""
                raise DataError(
                    f"No row{among} has {show(text)} in {show(own)} (--where). The values are "
                    f"{_present(forms[0][keep])}."
                )
            chosen |= rows
            values.append(show(value))
        keep &= chosen
        names.append(own)
        met.append(f"{own} is {' or '.join(dict.fromkeys(values))}")
    positions = np.flatnonzero(keep)
    selected = frame.take(positions)
    note = f"Selected {len(positions):,} of the file's {len(frame):,} rows: those where "
    is_numbered = frame.index.equals(pd.RangeIndex(len(frame)))
    selected.attrs[SELECTION] = Selection(f"{note}{' and '.join(met)}.", tuple(names), is_numbered)
    return selected, positions


def _forms(column: pd.Series, cells: np.ndarray | None) -> list[pd.Series]:
    """The ways in which a user may know the column, starting with the one that they see."""
    if cells is None:
        return [column]
    stored = pd.Series(cells, name=column.name, dtype=object)
    is_text = pd.api.types.infer_dtype(cells) == "string"
    return [stored, column] if is_text else [column, stored]


def _rows_with(forms: list[pd.Series], text: str) -> tuple[np.ndarray, Any]:
    """The rows that hold a typed value, and the table's spelling of it.

    The same spelling comes first, so "01" and "1" stay apart where a column has both. Failing
    that, 1 is 1.0 and "os" is "OS". Blank text asks for the empty cells.
    """
    text = tidy(text)
    for is_exact in (True, False):
        for form in forms:
            codes, values = _distinct(form)
            shown = [*map(_shown, values), ""]  # the last is for the missing values' -1
            if is_exact:
                is_match = np.array([str(value) == text for value in shown])
            else:
                key = meaning(text)
                is_match = np.array([meaning(value) == key for value in shown])
            if not is_match.any():
                continue
            if is_exact and text and forms[-1].dtype.kind == "f":
                continue  # a measurement's 1 and 1.0 are one value
            if (rows := is_match[codes]).any():
                first = forms[0].iloc[int(rows.argmax())]
                return rows, "" if pd.isna(first) else _shown(first)
    return np.zeros(len(forms[0]), bool), text


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    codes, values = distinct(column)
    is_narrow = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4
    return codes, [np.float32(value) for value in values] if is_narrow else values


def _shown(value: Any) -> Any:
    """A cell as a user sees it: a date without its midnight, and a float32 as its decimals."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return float(str(value)) if isinstance(value, np.float32) else plain(value)


def _present(column: pd.Series) -> str:
    values = {_shown(value) for value in _distinct(column)[1]}
    ordered = sorted(values, key=lambda value: (isinstance(value, str), value))
    return listing(ordered, _LISTED) or "all missing"
