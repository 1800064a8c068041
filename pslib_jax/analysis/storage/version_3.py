"""Format 3, which `save` writes. What is read is checked as a stranger's file would be.

Format 2 differs only in that it has fewer optional arrays, so this reads it too.
"""

import math
import re
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.prior_sensitivity import read_prior
from pslib_jax.analysis.record import (
    FRAILTY_VARIANCE,
    NORMAL_SCORES,
    OPTIONAL,
    Diagnostics,
    FitRecord,
)
from pslib_jax.analysis.sampling.priors import Evolution, Normal
from pslib_jax.analysis.storage.archive import Arrays
from pslib_jax.analysis.storage.header import FORMAT_3
from pslib_jax.analysis.storage.imputed import unpack_imputations
from pslib_jax.analysis.storage.labels import unpack_labels
from pslib_jax.analysis.storage.trial import try_transforms
from pslib_jax.analysis.terms.effects import varying_columns
from pslib_jax.analysis.terms.kinds import terms_of
from pslib_jax.data.formula.interactions import with_usual_values
from pslib_jax.data.layouts import Damage, check, naming, require
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.study import AS_RECORDED, Study
from pslib_jax.inference.dense.pulls import PulledDraws
from pslib_jax.model import Prior

POSTERIOR = ("edges", "mean", "sd", "paths")
_CODES = ("stratum", "subject", "group", "rows")
ROWS = ("design", "basis", "offset", "entry", "exit", "lower", "event", "weights", *_CODES)
_WEIGHTS = ("weights", "surrogate_weights")
_NEVER_NEGATIVE = (
    *("edges", "sd", "mc_error", "quantile_error", "weights", "rows", "entry", "recorded_entry"),
    "expected",
    *(f"pulled_{name}" for name in ("units", "variances", *_WEIGHTS)),
)
_SUM_TOLERANCE = 1e-4  # the weights may have been normalised in single precision
_ERRORS = ("mc_error", "quantile_error")  # estimates that a degenerate run can leave undefined


def read(header: dict[str, Any], arrays: Arrays) -> FitRecord:
    """The record that a header and its arrays describe."""
    check(header, FORMAT_3)
    schema = Schema.from_dict(header["schema"])
    require(tuple(header["names"]) == schema.names, "names", "does not match schema.names")
    try_transforms(schema.recipe)
    subjects, groups = (_read_labels(header, key, arrays) for key in ("subjects", "groups"))
    drawn = _hyperparameter_members(header["hyperparameters"], schema, arrays)
    for name in header["optional"]:
        if name not in arrays:
            raise Damage(f"the member {name}.npy is missing, though the field optional lists it")
    optional: dict[str, Any] = {
        name: arrays[name[1:]] for name in OPTIONAL if name[1:] in header["optional"]
    }
    _check_shapes(arrays, schema, header["optional"], list(drawn.values()))
    if "usual_values" not in header["schema"]:
        schema = _with_usual_values(schema, arrays)
    rows: dict[str, Any] = {name: arrays[name] for name in ROWS}
    rows |= _read_groups(arrays, schema)
    if schema.cluster_col is None:
        require(
            "cluster" not in arrays, "schema.cluster_col", "is not set, but clusters were saved"
        )
    else:
        require("clusters" in header, "schema.cluster_col", "is set, but clusters is missing")
        _check_array("cluster", arrays["cluster"], arrays["rows"].shape, "i")
        rows["given_cluster"] = arrays["cluster"]
        rows["given_clusters"] = _read_labels(header, "clusters", arrays)
    rows |= {"recorded_entry": arrays["entry"], "recorded_exit": arrays["exit"]}  # unless moved
    for name in arrays.keys() & set(AS_RECORDED):
        kind = "b" if name == "other_cause" else "f"
        _check_array(name, arrays[name], arrays["rows"].shape, kind)
        rows[name] = arrays[name]
    study = Study(subjects=subjects, groups=groups, schema=schema, **rows)
    _check_rows(study)
    _check_settings(header["settings"], study)
    return FitRecord(
        names=schema.names,
        prior=Prior._make([arrays["prior_mean"], arrays["prior_cov"]]),
        log_evidence=_estimate(header["log_evidence"]),
        diagnostics=_read_diagnostics(header, arrays),
        method=header["method"],
        _study=study,
        _settings=dict(header["settings"]),
        _hyperparameters={name: arrays[key] for name, key in drawn.items()},
        _term_draws=_read_term_draws(header, arrays, study),
        _pulled=_read_pulled(arrays) if header.get("pulled") else None,
        _imputations=unpack_imputations(arrays, study, _check_rows),
        **optional,
        **{name: arrays[name] for name in POSTERIOR},
    )


