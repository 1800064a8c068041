"""The log hazard of rows under the posterior draws. Every prediction, score and plot uses it."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax.analysis.record import FitRecord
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
    return _combine(_coefficients[fit], rows, intervals, draws)


def mean_log_hazard(fit: FitRecord, rows: Covariates) -> np.ndarray:
    """(J, rows) the posterior mean of `log_hazard`."""
    rest = (it if it is None else it.mean(axis=0)[..., None] for it in (fit._curves, fit._strata))
    return _combine([fit.mean[..., None], *rest], rows, ALL, ALL)[..., 0]


def _combine(parts: list[Any], rows: Covariates, intervals: slice, draws: slice) -> np.ndarray:
    paths, curves, strata = parts
    total = rows.design @ paths[intervals, :, draws]
    if curves is not None:
        total += rows.basis @ curves[:, draws]
    if strata is not None:
        total += strata[intervals, :, draws][:, rows.stratum]
    if rows.offset.any():
        total += rows.offset[:, None]
    return total
