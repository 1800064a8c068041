"""Row and column labels of any type, as JSON values and plain arrays."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.data.columns.labels import exact_array, exact_index

# Labels that JSON holds as text, by the name of their kind: their type, and how to read the text.
_FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def plain(value: Any) -> Any:
    """A value that JSON can hold; an object that it cannot becomes its text."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def pack_labels(index: pd.Index, key: str, arrays: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """Describe each level of an index. Numbers and dates go into `arrays`, the rest into JSON."""
    levels = []
    for number, name in enumerate(index.names):
        level = index.get_level_values(number)
        values = exact_array(level)
        levels.append({"name": plain(name)})
        if values.dtype.kind in "biufmM":
            arrays[f"{key}_{number}"] = values
        else:
            known = [None if value is pd.NA or value is pd.NaT else value for value in values]
            levels[-1] |= {"values": plain(known), **_kind(level, known)}
    return levels


def _kind(level: pd.Index, values: list[Any]) -> dict[str, str]:
    """What it takes to make labels again from their text, if they are all of one such kind."""
    if isinstance(level, pd.PeriodIndex):
        return {"period": level.freqstr}
    if isinstance(level, pd.DatetimeIndex):
        return {"zone": str(level.tz)}
    types = {type(value) for value in values if value is not None}
    kinds = [name for name, (own, _) in _FROM_TEXT.items() if types == {own}]
    return {"kind": kinds[0]} if kinds else {}


def unpack_labels(levels: list[Any], key: str, arrays: dict[str, np.ndarray]) -> pd.Index:
    indexes = [
        (_listed(level) if "values" in level else pd.Index(arrays[f"{key}_{number}"])).set_names(
            [_hashable(level["name"])]
        )
        for number, level in enumerate(levels)
    ]
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)


def _listed(level: dict[str, Any]) -> pd.Index:
    """Labels from their JSON values. Text that is not of the kind that it claims stays text."""
    values = _hashable(level["values"])
    with suppress(ValueError, TypeError, AttributeError, LookupError, ArithmeticError):
        if "period" in level:
            return pd.PeriodIndex(list(values), freq=level["period"])
        if "zone" in level:
            instants = pd.to_datetime(list(values), utc=True, format="ISO8601")
            return instants.tz_convert(level["zone"])
        if {type(value) for value in values} == {int, type(None)}:
            return pd.Index(pd.array(list(values), dtype="Int64"))
        if "kind" in level:
            read = _FROM_TEXT[level["kind"]][1]
            return exact_index([None if text is None else read(text) for text in values])
    return exact_index(values)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
