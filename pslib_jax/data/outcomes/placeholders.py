"""Values in a column of times that are not times: dates written as numbers, codes for unknown."""

import re

import numpy as np

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import show

_ENOUGH = 10  # rows, below which a pattern in the numbers is easily chance
_CALENDARS = {
    "calendar years": (1900, 2100),
    "a spreadsheet's dates": (30_000, 50_000),
    "Unix timestamps": (8e8, 2.2e9),
}
_OPEN_END = re.compile(r"(2[0-8]99-12-31|2[1-8]00-01-01|2262-04-11|29\d\d|[3-9]\d{3}|000\d)\b")
_EPOCHS = np.array(["1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01"], "M8[D]")
_FILL_IN = "For a subject still followed, give the date of last contact, and mark the row censored."


def check_times(table: Table, name: str, values: np.ndarray, *, alone: bool) -> None:
    """Refuse, or warn of, a column as read. `alone`: no other column says where time starts."""
    if values.dtype.kind == "M":
        _check_dates(table, name, values.astype("M8[D]"))
    elif values.dtype.kind == "f" and (top := np.fmax.reduce(values)) >= 99:
        _check_packed(name, values, top)
        nines = re.fullmatch(r"9{2,}[89]?(\.9+)?", f"{top:.12g}")
        if nines and top > 3 * np.max(values, where=values < top, initial=0) > 0:
            warn(
                f"Column {show(name)} has {show(top)} in {table.where(values == top)}, far beyond "
                "its other times. If that is a code for an unknown time or for no event, give the "
                "time of last contact, and mark the row censored."
            )
        for kind, (low, high) in _CALENDARS.items():
            if alone and len(values) >= _ENOUGH and low <= top <= high and np.nanmin(values) >= low:
                warn(
                    f"The times in {show(name)} look like {kind}, such as {show(top)}, but are "
                    "taken as durations. If they are dates, name the start with origin_col."
                )


def refuse_open_end(table: Table, name: str, cell: str, rows: np.ndarray) -> None:
    """Refuse a date, as text, that stands for "not yet" or "not known"."""
    years = re.findall(r"(?<!\d)\d{4}(?!\d)", cell)[:1]
    if any(map(_OPEN_END.match, [cell, *years])):
        raise DataError(
            f"Column {show(name)} has the date {cell} in {table.where(rows)}, which is a "
            f"placeholder or out of range. {_FILL_IN}"
        )


def _check_dates(table: Table, name: str, days: np.ndarray) -> None:
    first, last = np.fmin.reduce(days), np.fmax.reduce(days)
    for day in (last, first):
        refuse_open_end(table, name, str(day), days == day)
    if (
        first in _EPOCHS
        and first < last
        and days[days > first].min() - first > np.timedelta64(3650, "D")
    ):
        warn(
            f"Column {show(name)} has {first} in {table.where(days == first)}, long before its "
            "other dates. If that is a placeholder for an unknown date, leave those cells empty."
        )


def _check_packed(name: str, values: np.ndarray, top: float) -> None:
    """Refuse numbers that read as yyyymmdd, or as yyyymm."""
    if top < 180_000:
        return
    known = values[np.isfinite(values) & (values != 0) & (values < 99_990_000)]
    for days, least in ((100, 1), (1, _ENOUGH)):
        if len(known) < least or not 1800 <= known[0] // (100 * days) < 2200:
            continue
        year, month, day = known // (100 * days), known // days % 100, known % days
        valid = (abs(year - 2000) <= 200) & (month >= 1) & (month <= 12) & (day <= 31)
        if valid.all() and (known % 1 == 0).all() and (days == 1 or day.any()):
            raise DataError(
                f"Column {show(name)} holds dates written as numbers, such as {known.max():.0f}, "
                "whose differences are not times. Write them as 2024-02-01, and name the date of "
                "time 0 with origin_col (--origin)."
            )
