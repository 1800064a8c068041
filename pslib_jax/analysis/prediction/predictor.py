"""The log hazard of rows under the posterior draws. Every prediction, score and plot uses it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax.analysis.record import FRAILTY_VARIANCE, FitRecord
from pslib_jax.data.study.study import Covariates

ALL = slice(None)

_coefficients: WeakKeyDictionary[FitRecord, list[Any]] = WeakKeyDictionary()


def log_hazard(
    fit: FitRecord, rows: Covariates, intervals: slice = ALL, draws: slice = ALL
) -> np.ndarray:
    """A new array (intervals, rows, draws), at a frailty of 1. Pass many rows in blocks."""
    if fit not in _coefficients:  # callers come back for each block, so transpose once
        parts = fit.paths, fit._curves, fit._strata
        _coefficients[fit] = [it if it is None else np.moveaxis(it, 0, -1).copy() for it in parts]
    paths, curves, strata = _coefficients[fit]
    total = rows.design @ paths[intervals, :, draws]
    if curves is not None:
        total += rows.basis @ curves[:, draws]
    if strata is not None:
        total += strata[intervals, :, draws][:, rows.stratum]
    if rows.offset.any():
        total += rows.offset[:, None]
    return total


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
    arrays = {name: getattr(fit, name) for name in ("paths", "_curves", "_strata")}
    picked: dict[str, Any] = {name: pick(it) for name, it in arrays.items() if it is not None}
    variances = {name: pick(it) for name, it in fit._hyperparameters.items()}
    return replace(fit, **picked, _hyperparameters=variances)


def at_mean(fit: FitRecord) -> FitRecord:
    """The record whose one draw is the posterior mean."""
    return thinned(fit, lambda draws: draws.mean(axis=0, keepdims=True))


def log_hazard_factors(fit: FitRecord, rows: Covariates, draws: slice) -> tuple[np.ndarray, ...]:
    """(rows, columns) and (columns, J, draws), whose product is `log_hazard`, for bulk work."""
    ones = np.ones((*fit.paths[draws].shape[:2], 1))
    pairs = [(rows.design, fit.paths[draws])]
    if fit._curves is not None:
        pairs.append((rows.basis, ones * fit._curves[draws, None]))
    if fit._strata is not None:
        pairs.append((rows.stratum[:, None] == np.arange(fit._strata.shape[2]), fit._strata[draws]))
    if rows.offset.any():
        pairs.append((rows.offset, ones))
    columns, coefficients = zip(*pairs, strict=True)
    return np.column_stack(columns), np.concatenate(coefficients, axis=2).T
