"""One column as numbers or as levels, and the choice between the two."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import listing, show
from pslib_jax.data.tokens import (
    DATE,
    MISSING_NUMBER,
    NUMBER,
    NUMERAL,
    TRUTH,
    meaning,
    plain,
)

Values: TypeAlias = np.ndarray | pd.Categorical  # float64 with NaN for missing, or levels

_MOST_CODES = 20  # text with more distinct numbers than this is a measurement, not a set of codes
_BOUND = re.compile(r"[<>\u2264\u2265]=?\s*-?[\d.,]+")
_QUANTITY = re.compile(r"[-(]?[$\u20ac\u00a3\u00a5]?\s*-?[\d.,]*\d\)?\s*[^\d]{0,8}")


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes (-1 for missing) into the column's distinct values."""
    try:
        # Given a Series, pandas would change the process's warning filters for a moment.
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuO":
            codes, cells = pd.factorize(column.to_numpy())
            return codes, cells.tolist()
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {show(column.name)} holds lists or other objects. Each cell must be one "
            "number or one piece of text."
        ) from None
    return codes, list(values)


def is_temporal(column: pd.Series) -> bool:
    """Whether the column holds dates or time spans, as such or as text."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind in "biufc" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    sample = column.dropna().iloc[:50]
    kind = pd.api.types.infer_dtype(sample)
    if kind == "string" and len(sample):
        return all(DATE.fullmatch(cell.strip()) for cell in sample)
    return kind in ("date", "datetime", "datetime64", "timedelta", "timedelta64")


def has_fractions(column: pd.Series) -> bool:
    """Whether the column holds floats that are not whole numbers."""
    if column.dtype.kind != "f":
        return False
    numbers = column.dropna().to_numpy(np.float64)
    return bool((numbers != np.round(numbers)).any())


def as_numbers(table: Table, column: pd.Series, remedy: str = "") -> np.ndarray:
    """The column as float64, with NaN for missing values. Any other text is an error."""
    if column.dtype.kind in "biuf":
        if isinstance(column.dtype, np.dtype):
            numbers = column.to_numpy(dtype=np.float64)
            # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
            return np.where(gaps, np.nan, numbers) if (gaps := np.isnan(numbers)).any() else numbers
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    codes, values = distinct(column)
    numbers = [_number(value) for value in values]
    strays = [i for i, number in enumerate(numbers) if number is None]
    if strays:
        # In a column with decimal commas, the cell that kept it from being read is the news.
        strays = [i for i in strays if not NUMERAL.fullmatch(str(values[i]).strip())] or strays
        raise DataError(
            f"Column {show(column.name)} should hold numbers, but has "
            f"{listing(values[i] for i in strays)} in {table.where(np.isin(codes, strays))}. Write "
            f"plain numbers such as 1234.5, and leave unknown values empty.{remedy}"
        )
    return np.array([*numbers, np.nan], dtype=np.float64)[codes]


def as_levels(column: pd.Series) -> pd.Categorical:
    """The column as levels that occur: in a categorical's own order, and otherwise sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, categories = column.cat.codes.to_numpy(), column.cat.categories
        occurs = np.zeros(len(categories) + 1, bool)  # the last is for the missing values' -1
        occurs[codes] = True
        values = [
            plain(value) if used else ""
            for value, used in zip(categories, occurs[:-1], strict=True)
        ]
        levels = list(dict.fromkeys(values))
    else:
        codes, values = distinct(column)
        values = [plain(value) for value in values]
        levels = sorted(set(values), key=lambda level: (isinstance(level, str), level))
    levels = [level for level in levels if level != ""]
    position = {level: i for i, level in enumerate(levels)}
    return _recoded(codes, [position.get(value, -1) for value in values], levels)


def _recoded(codes: np.ndarray, positions: Sequence[Any], levels: Sequence[Any]) -> pd.Categorical:
    """Code i becomes the level at `positions[i]`. In both, -1 stands for a missing value."""
    smallest = np.min_scalar_type(-len(levels) - 1)
    return categorical(np.array([*positions, -1], smallest).take(codes), levels)


