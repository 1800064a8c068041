"""The log hazard of rows under the posterior draws. Every prediction, score and plot uses it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax.analysis.prediction.groups.effects import (
    group_columns,
    group_part,
    num_group_columns,
    plug_in_intercepts,
)
from pslib_jax.analysis.record import FRAILTY_VARIANCE, NAMED_DRAWS, TERM_DRAWS, FitRecord
from pslib_jax.analysis.terms.kinds import coefficients_of, columns_of, terms_of
from pslib_jax.analysis.terms.term import Term
from pslib_jax.data.study.study import Covariates
from pslib_jax.model import predictor
from pslib_jax.model.predictor import Coefficients, Columns
from pslib_jax.smc.arrays import Array

ALL = slice(None)
MOST_TERMS = 200  # with a wider path, a matrix of all the columns does not pay
MEDIAN_ENTRIES = 1000


class _Fitted(NamedTuple):
    terms: tuple[Term, ...]
    coefficients: Coefficients


_kept: WeakKeyDictionary[FitRecord, _Fitted] = WeakKeyDictionary()


def _fitted(fit: FitRecord) -> _Fitted:
    """Callers come back for each block of rows, so the draws are transposed once."""
    if fit not in _kept:
        terms = terms_of(fit._study)
        _kept[fit] = _Fitted(terms, coefficients_of(terms, fit))
    return _kept[fit]


def columns(fit: FitRecord, rows: Covariates) -> Columns:
    return columns_of(_fitted(fit).terms, rows)


def coefficients(fit: FitRecord) -> Coefficients:
    """All the draws. They are shared, so do not write to them. See `narrowed` for the strata."""
    return _fitted(fit).coefficients


def narrowed(
    fit: FitRecord, rows: Columns, given: Coefficients, intervals: slice = ALL
) -> tuple[Columns, Coefficients]:
    """The arguments of the model's `log_hazard` for some intervals, from some `coefficients`.

    Where the strata share a few profiles in time, `given` holds their loadings. Only the rows' own
    strata are then expanded, and numbered afresh: all of them might not fit in memory.
    """
    if fit._strata_profiles is None:
        return rows, given.in_intervals(intervals)
    own, positions = np.unique(rows.indexed, return_inverse=True)
    profiles = fit._strata_profiles[intervals].astype(given.indexed.dtype)
    indexed = np.tensordot(profiles, given.indexed[:, own], 1)
    return (
        rows._replace(indexed=positions.reshape(rows.indexed.shape)),
        Coefficients(given.changing[intervals], given.constant, indexed),
    )


def log_hazard(
    fit: FitRecord, rows: Covariates, intervals: slice = ALL, draws: slice = ALL
) -> np.ndarray:
    """A new array (intervals, rows, draws), at a frailty of 1. Pass many rows in blocks."""
    own = narrowed(fit, columns(fit, rows), coefficients(fit).of_draws(draws), intervals)
    offset = rows.offset if rows.offset.any() else None
    total = np.asarray(predictor.log_hazard(*own, offset))
    if num_group_columns(fit):
        total += group_part(fit, rows, draws)
    return total


def path_width(fit: FitRecord) -> int:
    """P, the columns of all the terms, and of their groups."""
    return sum(kind.shape[-2] for kind in coefficients(fit)) + num_group_columns(fit)


def as_matrices(
    fit: FitRecord, rows: Covariates, draws: slice = ALL
) -> tuple[np.ndarray, np.ndarray]:
    """The terms' columns (P, rows), and their paths as a new array (J, P, draws).

    Random effects are left out.
    """
    own, (changing, constant, indexed) = narrowed(
        fit, columns(fit, rows), coefficients(fit).of_draws(draws)
    )
    repeated = np.broadcast_to(constant, (len(changing), *constant.shape))
    paths = np.concatenate([changing, repeated, indexed], axis=1)
    return np.asarray(own.as_matrix(paths.shape[1])), paths


def centred(fit: FitRecord, rows: Covariates, draws: slice = ALL) -> tuple[Columns, np.ndarray]:
    """The subjects' columns, centred and all of the changing kind, and their paths (J, P, draws).

    The intercept is the first column. An offset is the last, with a coefficient of 1.
    """
    design, paths = as_matrices(fit, rows, draws)
    if num_group_columns(fit):
        of_groups, effects = group_columns(fit, rows, draws)
        design = np.vstack([design, of_groups])
        paths = np.concatenate([paths, np.tile(effects, (len(paths), 1, 1))], axis=1)
    if rows.offset.any():
        design = np.vstack([design, rows.offset])
        paths = np.concatenate([paths, np.ones_like(paths[:, :1])], axis=1)
    centre = np.append(0, rough_median(design[1:]))
    design = design - centre[:, None]  # it may be a view of the rows
    paths[:, 0] += centre @ paths
    return Columns.from_design(design.T), paths


def rough_median(values: Array) -> np.ndarray:
    """Over the last axis, from about `MEDIAN_ENTRIES`. It centres columns for single precision."""
    return np.asarray(np.median(values[..., :: values.shape[-1] // MEDIAN_ENTRIES + 1], axis=-1))


def frailty_precision(fit: FitRecord) -> np.ndarray | None:
    """(draws,) one over the frailty's variance, if there is a frailty."""
    variance = fit._hyperparameters.get(FRAILTY_VARIANCE)
    return None if variance is None else 1 / np.maximum(variance, 1e-8)


def first_entry(fit: FitRecord) -> float:
    """The time from which the fit has data, and from which predictions start."""
    study = fit._study
    return float(study.entry[study.weights > 0].min())


def thinned(fit: FitRecord, pick: Callable[[np.ndarray], np.ndarray]) -> FitRecord:
    """The record with `pick` applied to every array of draws, and without the pulled draws."""
    arrays = {name: getattr(fit, name) for name in ("paths", *TERM_DRAWS)}
    picked: dict[str, Any] = {name: pick(it) for name, it in arrays.items() if it is not None}
    for field in NAMED_DRAWS:
        picked[field] = {name: pick(it) for name, it in getattr(fit, field).items()}
    return replace(fit, **picked, _pulled=None, _imputations=None)


def at_mean(fit: FitRecord) -> FitRecord:
    """The record whose one draw is the posterior mean. See `plug_in_intercepts` for groups."""
    mean = thinned(fit, lambda draws: draws.mean(axis=0, keepdims=True))
    if intercepts := plug_in_intercepts(fit):
        return replace(mean, _term_draws=mean._term_draws | intercepts)
    return mean
