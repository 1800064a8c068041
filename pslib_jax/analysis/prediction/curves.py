"""Predicted curves over time: survival, hazard and cumulative hazard."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.analysis.prediction import queries
from pslib_jax.analysis.prediction.hazards import Hazards
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.new_rows import read_covariates


def predict_survival_function(
    fit: FitRecord,
    X: Any,
    times: Any = None,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
) -> pd.DataFrame:
    """Predict the probability of surviving beyond each time, as a posterior mean.

    Beyond the last interval the last hazard continues, with an `InferenceWarning`.

    Args:
        X: the covariates, a row for each subject: a frame or the path of a table. Columns are
            matched by name and encoded as they were for the fit.
        times: a time or a list of times. Default: the interval ends.
        conditional_after: the time that the subjects have already survived: one for all, or one
            for each row, in the rows' order. `times` then count from that moment.
        level: the probability inside a pointwise credible band, such as 0.95. Default: no band.
        num_draws: use only this many of the paths, for speed. Default: all.

    Returns:
        A frame of times x subjects, whose columns are the index of `X`. With a `level` it holds
        three such frames: `result["estimate"]`, `result["lower"]` and `result["upper"]`.
    """
    return _curve(fit, Hazards.survival, X, times, conditional_after, level, num_draws)


def predict_hazard(
    fit: FitRecord,
    X: Any,
    times: Any = None,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
) -> pd.DataFrame:
    """Predict the hazard at each time, as a posterior mean in events per unit of time.

    A time on a cut point belongs to the interval that ends there. The arguments and the result
    are as for `predict_survival_function`.
    """
    return _curve(fit, Hazards.hazard, X, times, conditional_after, level, num_draws)


def predict_cumulative_hazard(
    fit: FitRecord,
    X: Any,
    times: Any = None,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
) -> pd.DataFrame:
    """Predict the integral of the hazard up to each time, as a posterior mean.

    The arguments and the result are as for `predict_survival_function`.
    """
    return _curve(fit, Hazards.cumulative_hazard, X, times, conditional_after, level, num_draws)


def _curve(
    fit: FitRecord,
    quantity: Callable[[Hazards, np.ndarray], np.ndarray],
    X: Any,
    times: Any,
    conditional_after: Any,
    level: float | None,
    num_draws: int | None,
) -> pd.DataFrame:
    rows, labels = read_covariates(fit._study.schema, X)
    after = queries.read_after(fit, conditional_after, len(rows))
    grid = fit.edges if times is None else queries.read_times(fit, times, "times")
    values = queries.predict(fit, quantity, rows, after, grid, level, num_draws)
    queries.warn_beyond(fit, grid + after.max(initial=0))
    return queries.curve_frame(values, grid, labels)
