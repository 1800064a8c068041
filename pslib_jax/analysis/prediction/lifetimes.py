"""Predicted lengths of life: median, percentiles and restricted mean."""

from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction.bands import BAND_NAMES, check_probability
from pslib_jax.analysis.prediction.caveats import check_survival
from pslib_jax.analysis.prediction.evaluation import evaluate, noting_start, plan
from pslib_jax.analysis.prediction.queries import read_query, warn_beyond
from pslib_jax.analysis.prediction.sweeps import subjects
from pslib_jax.analysis.prediction.sweeps.curves import Measure
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.support.gaps import Question, warn_unfollowed


def predict_percentile(
    fit: FitRecord,
    X: Any,
    p: float = 0.5,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
    frailty: Any = None,
) -> pd.Series | pd.DataFrame:
    """Predict the time at which survival falls to `p`, as a posterior median.

    As in lifelines, `p=0.75` is the time by which a quarter have had the event. Where lifelines
    gives infinity for a time beyond the data, here the last hazard continues, with an
    `InferenceWarning`. If everyone entered the study late, it is for those alive at the first
    entry, and still counts from time 0.

    Args:
        X: the covariates, with a row for each subject: a data frame or the path of a table.
        p: the survival probability.
        conditional_after: the time already survived, one for all or one for each row. The result is
            then the time that remains.
        level: the probability inside a credible interval. Default: no interval.
        num_draws: use only this many of the posterior draws, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            uses what the data say of each row's group, and a number, such as 1, fixes the frailty.
            `Fit.predict_survival_function` says how this treats random effects.

    Returns:
        A series with the index of `X`. With a `level`, a data frame with the columns `estimate`,
        `lower` and `upper`.

    Examples:
        >>> fit.predict_percentile(patients, p=0.75, level=0.95).round(2)
                 estimate  lower  upper
        control      1.28   1.04   1.58
        treated      2.00   1.58   2.45
    """
    check_probability(p, "p")
    check_survival(fit)
    query, labels = read_query(fit, X, conditional_after, frailty, num_draws)
    if query.frailty is None and subjects.suits(query, len(fit.mean)):
        (values,) = subjects.lifetimes(query, p, level)
    else:
        (values,) = evaluate(plan(query, "time_to_survival"), np.array([p]), level, median=True)
    ends = values + query.zero[:, None]
    warn_beyond(fit, ends)
    warn_unfollowed(fit._study, query.rows, Question(query.alive, ends[:, :1]))
    return noting_start(_by_subject(values, labels, p), query)


def predict_median(
    fit: FitRecord,
    X: Any,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
    frailty: Any = None,
) -> pd.Series | pd.DataFrame:
    """Predict the median survival time, which is `predict_percentile` with `p=0.5`.

    Args:
        X: the covariates, with a row for each subject: a data frame or the path of a table.
        conditional_after: the time already survived, one for all or one for each row. The result is
            then the time that remains.
        level: the probability inside a credible interval. Default: no interval.
        num_draws: use only this many of the posterior draws, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            uses what the data say of each row's group, and a number, such as 1, fixes the frailty.
            `Fit.predict_survival_function` says how this treats random effects.

    Returns:
        A series with the index of `X`. With a `level`, a data frame with the columns `estimate`,
        `lower` and `upper`.

    Examples:
        >>> fit.predict_median(patients, level=0.95).round(2)
                 estimate  lower  upper
        control      3.05   2.53   3.69
        treated      4.84   4.06   5.78
    """
    return predict_percentile(
        fit,
        X,
        0.5,
        conditional_after=conditional_after,
        level=level,
        num_draws=num_draws,
        frailty=frailty,
    )


def predict_restricted_mean(
    fit: FitRecord,
    X: Any,
    horizon: Any = None,
    *,
    conditional_after: Any = None,
    level: float | None = None,
    num_draws: int | None = None,
    frailty: Any = None,
) -> pd.Series | pd.DataFrame:
    """Predict the restricted mean survival time: the expected time lived before a horizon.

    The estimate is a posterior mean.

    Args:
        X: the covariates, with a row for each subject: a data frame or the path of a table.
        horizon: one time, counted from `conditional_after` if that is given. Default: as far as the
            fit has data for every subject.
        conditional_after: the time already survived, one for all or one for each row. The result is
            then the time lived after it.
        level: the probability inside a credible interval. Default: no interval.
        num_draws: use only this many of the posterior draws, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            uses what the data say of each row's group, and a number, such as 1, fixes the frailty.
            `Fit.predict_survival_function` says how this treats random effects.

    Returns:
        A series with the index of `X`. With a `level`, a data frame with the columns `estimate`,
        `lower` and `upper`.

    Examples:
        >>> fit.predict_restricted_mean(patients, horizon=5, level=0.95).round(2)
                 estimate  lower  upper
        control      2.99   2.75   3.25
        treated      3.56   3.34   3.76
    """
    check_survival(fit)
    query, labels = read_query(fit, X, conditional_after, frailty, num_draws)
    limit = query.times(None)[-1:] if horizon is None else query.times(horizon, "horizon")
    if len(limit) != 1:
        raise DataError(f"horizon must be one time; got {len(limit)}.")
    if subjects.suits(query, len(fit.mean)):
        (values,) = subjects.curves([query], Measure("restricted_mean"), limit, level)
    else:
        (values,) = evaluate(plan(query, "restricted_mean"), limit, level)
    query.warn_beyond(limit)
    query.warn_unfollowed(query.times(None) if horizon is None else limit)
    return noting_start(_by_subject(values, labels, "restricted_mean"), query)


def _by_subject(values: np.ndarray, labels: pd.Index, name: Any) -> pd.Series | pd.DataFrame:
    if values.shape[1] == 1:
        return pd.Series(values[:, 0], labels, name=name)
    return pd.DataFrame(values, labels, list(BAND_NAMES))
