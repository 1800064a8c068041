"""A frame whose columns are found by name and whose rows can be named in messages."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.labels import as_written
from pslib_jax.data.files.reading import read_with_cells, with_own_type
from pslib_jax.data.messages import listing, show
from pslib_jax.data.tokens import tidy

SELECTION = "pslib_jax.selection"  # the key, in a frame's `attrs`, of its `Selection`


class Selection(NamedTuple):
    """How a frame's rows were chosen from a file's."""

    note: str
    columns: tuple[str, ...]
    is_numbered: bool  # whether the index counts the file's rows, from 0


def with_labels(
    frame: pd.DataFrame, cells: Mapping[str, np.ndarray], labels: Collection[str]
) -> pd.DataFrame:
    """A frame that was just read from a file, with the columns `labels` as the file has them."""
    wanted = {tidy(name).casefold() for name in labels}
    for name, own in cells.items():
        if tidy(name).casefold() in wanted and list(frame.columns).count(name) == 1:
            frame[name] = as_written(frame[name], own)
    return frame


class Table:
    """Anything that `read_table` takes, with at least one row.

    In a file, the columns `labels` keep their spelling where they look like numbers.
    """

    def __init__(self, source: Any, labels: Collection[str] = ()) -> None:
        self.frame = with_labels(*read_with_cells(source, labels), labels)
        self.selection: Selection | None = self.frame.attrs.get(SELECTION)
        if isinstance(self.frame.columns, pd.MultiIndex):
            raise DataError("The table has several levels of column names. Flatten them into one.")
        if len(self.frame) == 0:
            raise DataError("The table has no rows.")
        self.names = [str(label) for label in self.frame.columns]
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._positions.setdefault(name, []).append(position)
        self._respelled: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def notes(self) -> list[str]:
        """What a fit should say of where the rows came from."""
        return [] if self.selection is None else [self.selection.note]

    def find(self, name: str) -> str | None:
        """The table's spelling of `name`, which may differ in padding or, failing that, in case."""
        if name in self._positions or name in self.frame.index.names:
            return name
        if name not in self._respelled:
            wanted = tidy(name)
            same = [own for own in self._positions if tidy(own) == wanted]
            alike = [own for own in self._positions if tidy(own).casefold() == wanted.casefold()]
            if len(same or alike) != 1:
                return None
            if not same:
                warn(f"There is no column {show(name)}, so {show(alike[0])} was used.")
            self._respelled[name] = (same or alike)[0]
        return self._respelled[name]

    def require(self, name: str, role: str) -> str:
        """As `find`, but an error if there is no such column. `role` says who asked for it."""
        own = self.find(name)
        if own is not None:
            return own
        close = difflib.get_close_matches(name, self.names[:2000], n=1)
        guess = f" Did you mean {show(close[0])}?" if close else ""
        if len(self.names) == 1 and name in self.names[0]:
            guess = ' If these are several, name the separator: read_table(path, sep=";") or --sep.'
        raise DataError(
            f"There is no column {show(name)} ({role}). The columns are "
            f"{listing(self.names, 20)}.{guess}"
        )

    def column(self, name: str, role: str = "in the formula") -> pd.Series:
        """The column, or the level of the index, called `name`."""
        own = self.require(name, role)
        if own not in self._positions:
            return self.frame.index.get_level_values(own).to_series()
        first, *others = self._positions[own]
        column = self.frame[self.frame.columns[first]]
        if others:
            copies = [self.frame.iloc[:, position] for position in (first, *others)]
            if not all(copy.equals(copies[0]) for copy in copies):
                raise DataError(
                    f"{len(copies)} different columns are called {show(own)}. Rename or remove "
                    "all but one."
                )
            column = copies[0]
        if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.name.startswith("dictionary"):
            levels = with_own_type(column.array.__arrow_array__())
            return pd.Series(levels, column.index, name=column.name)
        return column

    def where(self, rows: np.ndarray) -> str:
        """Name the first of `rows`, a mask or positions, by their labels in the index."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else rows
        index = self.frame.index
        text = listing(index[positions[:5]], total=len(positions))
        text = f"row {text}" if len(positions) == 1 else f"rows {text}"
        if not index.is_unique:
            return f"{text} (at positions {listing(positions[:5])}, counting from 0)"
        is_numbered = index.equals(pd.RangeIndex(len(index)))
        if is_numbered or (self.selection is not None and self.selection.is_numbered):
            return f"{text} (counting from 0)"
        return text
