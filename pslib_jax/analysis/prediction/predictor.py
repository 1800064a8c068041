"""The log hazard of rows under the posterior draws. Every prediction, score and plot uses it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax.analysis.record import FRAILTY_VARIANCE, TERM_DRAWS, FitRecord
from pslib_jax.analysis.terms.kinds import coefficients_of, columns_of, terms_of
from pslib_jax.analysis.terms.term import Term
from pslib_jax.data.study.study import Covariates
from pslib_jax.model import predictor
from pslib_jax.model.predictor import Coefficients, Columns

ALL = slice(None)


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
    """All the draws. They are shared, so do not write to them."""
    return _fitted(fit).coefficients


def log_hazard(
    fit: FitRecord, rows: Covariates, intervals: slice = ALL, draws: slice = ALL
) -> np.ndarray:
    """A new array (intervals, rows, draws), at a frailty of 1. Pass many rows in blocks."""
    chosen = coefficients(fit).in_intervals(intervals).of_draws(draws)
    offset = rows.offset if rows.offset.any() else None
    return np.asarray(predictor.log_hazard(columns(fit, rows), chosen, offset))


def path_width(fit: FitRecord) -> int:
    """P, the columns of all the terms."""
    return sum(kind.shape[-2] for kind in coefficients(fit))


def whole_design(fit: FitRecord, rows: Covariates) -> np.ndarray:
    """A new array (P, rows) with the columns of all the terms."""
    return np.asarray(columns(fit, rows).as_matrix(path_width(fit)))


def whole_paths(fit: FitRecord, draws: slice = ALL) -> np.ndarray:
    """A new array (J, P, draws) that goes with `whole_design`."""
    changing, constant, indexed = coefficients(fit).of_draws(draws)
    repeated = np.broadcast_to(constant, (len(changing), *constant.shape))
    return np.concatenate([changing, repeated, indexed], axis=1)


def frailty_precision(fit: FitRecord) -> np.ndarray | None:
    """(draws,) one over the frailty's variance, if there is a frailty."""
    variance = fit._hyperparameters.get(FRAILTY_VARIANCE)
    return None if variance is None else 1 / np.maximum(variance, 1e-8)


def first_entry(fit: FitRecord) -> float:
    """The time from which the fit has data, and from which predictions start."""
    study = fit._study
    return float(study.entry[study.weights > 0].min())


def thinned(fit: FitRecord, pick: Callable[[np.ndarray], np.ndarray]) -> FitRecord:
    """The record with `pick` applied to every array of draws."""
    arrays = {name: getattr(fit, name) for name in ("paths", *TERM_DRAWS)}
    picked: dict[str, Any] = {name: pick(it) for name, it in arrays.items() if it is not None}
    variances = {name: pick(it) for name, it in fit._hyperparameters.items()}
    return replace(fit, **picked, _hyperparameters=variances)


def at_mean(fit: FitRecord) -> FitRecord:
    """The record whose one draw is the posterior mean."""
    return thinned(fit, lambda draws: draws.mean(axis=0, keepdims=True))
