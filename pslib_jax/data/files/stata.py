"""Stata files, which pandas reads without an extra."""

import io
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.data.files.labels import apply_labels, whole_numbers


def read_stata(raw: bytes) -> pd.DataFrame:
    """The table, with its dates and value labels. `.` and `.a` to `.z` are missing values."""
    reader: Any = pd.read_stata(io.BytesIO(raw), iterator=True, convert_categoricals=False)
    with reader:
        frame: pd.DataFrame = reader.read()
        sets = reader.value_labels()
        # pandas has no public record of a column's stored type, or of which labels it uses.
        described = list(zip(reader._dtyplist, reader._lbllist, strict=True))
    for i, (stored, labels) in enumerate(described):
        column = frame.iloc[:, i]
        if column.dtype.kind == "f" and isinstance(stored, np.dtype) and stored.kind == "i":
            column = whole_numbers(column)
        elif column.dtype.kind == "O":
            column = column.mask(column == "")
        frame.isetitem(i, apply_labels(column, sets.get(labels, {})).array)
    return frame