def _estimate(value: float | None) -> float:
    return math.nan if value is None else float(value)


def _read_labels(header: dict[str, Any], key: str, arrays: Arrays) -> pd.Index:
    with naming(key):
        return unpack_labels(header[key], key, arrays)


def _hyperparameter_members(names: list[str], schema: Schema, arrays: Arrays) -> dict[str, str]:
    """By each hyperparameter's name, the array of its draws."""
    members = {name: f"hyperparameter_{i}" for i, name in enumerate(names)}
    is_each_named = len(members) == len(names) and f"hyperparameter_{len(names)}" not in arrays
    require(is_each_named, "hyperparameters", "must name each saved hyperparameter once")
    has_variance = FRAILTY_VARIANCE in members
    require(
        has_variance == (schema.frailty is not None),
        "hyperparameters",
        f'must hold "{FRAILTY_VARIANCE}" if schema.frailty is set, and only then',
    )
    with naming("hyperparameters"):
        for member in members.values():
            if (arrays[member] < 0).any():
                raise Damage(f"the member {member}.npy holds a negative value")
    return members


def _read_groups(arrays: Arrays, schema: Schema) -> dict[str, np.ndarray]:
    """The rows' groups under the random effects, and the loadings, which follow from the design."""
    shape = len(arrays["design"]), len(schema.random.groupings)
    members = arrays["members"] if shape[1] or "members" in arrays else np.zeros(shape, int)
    _check_array("members", members, shape, "i")
    return {"members": members, "loadings": schema.random.loadings(arrays["design"])}


def _read_term_draws(header: dict[str, Any], arrays: Arrays, study: Study) -> dict[str, np.ndarray]:
    """The draws that the study's terms keep by name, in the shapes that those declare."""
    terms, names = terms_of(study), header.get("term_draws", [])
    shapes = {name: shape for term in terms for name, shape in term.draw_shapes().items()}
    require(sorted(names) == sorted(shapes), "term_draws", "does not match the terms of schema")
    sds = {effects.name for term in terms for effects in term.group_effects(study)}
    require(sds <= set(header["hyperparameters"]), "hyperparameters", "lacks a random effect's sd")
    members = {name: f"term_draws_{i}" for i, name in enumerate(names)}
    for name, member in members.items():
        _check_array(member, arrays[member], (len(arrays["paths"]), *shapes[name]), "f")
    return {name: arrays[member] for name, member in members.items()}


def _check_settings(settings: dict[str, Any], study: Study) -> None:
    try:
        varying_columns(study, settings.get("static", ()))
    except DataError as error:
        raise Damage(
            "the field settings.static names what is not in schema.names, schema.terms or "
            "schema.smooths"
        ) from error
    for name, kind in (("evolution", Evolution), ("initial", Normal)):
        if (text := settings.get(name)) is not None:
            require(_describes(text, kind), f"settings.{name}", "does not describe such a prior")


def _describes(text: str, kind: Any) -> bool:
    """Whether it is the `repr` of such a prior. That of a user's own subclass cannot be checked."""
    call = re.fullmatch(r"(?P<name>[\w.<>]+)\(.*\)", text, re.DOTALL)
    if call and call["name"] not in {it.__name__ for it in get_args(Evolution | Normal)}:
        return True
    try:
        return isinstance(read_prior(text), kind)
    except ValueError:
        return False


def _read_diagnostics(header: dict[str, Any], arrays: Arrays) -> Diagnostics:
    saved = {"data_warnings": [], "subsample_error": 0.0} | header["diagnostics"]
    intervals, stages = (_read_labels(header, it, arrays) for it in ("ess_intervals", "ess_stages"))
    require(len(intervals) == len(arrays["mean"]), "ess_intervals", "does not match mean.npy")
    has_paths = stages.nlevels == 1 and stages.is_unique and "paths" in stages
    require(has_paths, "ess_stages", 'must name each stage once, "paths" among them')
    ess = arrays["ess"]
    if ess.shape != (len(intervals), len(stages)) or ess.dtype.kind != "f" or (ess < 0).any():
        raise Damage("the member ess.npy is not a size for each of ess_intervals and ess_stages")
    return Diagnostics(
        ess=pd.DataFrame(ess, intervals, stages),
        mc_error=arrays["mc_error"],
        log_evidence_error=_estimate(saved["log_evidence_error"]),
        converged=saved["converged"],
        num_moves=saved["num_moves"],
        warnings=tuple(saved["warnings"]),
        pareto_k=_estimate(saved["pareto_k"]),
        notes=tuple(saved["notes"]),
        subsample_error=_estimate(saved["subsample_error"]),
        data_warnings=tuple(saved["data_warnings"]),
    )


