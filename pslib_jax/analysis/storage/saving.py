"""A fit to one file, and back."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.analysis.record import Diagnostics, FitRecord
from pslib_jax.analysis.storage.archive import damage_reported, read_archive, write_archive
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.model import Prior

POSTERIOR = ("edges", "mean", "sd", "paths")
ROWS = ("design", "entry", "exit", "event", "weights", "subject", "rows")


def save(fit: FitRecord, path: str | os.PathLike[str]) -> None:
    """Write the fit to one file, which `load` reads. By custom its name ends in `.pslib`.

    The file appears whole or not at all, and holds no pickle. It includes the encoded rows that
    were fitted, with their labels, so guard it as you would the data.
    """
    diagnostics, study = fit.diagnostics, fit._study
    arrays = {name: getattr(fit, name) for name in POSTERIOR}
    arrays |= {name: getattr(study, name) for name in ROWS}
    arrays |= {"prior_mean": fit.prior.mean, "prior_cov": fit.prior.cov}
    arrays |= {"ess": diagnostics.ess.to_numpy(float), "mc_error": diagnostics.mc_error}
    plain = [field.name for field in fields(diagnostics) if field.name not in arrays]
    header = {
        "names": fit.names,
        "method": fit.method,
        "log_evidence": fit.log_evidence,
        "settings": fit._settings,
        "schema": study.schema.to_dict(),
        "diagnostics": {name: _plain(getattr(diagnostics, name)) for name in plain},
        "ess_intervals": _pack_labels(diagnostics.ess.index, "ess_intervals", arrays),
        "ess_stages": _pack_labels(diagnostics.ess.columns, "ess_stages", arrays),
        "subjects": _pack_labels(study.subjects, "subjects", arrays),
    }
    write_archive(Path(path).expanduser(), header, arrays)


def read_record(path: str | os.PathLike[str]) -> FitRecord:
    """The record in a file that `save` wrote."""
    path = Path(path).expanduser()
    header, arrays = read_archive(path)
    with damage_reported(path):
        schema = Schema.from_dict(header["schema"])
        subjects, intervals, stages = (
            _unpack_labels(header[key], key, arrays)
            for key in ("subjects", "ess_intervals", "ess_stages")
        )
        _check(arrays, len(schema.names), len(subjects))
        if tuple(header["names"]) != schema.names:
            raise ValueError("the coefficients do not match the formula")
        diagnostics = {
            **header["diagnostics"],
            "warnings": tuple(map(str, header["diagnostics"]["warnings"])),
            "ess": pd.DataFrame(arrays["ess"], intervals, stages),
            "mc_error": arrays["mc_error"],
        }
        return FitRecord(
            names=schema.names,
            prior=Prior._make([arrays["prior_mean"], arrays["prior_cov"]]),
            log_evidence=header["log_evidence"],
            diagnostics=Diagnostics(**diagnostics),
            method=str(header["method"]),
            _study=Study(
                subjects=subjects,
                schema=schema,
                lower=arrays["exit"],
                group=np.zeros_like(arrays["rows"]),
                groups=pd.Index([]),
                **vars(Covariates.plain(arrays["design"])) | {name: arrays[name] for name in ROWS},
            ),
            _settings=dict(header["settings"]),
            **{name: arrays[name] for name in POSTERIOR},
        )


def _check(arrays: dict[str, np.ndarray], num_terms: int, num_subjects: int) -> None:
    num_draws, num_rows = len(arrays["paths"]), len(arrays["design"])
    path = len(arrays["edges"]) - 1, num_terms
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(ROWS, (num_rows,)),
        **dict.fromkeys(("mean", "sd"), path),
        "design": (num_rows, num_terms),
        "edges": (path[0] + 1,),
        "paths": (num_draws, *path),
        "prior_mean": (num_terms,),
        "prior_cov": (*path, num_terms),
    }
    for name, shape in shapes.items():
        array, kind = arrays[name], {"event": "b", "subject": "i", "rows": "i"}.get(name, "f")
        if array.shape != shape or array.dtype.kind != kind or not array.size:
            raise ValueError(f"{name} has the wrong shape or type")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
    if arrays["mc_error"].shape != path or not (np.diff(arrays["edges"]) > 0).all():
        raise ValueError("the intervals are inconsistent")
    if not np.array_equal(np.unique(arrays["subject"]), np.arange(num_subjects)):
        raise ValueError("the rows do not match the subjects")


def _plain(value: Any) -> Any:
    """A value that JSON can hold; an object that it cannot becomes its text."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _pack_labels(index: pd.Index, key: str, arrays: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """Describe each level of an index. Numbers and dates go into `arrays`, the rest into JSON."""
    levels = []
    for number, name in enumerate(index.names):
        values = index.get_level_values(number).to_numpy()
        levels.append({"name": _plain(name)})
        if values.dtype.kind in "biufmM":
            arrays[f"{key}_{number}"] = values
        else:
            levels[-1]["values"] = _plain(list(values))
    return levels


def _unpack_labels(levels: list[Any], key: str, arrays: dict[str, np.ndarray]) -> pd.Index:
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
