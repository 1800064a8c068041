"""Predicted curves over time: survival, hazard and cumulative hazard."""

from typing import Any

import pandas as pd

from pslib_jax.analysis.prediction.caveats import check_survival
from pslib_jax.analysis.prediction.evaluation import curve_frame, noting_start, predict
from pslib_jax.analysis.prediction.queries import read_query
from pslib_jax.analysis.record import FitRecord


def predict_survival_function(
    fit: FitRecord,
    X: Any,
    times: Any = None,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
    frailty: Any = None,
) -> pd.DataFrame:
    """Predict the probability of surviving beyond each time, as a posterior mean.

    If everyone entered the study late, the curve is for those alive at the first entry, which
    the result's `attrs["start"]` gives. Beyond the last interval the last hazard continues, with
    an `InferenceWarning`.

    Each row of `X` is a subject whose covariates stay as they are. Where events recur, survival is
    the chance of having had none; a `DataWarning` says so if the first events contradict it.

    Args:
        X: the covariates, a row for each subject: a frame or the path of a table. Columns are
            matched by name and encoded as they were for the fit.
        times: a time or a list of times. Default: the interval ends, as far as the fit has data
            for every subject.
        conditional_after: the time that the subjects have already survived: one for all, or one
            for each row, in the rows' order. `times` then count from that moment.
        level: the probability inside a pointwise credible band, such as 0.95. Default: no band.
        num_draws: use only this many of the paths, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            takes what the data say of the group that each row names, and a number, such as 1,
            fixes it.

    Returns:
        A frame of times x subjects, whose columns are the index of `X`. With a `level` it holds
        three such frames: `result["estimate"]`, `result["lower"]` and `result["upper"]`.
    """
    check_survival(fit)
    return _curve(fit, "survival", X, times, conditional_after, level, num_draws, frailty)


def predict_hazard(
    fit: FitRecord,
    X: Any,
    times: Any = None,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
    frailty: Any = None,
) -> pd.DataFrame:
    """Predict the hazard at each time, as a posterior mean in events per unit of time.

    A time on a cut point belongs to the interval that ends there. The arguments and the result
    are as for `predict_survival_function`.
    """
    return _curve(fit, "hazard", X, times, conditional_after, level, num_draws, frailty)


def predict_cumulative_hazard(
    fit: FitRecord,
    X: Any,
    times: Any = None,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
    frailty: Any = None,
) -> pd.DataFrame:
    """Predict the integral of the hazard up to each time, as a posterior mean.

    Where events recur, it is their expected number, unless a frailty is averaged over: then give
    `frailty=1` for that. The arguments and the result are as for `predict_survival_function`.
    """
    return _curve(fit, "cumulative_hazard", X, times, conditional_after, level, num_draws, frailty)


def _curve(
    fit: FitRecord,
    quantity: str,
    X: Any,
    times: Any,
    conditional_after: Any,
    level: float | None,
    num_draws: int | None,
    frailty: Any,
) -> pd.DataFrame:
    query, labels = read_query(fit, X, conditional_after, frailty, num_draws)
    grid = query.times(times)
    values = predict(query, quantity, grid, level)
    query.warn_beyond(grid)
    query.warn_unfollowed(grid, is_instant=quantity == "hazard")
    return noting_start(curve_frame(values, grid, labels), query)
