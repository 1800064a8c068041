"""Times as numbers: from plain numbers, time spans, or dates and an origin."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import as_numbers, distinct
from pslib_jax.data.messages import listing, show
from pslib_jax.data.outcomes.placeholders import refuse_open_end
from pslib_jax.data.tokens import DATE, MISSING_NUMBER, NUMBER, tidy

ROUNDING = 1e-10  # times that differ by this fraction or less are the same time

_DAY = 86_400.0
SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3_600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 * _DAY / 12,
    "years": 365.25 * _DAY,
}
_SHORT = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "w": "weeks", "y": "years"}
_SPAN = re.compile(r"-?[\d.]+ ?(days?|hours?)(,? \+?\d\d?:\d\d:[\d.]+)?|\d+:\d\d:[\d.]+|P\d+D.*")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]")


def unit_name(unit: Any) -> str:
    """The full name of a unit of time."""
    text = str(unit).lower()
    name = _SHORT.get(text, text.removesuffix("s") + "s")
    if name not in SECONDS:
        raise DataError(f"time_unit must be one of {listing(SECONDS, 7)}, not {show(unit)}.")
    return name


def read_times(table: Table, columns: Sequence[pd.Series]) -> list[np.ndarray]:
    """Each column as float64, timedelta64 or datetime64 (in UTC, if it has a time zone)."""
    read = [_typed(table, column) for column in columns]
    texts = {i: column for i, column in enumerate(read) if column.dtype.kind == "O"}
    if texts:
        day_first = _day_first(list(texts.values()))
        for i, column in texts.items():
            read[i] = _parse_dates(table, column, day_first)
    return [column.to_numpy() for column in read]


def in_unit(spans: np.ndarray, unit: str) -> np.ndarray:
    """timedelta64 values as numbers of `unit`."""
    return np.asarray(spans / np.timedelta64(1, "s") / SECONDS[unit], dtype=np.float64)


def given_times(values: Any, unit: str | None) -> np.ndarray:
    """Times that a user asks about, as a vector of numbers in the fit's unit."""
    try:
        array = np.atleast_1d(np.asarray(values))
        if array.dtype.kind == "O" and all(_is_span(value) for value in array):
            array = pd.to_timedelta(list(array)).to_numpy()
        if array.dtype.kind in "Mbc" or array.ndim != 1:
            raise TypeError
        if array.dtype.kind != "m":
            array = _widen(array) if array.dtype == np.float32 else array.astype(np.float64)
        elif unit is not None:
            array = in_unit(array, unit)
    except (TypeError, ValueError):
        raise DataError(
            "Times must be a number or a flat sequence of numbers (or of timedeltas, if the "
            f"table had timedeltas or dates), not {show(values)}."
        ) from None
    if array.dtype.kind == "m":
        raise DataError(
            "The table's times were plain numbers, whose unit is not known, so timedeltas cannot "
            "be used. Give numbers in the table's unit, or name it with the fit's time_unit."
        )
    bad = ~np.isfinite(array) | (array < 0)
    if bad.any():
        raise DataError(f"Times must be finite and not negative, but got {listing(array[bad])}.")
    return array