def _with_usual_values(schema: Schema, arrays: dict[str, np.ndarray]) -> Schema:
    """Formats 1 and 2 keep none, but their design has each column that is a term of its own."""
    recipe = schema.recipe
    inputs = {
        (factor.inputs[0][0], False): arrays["design"][:, recipe.columns.index(((index, 0),))]
        for index, factor in enumerate(recipe.factors)
        if factor.is_column and ((index, 0),) in recipe.columns
    }
    return replace(schema, recipe=with_usual_values(recipe, inputs, arrays["weights"]))


def _check_shapes(
    arrays: dict[str, np.ndarray], schema: Schema, optional: list[str], drawn: list[str]
) -> None:
    for name in ("paths", "design", "edges"):
        if not arrays[name].ndim or len(arrays[name]) < 1 + (name == "edges"):
            raise Damage(f"the member {name}.npy is empty")
    draws, rows, width = len(arrays["paths"]), len(arrays["design"]), schema.recipe.basis_width
    intervals, terms = path = len(arrays["edges"]) - 1, len(schema.names)
    profiles = arrays["strata_profiles"].shape[-1] if "strata_profiles" in optional else intervals
    extras = {
        "curves": (draws, width),
        "strata": (draws, profiles, len(schema.strata)),
        "strata_profiles": (intervals, profiles),
        "quantiles": (len(NORMAL_SCORES), *path),
        "quantile_error": path,
    }
    needed = ["curves"] * bool(width) + ["strata"] * (len(schema.strata) > 1)
    needed += [name for name in extras if name in arrays]
    needed += ["quantiles"] * ("quantile_error" in optional)
    needed += ["quantile_error"] * ("quantiles" in optional)
    for name in needed:
        require(name in optional, "optional", f'lacks "{name}"')
    if "strata" in optional and arrays["strata"].shape[-1:] != (len(schema.strata),):
        raise Damage("the field schema.strata does not match the member strata.npy")
    if arrays["basis"].shape[1:] != (width,):
        raise Damage("the field schema.smooths does not match the member basis.npy")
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
        raise Damage("the member edges.npy does not increase")


def _check_array(name: str, array: np.ndarray, shape: tuple[int, ...], kind: str) -> None:
    if array.shape != shape or array.dtype.kind != kind:
        raise Damage(f"the member {name}.npy has the wrong shape or type")
    if name not in _ERRORS and not np.isfinite(array).all():
        raise Damage(f"the member {name}.npy is not finite")
    if name in _NEVER_NEGATIVE and (array < 0).any():
        raise Damage(f"the member {name}.npy holds a negative value")


def _read_pulled(arrays: dict[str, np.ndarray]) -> PulledDraws:
    with naming("pulled"):
        found = {name: arrays[f"pulled_{name}"] for name in PulledDraws._fields}
    if found["pulls"].ndim != 2:
        raise Damage("the member pulled_pulls.npy has the wrong shape or type")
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
    for name in _WEIGHTS:
        if abs(found[name].sum(dtype=float) - 1) > _SUM_TOLERANCE:
            raise Damage(f"the member pulled_{name}.npy does not sum to 1")
    return PulledDraws(**found)


def _check_rows(study: Study) -> None:
    for name, codes, count in (
        ("subject", study.subject, len(study.subjects)),
        ("group", study.group, max(len(study.groups), 1)),
        ("cluster", study.cluster, len(study.clusters)),
    ):
        is_matched = np.array_equal(np.unique(codes), np.arange(count))
        require(is_matched, f"{name}s", f"does not match the member {name}.npy")
    schema = study.schema
    require((schema.frailty is None) == study.groups.empty, "schema.frailty", "and groups disagree")
    has_rates = study.expected is not None
    require(has_rates == bool(schema.expected_col), "schema.expected_col", "and rates disagree")
    is_known = 0 <= study.stratum.min() <= study.stratum.max() < max(len(schema.strata), 1)
    require(is_known, "schema.strata", "does not match the member stratum.npy")
    counts = [len(grouping.groups) for grouping in schema.random.groupings]
    are_known = ((study.members >= 0) & (study.members < np.array(counts, int))).all()
    require(are_known, "schema.random", "does not match the member members.npy")
    if ((study.lower > study.exit) | (study.lower < study.entry)).any():
        raise Damage("the member lower.npy does not lie between entry.npy and exit.npy")
    if not study.weights.any():
        raise Damage("the member weights.npy is 0 throughout")
    if (study.recorded[1] < 0).any():
        raise Damage("the member recorded_exit.npy holds a negative value")
