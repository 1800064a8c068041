"""Format 3, which `save` writes. What is read is checked as a stranger's file would be.

Format 2 differs only in that it has fewer optional arrays, so this reads it too.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.analysis.record import (
    FRAILTY_VARIANCE,
    NORMAL_SCORES,
    OPTIONAL,
    Diagnostics,
    FitRecord,
)
from pslib_jax.analysis.storage.labels import unpack_labels
from pslib_jax.data.formula.interactions import with_usual_values
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.study import AS_RECORDED, Study
from pslib_jax.inference.dense.pulls import PulledDraws
from pslib_jax.model import Prior

POSTERIOR = ("edges", "mean", "sd", "paths")
_CODES = ("stratum", "subject", "group", "rows")
ROWS = ("design", "basis", "offset", "entry", "exit", "lower", "event", "weights", *_CODES)
_WEIGHTS = ("weights", "surrogate_weights")
_NEVER_NEGATIVE = ("units", "variances", *_WEIGHTS)
_SUM_TOLERANCE = 1e-4  # the weights may have been normalised in single precision
_ERRORS = ("mc_error", "quantile_error")  # estimates that a degenerate run can leave undefined


def read(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> FitRecord:
    """The record that a header and its arrays describe."""
    schema = Schema.from_dict(header["schema"])
    if tuple(header["names"]) != schema.names:
        raise ValueError("the coefficients do not match the formula")
    subjects, groups, intervals, stages = (
        unpack_labels(header[key], key, arrays)
        for key in ("subjects", "groups", "ess_intervals", "ess_stages")
    )
    drawn = {str(name): f"hyperparameter_{i}" for i, name in enumerate(header["hyperparameters"])}
    if schema.frailty is not None and FRAILTY_VARIANCE not in drawn:
        raise ValueError("the draws of its frailty's variance are missing")
    optional: dict[str, Any] = {
        name: arrays[name[1:]] for name in OPTIONAL if name[1:] in header["optional"]
    }
    _check_shapes(arrays, schema, header["optional"], list(drawn.values()))
    if "usual_values" not in header["schema"]:
        schema = _with_usual_values(schema, arrays)
    rows: dict[str, Any] = {name: arrays[name] for name in ROWS}
    if schema.cluster_col is not None:
        _check_array("cluster", arrays["cluster"], arrays["rows"].shape, "i")
        rows["given_cluster"] = arrays["cluster"]
        rows["given_clusters"] = unpack_labels(header["clusters"], "clusters", arrays)
    rows |= {"recorded_entry": arrays["entry"], "recorded_exit": arrays["exit"]}  # unless moved
    for name in arrays.keys() & set(AS_RECORDED):
        kind = "b" if name == "other_cause" else "f"
        _check_array(name, arrays[name], arrays["rows"].shape, kind)
        rows[name] = arrays[name]
    study = Study(subjects=subjects, groups=groups, schema=schema, **rows)
    _check_rows(study)
    saved = {"data_warnings": []} | header["diagnostics"]
    diagnostics = {
        **saved,
        **{name: tuple(map(str, saved[name])) for name in ("warnings", "data_warnings", "notes")},
        **{name: float(saved[name]) for name in ("log_evidence_error", "pareto_k")},
        "ess": pd.DataFrame(arrays["ess"], intervals, stages),
        "mc_error": arrays["mc_error"],
    }
    return FitRecord(
        names=schema.names,
        prior=Prior._make([arrays["prior_mean"], arrays["prior_cov"]]),
        log_evidence=header["log_evidence"],
        diagnostics=Diagnostics(**diagnostics),
        method=str(header["method"]),
        _study=study,
        _settings=dict(header["settings"]),
        _hyperparameters={name: arrays[key] for name, key in drawn.items()},
        _pulled=_read_pulled(arrays) if header.get("pulled") else None,
        **optional,
        **{name: arrays[name] for name in POSTERIOR},
    )


def _with_usual_values(schema: Schema, arrays: dict[str, np.ndarray]) -> Schema:
    """Formats 1 and 2 keep none, but their design has each column that is a term of its own."""
    recipe = schema.recipe
    inputs = {
        (factor.inputs[0][0], False): arrays["design"][:, recipe.columns.index(((index, 0),))]
        for index, factor in enumerate(recipe.factors)
        if factor.code == "x0" and ((index, 0),) in recipe.columns
    }
    return replace(schema, recipe=with_usual_values(recipe, inputs, arrays["weights"]))


def _check_shapes(
    arrays: dict[str, np.ndarray], schema: Schema, optional: list[str], drawn: list[str]
) -> None:
    draws, rows, width = len(arrays["paths"]), len(arrays["design"]), schema.recipe.basis_width
    intervals, terms = path = len(arrays["edges"]) - 1, len(schema.names)
    if min(draws, rows, intervals) < 1:
        raise ValueError("it has no draws, no rows or no intervals")
    profiles = arrays["strata_profiles"].shape[-1] if "strata_profiles" in optional else intervals
    extras = {
        "curves": (draws, width),
        "strata": (draws, profiles, len(schema.strata)),
        "strata_profiles": (intervals, profiles),
        "quantiles": (len(NORMAL_SCORES), *path),
        "quantile_error": path,
    }
    needed = ["curves"] * bool(width) + ["strata"] * (len(schema.strata) > 1)
    if lacking := set(needed).difference(optional):
        raise ValueError(f"the draws of its {lacking.pop()} are missing")
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(ROWS, (rows,)),
        **dict.fromkeys(("mean", "sd", "mc_error"), path),
        **dict.fromkeys(drawn, (draws,)),
        **{name: extras[name] for name in optional},
        "design": (rows, terms),
        "basis": (rows, width),
        "edges": (intervals + 1,),
        "paths": (draws, *path),
        "prior_mean": (terms,),
        "prior_cov": (*path, terms),
    }
    for name, shape in shapes.items():
        kind = "b" if name == "event" else "i" if name in _CODES else "f"
        _check_array(name, arrays[name], shape, kind)
    if not (np.diff(arrays["edges"]) > 0).all():
        raise ValueError("the intervals are inconsistent")


def _check_array(name: str, array: np.ndarray, shape: tuple[int, ...], kind: str) -> None:
    if array.shape != shape or array.dtype.kind != kind:
        raise ValueError(f"{name} has the wrong shape or type")
    if name not in _ERRORS and not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")


def _read_pulled(arrays: dict[str, np.ndarray]) -> PulledDraws:
    found = {name: arrays[f"pulled_{name}"] for name in PulledDraws._fields}
    (intervals, terms), (unknowns, draws) = arrays["mean"].shape, found["pulls"].shape
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(_WEIGHTS, (draws,)),
        **dict.fromkeys(("pulls", "variances"), (unknowns, draws)),
        **dict.fromkeys(("directions", "fields"), (terms, intervals, unknowns)),
        "centre": (terms, intervals),
        "units": (terms,),
        "deviations": (terms, intervals, draws),
    }
    for name, shape in shapes.items():
        _check_array(f"pulled_{name}", found[name], shape, "f")
    if any((found[name] < 0).any() for name in _NEVER_NEGATIVE) or not draws:
        raise ValueError("its weighted draws are inconsistent")
    if any(abs(found[name].sum(dtype=float) - 1) > _SUM_TOLERANCE for name in _WEIGHTS):
        raise ValueError("the weights of its draws do not sum to 1")
    return PulledDraws(**found)


def _check_rows(study: Study) -> None:
    for name, codes, count in (
        ("subjects", study.subject, len(study.subjects)),
        ("groups", study.group, max(len(study.groups), 1)),
        ("clusters", study.cluster, len(study.clusters)),
    ):
        if not np.array_equal(np.unique(codes), np.arange(count)):
            raise ValueError(f"the rows do not match the {name}")
    if (study.schema.frailty is None) != study.groups.empty:
        raise ValueError("the groups do not match the frailty")
    if study.stratum.min() < 0 or study.stratum.max() >= max(len(study.schema.strata), 1):
        raise ValueError("the rows do not match the strata")
    if ((study.lower > study.exit) | (study.lower < study.entry)).any():
        raise ValueError("an event's span lies outside its row")