def _is_span(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _widen(values: np.ndarray) -> np.ndarray:
    """float32 as the decimals that it stands for, so that 0.3 still falls on a cut point at 0.3."""
    unique, inverse = np.unique(values, return_inverse=True)
    return unique.astype(str).astype(np.float64)[inverse]


def _typed(table: Table, column: pd.Series) -> pd.Series:
    """Numbers, spans or dates; dates that are still text come back as objects."""
    kind = column.dtype.kind
    if kind == "b":
        raise DataError(
            f"Column {show(column.name)} holds true and false, not times. Check which columns "
            "were named as the duration and the event."
        )
    if kind in "iuf":
        numbers = as_numbers(table, column)
        narrow = kind == "f" and getattr(column.dtype, "itemsize", 8) == 4
        return pd.Series(_widen(numbers.astype(np.float32)) if narrow else numbers, copy=False)
    if kind == "m":
        return column.astype("timedelta64[us]") if hasattr(column.dtype, "numpy_dtype") else column
    if kind == "M":
        return _naive(column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column)
    codes, values = distinct(column)
    texts = [tidy(str(value)) for value in values]
    cells = np.array([None if t.lower() in MISSING_NUMBER else t for t in [*texts, ""]], object)
    known = [cell for cell in cells if cell is not None]
    if known and (any(map(_is_span, values)) or all(map(_SPAN.fullmatch, known))):
        if strays := [cell for cell in known if NUMBER.fullmatch(cell)]:
            raise DataError(
                f"Column {show(column.name)} mixes time spans with plain numbers, such as "
                f"{listing(strays)}. Give all its times in the same way."
            )
        return pd.Series(pd.to_timedelta(cells, errors="coerce").to_numpy()[codes])
    if 2 * sum(bool(DATE.fullmatch(cell)) for cell in known) > len(known):
        return pd.Series(cells[codes], name=column.name, dtype=object)
    return pd.Series(as_numbers(table, column))


def _naive(column: pd.Series, **options: Any) -> pd.Series:
    return pd.to_datetime(column, utc=True, **options).dt.tz_localize(None)


def _day_first(columns: list[pd.Series]) -> bool:
    """Whether dates such as 01/02/2024 put the day first, judged from all the columns together."""
    cells = [(c.name, cell) for c in columns for cell in c.dropna().unique()]
    parts = [(int(m[1]), int(m[2]), *at) for at in cells if (m := _DAY_AND_MONTH.match(at[1]))]
    day_first = any(first > 12 for first, *_ in parts)
    month_first = any(second > 12 for _, second, *_ in parts)
    if parts and day_first == month_first:
        name, cell = parts[0][2:]
        raise DataError(
            f"Column {show(name)} has dates such as {show(cell)}, and the others do not settle "
            "whether the day or the month comes first. Write them as year-month-day (2024-02-01)."
        )
    return day_first


def _parse_dates(table: Table, column: pd.Series, day_first: bool) -> pd.Series:
    codes, cells = distinct(column)
    whole = pd.Series([cell if DATE.fullmatch(cell) else None for cell in cells], dtype=object)
    dates = _naive(whole, format="ISO8601", errors="coerce").astype("datetime64[us]")
    short = None
    for i in np.flatnonzero(dates.isna() & whole.notna()):
        first = day_first and bool(_DAY_AND_MONTH.match(cells[i]))
        # With "mixed", pandas guesses no format for the column, and so does not warn of its guess.
        date = pd.to_datetime(cells[i], format="mixed", dayfirst=first, utc=True, errors="coerce")
        if pd.isna(date) or re.match(r"\d{4}\D(1[3-9]|[2-9]\d)", cells[i]):
            continue
        if not re.search(r"\d{4}", cells[i].partition(":")[0]):
            date -= pd.DateOffset(years=100 if date.year > datetime.date.today().year else 0)
            short = f"{show(cells[i])} was read as {date.date()}"
        dates.iloc[int(i)] = date.tz_localize(None)
    if short:
        warn(f"Column {show(column.name)} has years of two digits: {short}. Four digits are safer.")
    if dates.isna().any():
        bad = np.flatnonzero(dates.isna())
        for i in bad[:5]:
            if DATE.fullmatch(cells[i]):
                refuse_open_end(table, str(column.name), cells[i], codes == i)
        raise DataError(
            f"Column {show(column.name)} should hold dates, but has "
            f"{listing(cells[i] for i in bad)} in {table.where(np.isin(codes, bad))}. Write them "
            "as year-month-day (2024-02-01)."
        )
    return pd.Series(np.append(dates.to_numpy(), np.datetime64("NaT", "s"))[codes])
