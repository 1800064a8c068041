"""A file's cells as it stores them, for columns in which "007" and "7" are not the same."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax.data.tokens import tidy


class Contents(NamedTuple):
    """A table and, for some of its columns, what the file has in each of their rows."""

    frame: pd.DataFrame
    cells: dict[str, np.ndarray]


def positions(header: Iterable[Any], names: Collection[str]) -> list[int]:
    """The columns that have one of these names, in any letter case."""
    wanted = {_key(name) for name in names}
    return [i for i, title in enumerate(header) if _key(title) in wanted]


def as_text(cells: Iterable[Any]) -> np.ndarray:
    """Cells as trimmed text, and empty ones as None."""
    return np.array([None if cell is None else tidy(str(cell)) or None for cell in cells], object)


def _key(title: Any) -> str:
    return " ".join(tidy(str(title)).splitlines()).casefold()
