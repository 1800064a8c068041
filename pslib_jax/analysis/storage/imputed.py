"""The tables of a pooled fit, as the rows in which they differ from the first.

imputed_table_of_draw    (draws,) counted from 0
imputed_NAME_rows        (changed,) the rows in which the study's array NAME differs
imputed_NAME             (tables - 1, changed, ...) its values there, in the later tables
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pslib_jax.analysis.storage.archive import Arrays
from pslib_jax.data.layouts import Damage
from pslib_jax.data.study.imputed import IMPUTABLE, Imputations, differing_rows
from pslib_jax.data.study.study import Study

_OF_DRAW = "imputed_table_of_draw"
_NEVER_NEGATIVE = ("weights", "expected")


def pack_imputations(imputations: Imputations | None) -> dict[str, np.ndarray]:
    """The arrays to save; none for an ordinary fit."""
    if imputations is None:
        return {}
    arrays = {_OF_DRAW: imputations.of_draw}
    for name in IMPUTABLE:
        values = [getattr(study, name) for study in imputations.studies]
        if values[0] is not None:
            rows = np.flatnonzero(differing_rows(values))
            arrays[f"imputed_{name}_rows"] = rows
            arrays[f"imputed_{name}"] = np.stack([own[rows] for own in values])[1:]
    return arrays


def unpack_imputations(
    arrays: Arrays, first: Study, check_rows: Callable[[Study], None]
) -> Imputations | None:
    """What `pack_imputations` saved, if anything. Each table must pass `check_rows`."""
    if not any(name.startswith("imputed_") for name in arrays):
        return None
    of_draw = arrays[_OF_DRAW]
    _require(of_draw.shape == arrays["paths"].shape[:1] and of_draw.dtype.kind == "i", _OF_DRAW)
    tables, counts = np.unique(of_draw, return_counts=True)
    are_numbered = np.array_equal(tables, np.arange(len(tables)))
    _require(are_numbered and counts.min() == counts.max(), _OF_DRAW)

    changes: list[dict[str, np.ndarray]] = [{} for _ in tables[1:]]
    for name in IMPUTABLE:
        if (own := getattr(first, name)) is None:
            continue
        rows, values = arrays[f"imputed_{name}_rows"], arrays[f"imputed_{name}"]
        are_positions = rows.ndim == 1 and rows.dtype.kind == "i"
        _require(are_positions and ((rows >= 0) & (rows < len(own))).all(), f"imputed_{name}_rows")
        shape = len(changes), len(rows), *own.shape[1:]
        _require(values.shape == shape and values.dtype.kind == own.dtype.kind, f"imputed_{name}")
        least = 0 if name in _NEVER_NEGATIVE else -np.inf
        _require((np.isfinite(values) & (values >= least)).all(), f"imputed_{name}")
        for changed, later in zip(changes, values, strict=True):
            if len(rows):
                changed[name] = own.copy()
                changed[name][rows] = later
    studies = [replace(first, **changed) for changed in changes]  # type: ignore[arg-type]
    for study in studies:
        check_rows(study)
    return Imputations((first, *studies), of_draw)


def _require(holds: bool | np.bool_, member: str) -> None:
    if not holds:
        raise Damage(f"the member {member}.npy does not describe the fit's imputed tables")
