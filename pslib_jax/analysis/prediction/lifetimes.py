"""Predicted lengths of life: median, percentiles and restricted mean."""

from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction import queries
from pslib_jax.analysis.prediction.bands import BAND_NAMES, check_probability
from pslib_jax.analysis.prediction.hazards import Hazards
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.new_rows import read_covariates


def predict_percentile(
    fit: FitRecord,
    X: Any,
    p: float = 0.5,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
) -> pd.Series | pd.DataFrame:
    """Predict the time at which survival falls to `p`, as a posterior median.

    As in lifelines, `p=0.75` is the time by which a quarter have had the event. Where lifelines
    gives infinity for a time beyond the data, here the last hazard continues, with an
    `InferenceWarning`.

    Args:
        X: the covariates, a row for each subject.
        p: the survival probability.
        conditional_after: the time already survived, one for all or one for each row. The result
            is then the time that remains.
        level: the probability inside a credible interval. Default: no interval.
        num_draws: use only this many of the paths, for speed. Default: all.

    Returns:
        A series with the index of `X`. With a `level`, a frame with the columns `estimate`,
        `lower` and `upper`.
    """
    check_probability(p, "p")
    rows, labels = read_covariates(fit._study.schema, X)
    after = queries.read_after(fit, conditional_after, len(rows))
    (values,) = queries.predict(
        fit, Hazards.time_to_survival, rows, after, np.array([p]), level, num_draws, median=True
    )
    queries.warn_beyond(fit, values + after[:, None])
    return _by_subject(values, labels, p)


def predict_median(
    fit: FitRecord,
    X: Any,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
) -> pd.Series | pd.DataFrame:
    """Predict the median survival time: `predict_percentile` with `p=0.5`."""
    return predict_percentile(
        fit, X, 0.5, conditional_after=conditional_after, level=level, num_draws=num_draws
    )


def predict_restricted_mean(
    fit: FitRecord,
    X: Any,
    horizon: Any = None,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
) -> pd.Series | pd.DataFrame:
    """Predict the restricted mean survival time: the expected time lived before a horizon.

    The estimate is a posterior mean. The other arguments and the result are as for
    `predict_percentile`.

    Args:
        horizon: one time, counted from `conditional_after` if that is given. Default: the end
            of the last interval.
    """
    limit = fit.edges[-1:] if horizon is None else queries.read_times(fit, horizon, "horizon")
    if len(limit) != 1:
        raise DataError(f"horizon must be one time; got {len(limit)}.")
    rows, labels = read_covariates(fit._study.schema, X)
    after = queries.read_after(fit, conditional_after, len(rows))
    (values,) = queries.predict(fit, Hazards.restricted_mean, rows, after, limit, level, num_draws)
    queries.warn_beyond(fit, limit + after)
    return _by_subject(values, labels, "restricted_mean")


def _by_subject(values: np.ndarray, labels: pd.Index, name: Any) -> pd.Series | pd.DataFrame:
    if values.shape[1] == 1:
        return pd.Series(values[:, 0], labels, name=name)
    return pd.DataFrame(values, labels, list(BAND_NAMES))