def categorical(codes: np.ndarray, levels: Sequence[Any]) -> pd.Categorical:
    """Levels from their codes. The levels keep their Python types."""
    return pd.Categorical.from_codes(codes, pd.Index(list(levels), dtype=np.dtype(object)))


def as_covariate(table: Table, column: pd.Series) -> Values:
    """Numbers or levels, whichever the column holds. A mixture is an error."""
    name = show(column.name)
    if column.dtype.kind in "biufc":
        return as_numbers(table, column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_levels(column)
    if is_temporal(column):
        raise DataError(
            f"Column {name} holds dates or time spans, which cannot be a covariate as they are. "
            "Turn them into numbers, such as the calendar year or a count of days."
        )
    codes, values = distinct(column)
    texts = [str(plain(value)) for value in values]
    known = np.array([text.lower() not in MISSING_NUMBER for text in texts], dtype=bool)
    if not _is_measurement(texts, known, np.bincount(codes[codes >= 0])):
        return as_levels(column)
    written = all(isinstance(value, str) for value in values)
    if written and known.all() and len(texts) <= _MOST_CODES and all(map(str.isdigit, texts)):
        return as_levels(column)  # codes that were made text on purpose
    remedy = f" If it is a factor, write C({column.name}) in the formula."
    numbers = as_numbers(table, column, remedy)
    if written and any(map(NUMBER.fullmatch, texts)):
        warn(f"Column {name} holds numbers as text, and was read as numbers.{remedy}")
    return numbers


def match_levels(values: pd.Categorical, levels: Sequence[Any], name: str) -> pd.Categorical:
    """`values` in terms of `levels`, however each is spelled. A new level is an error."""
    exact = {level: i for i, level in enumerate(levels)}
    alike: dict[Any, int | None] = {}
    for i, level in enumerate(levels):
        alike[meaning(level)] = None if meaning(level) in alike else i

    def find(value: Any) -> int | None:
        if (position := exact.get(value, exact.get(str(value)))) is not None:
            return position
        position = alike.get(meaning(value))
        if position is None:
            return None
        are_codes = all(isinstance(it, str) and it.isdigit() for it in (value, levels[position]))
        return None if are_codes else position  # as text, "01" is not "1"

    found = [find(value) for value in values.categories]
    unseen = [value for value, i in zip(values.categories, found, strict=True) if i is None]
    if unseen:
        raise DataError(
            f"{show(name)} has {listing(unseen)}, which is not among the model's levels: "
            f"{listing(levels, 20)}. Correct those rows, or fit a model that includes the level."
        )
    return _recoded(values.codes, found, levels)


def _number(value: Any) -> float | None:
    cell = plain(value)
    if not isinstance(cell, str):
        return float(cell)
    text = cell.lower().replace("\u2212", "-")
    if text in MISSING_NUMBER:
        return np.nan
    return float(text) if NUMBER.fullmatch(text) else TRUTH.get(text)


def _is_measurement(texts: list[str], known: np.ndarray, counts: np.ndarray) -> bool:
    """Whether distinct values, seen `counts` times each, are numbers with perhaps some strays."""
    cells = [text for text, keep in zip(texts, known, strict=True) if keep]
    if not cells:
        return not texts
    if all(cell.lower() in TRUTH for cell in cells):
        return True
    numeral = np.array([bool(NUMERAL.fullmatch(cell) or NUMBER.fullmatch(cell)) for cell in cells])
    words = [cell for cell, is_numeral in zip(cells, numeral, strict=True) if not is_numeral]
    if len(words) > _MOST_CODES and all(map(_QUANTITY.fullmatch, words)):
        return True  # 12%, $1,200 or 70 kg
    return bool(
        numeral.any()
        and (
            numeral.mean() > 0.5
            or np.average(numeral, weights=counts[known]) > 0.5
            or all(map(_BOUND.fullmatch, words))
        )
    )
