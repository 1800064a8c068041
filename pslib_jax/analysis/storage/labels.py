"""Row and column labels of any type, as JSON values and plain arrays."""

from typing import Any

import numpy as np
import pandas as pd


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
        values = index.get_level_values(number).to_numpy()
        levels.append({"name": plain(name)})
        if values.dtype.kind in "biufmM":
            arrays[f"{key}_{number}"] = values
        else:
            levels[-1]["values"] = plain(list(values))
    return levels


def unpack_labels(levels: list[Any], key: str, arrays: dict[str, np.ndarray]) -> pd.Index:
    indexes = [
        pd.Index(
            _hashable(level["values"]) if "values" in level else arrays[f"{key}_{number}"],
            name=_hashable(level["name"]),
            tupleize_cols=False,
        )
        for number, level in enumerate(levels)
    ]
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
