"""The log hazard of rows under the posterior draws. Every prediction, score and plot uses it."""

from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates

ALL = slice(None)

_coefficients: WeakKeyDictionary[FitRecord, np.ndarray] = WeakKeyDictionary()


def log_hazard(
    fit: FitRecord, rows: Covariates, intervals: slice = ALL, draws: slice = ALL
) -> np.ndarray:
    """A new array (intervals, rows, draws). Callers bound its size by passing rows in blocks."""
    if fit not in _coefficients:  # callers come back for each block, so transpose once
        _coefficients[fit] = np.ascontiguousarray(fit.paths.transpose(1, 2, 0))
    return rows.design @ _coefficients[fit][intervals, :, draws]
