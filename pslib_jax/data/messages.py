"""Pieces that the messages about a table share."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np


def show(value: Any) -> str:
    """One value as a user would type it, cut short if long."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.12g}"
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(values: Iterable[Any], limit: int = 5, total: int | None = None) -> str:
    """The first few of `values`, and how many more there are."""
    if total is None:
        values = list(values)
        total = len(values)
    text = ", ".join(show(value) for value in islice(values, limit))
    return text if total <= limit else f"{text} and {total - limit:,} more"


def counted(count: int, noun: str) -> str:
    """'1 row' or '3 rows'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
