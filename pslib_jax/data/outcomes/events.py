"""Which rows end in an event."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.values import distinct
from pslib_jax.data.messages import listing, show
from pslib_jax.data.tokens import ANSWERS, MISSING_NUMBER, meaning, plain

Key = str | float

# Next to a named event such as "relapse", "none" and "-" say that there was no event.
_UNKNOWN = MISSING_NUMBER - {"none", "-"}


@dataclass(frozen=True)
class EventCoding:
    """The values, as `spelling.meaning` gives them, that the user's `event_value` divides."""

    events: tuple[Key, ...]
    censored: tuple[Key, ...]


def learn_coding(column: pd.Series, event_value: Any) -> EventCoding:
    """The coding in which `event_value`, one value or several, marks the events."""
    values = _known(distinct(column)[1])
    keys = list(dict.fromkeys(map(meaning, values)))
    several = np.iterable(event_value) and not isinstance(event_value, str | bytes)
    wanted: list[Any] = []
    for value in event_value if several else [event_value]:
        is_list = isinstance(value, str) and meaning(value) not in keys
        wanted += value.split(",") if is_list else [value]
    absent = [value for value in wanted if meaning(value) not in keys]
    if len(absent) == len(wanted):
        raise DataError(
            f"There are no events: column {show(column.name)} never holds "
            f"{listing(wanted) or 'an empty list of values'} (event_value, --event-value). Its "
            f"values are {listing(values, 12)}."
        )
    if absent:
        warn(
            f"Column {show(column.name)} never holds the event value {listing(absent)}. Its "
            f"values are {listing(values, 12)}."
        )
    events = tuple(dict.fromkeys(map(meaning, wanted)))
    return EventCoding(events, tuple(key for key in keys if key not in events))


def read_events(column: pd.Series, coding: EventCoding | None) -> np.ndarray:
    """1.0 for an event, 0.0 for censoring and NaN where the cell is missing."""
    codes, values = distinct(column)
    keys = [meaning(value) for value in values]
    if coding is None:
        flags = [np.nan if key in MISSING_NUMBER else _indicator(key) for key in keys]
        if None in flags:
            raise DataError(_how_to_name_the_event(column, _known(values)))
    else:
        unknown = _UNKNOWN.difference(coding.events)
        flags = [np.nan if key in unknown else float(key in coding.events) for key in keys]
        seen = {*coding.events, *coding.censored, *_UNKNOWN}
        if new := [value for value, key in zip(values, keys, strict=True) if key not in seen]:
            warn(
                f"Column {show(column.name)} holds {listing(new)}, which the fit never saw. Those "
                f"rows count as censored, since the event's value is {listing(coding.events)}."
            )
    return np.array([*flags, np.nan], dtype=np.float64)[codes]


def _indicator(key: Key) -> float | None:
    if isinstance(key, str):
        return float(ANSWERS[key]) if key in ANSWERS else None
    return key if key in (0, 1) else None


def _known(values: list[Any]) -> list[Any]:
    cells = {plain(value) for value in values if meaning(value) not in _UNKNOWN}
    return sorted(cells, key=lambda cell: (isinstance(cell, str), cell))


def _how_to_name_the_event(column: pd.Series, values: list[Any]) -> str:
    if str(column.name).upper() == "CNSR" and 0 in map(meaning, values):
        return (
            f"Column {show(column.name)} holds {listing(values, 12)}. In a CDISC table, 0 is the "
            "event and every other code a reason for censoring: give event_value=0 "
            "(--event-value 0)."
        )
    example = show(values[-1])
    return (
        f"Column {show(column.name)} holds {listing(values, 12)}, so it is not clear which rows "
        f"are events. Name the event's value, as in event_value={example} (--event-value "
        f"{example}), or a list of them; the other rows are censored. Only 0/1, true/false and "
        "yes/no need no naming."
        + " If the values are competing causes, ps.fit_competing (--competing) fits them all."
        * (len(values) > 2)
    )
