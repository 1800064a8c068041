"""Predicted curves over time: survival, hazard, cumulative hazard and the count of events."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.analysis.prediction.caveats import check_survival, of_event_counts, raise_all
from pslib_jax.analysis.prediction.evaluation import (
    Curve,
    curve_frame,
    evaluate,
    noting_start,
    plan,
    predict,
)
from pslib_jax.analysis.prediction.queries import Query, read_query
from pslib_jax.analysis.record import FitRecord
from pslib_jax.model.curves.hazards import Hazards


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

    If everyone entered the study late, the curve is for those alive at the first entry, which the
    result's `attrs["start"]` gives. Beyond the last interval the last hazard continues, with an
    `InferenceWarning`.

    Each row of `X` is a subject whose covariates stay as they are. Where events recur, survival is
    the chance of having had none; a `DataWarning` says so if the first events contradict it.
    `predict_event_count` gives their expected number.

    Args:
        X: the covariates, a row for each subject: a frame or the path of a table. Columns are
            matched by name and encoded as they were for the fit.
        times: a time or a list of times. Default: the interval ends, as far as the fit has data for
            every subject.
        conditional_after: the time that the subjects have already survived: one for all, or one for
            each row, in the rows' order. `times` then count from that moment.
        level: the probability inside a pointwise credible band, such as 0.95. Default: no band.
        num_draws: use only this many of the posterior draws, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            takes what the data say of the group that each row names, and a number, such as 1, fixes
            it. A number also stands for the random effects of a row's new groups, which are
            otherwise averaged over. Those of its fitted groups are always used.

    Returns:
        A data frame with a row for each time and a column for each subject, labelled by the index
        of `X`. With a `level` it holds three such frames, `result["estimate"]`, `result["lower"]`
        and `result["upper"]`.

    Examples:
        >>> fit.predict_survival_function(patients, times=[1, 5]).round(2)
              control  treated
        time
        1.0      0.80     0.86
        5.0      0.32     0.49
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

    A time on a cut point belongs to the interval that ends there.

    Args:
        X: the covariates, with a row for each subject: a data frame or the path of a table.
        times: a time or a list of times. Default: the ends of the intervals, as far as the fit has
            data for every subject.
        conditional_after: the time that the subjects have already survived: one for all, or one for
            each row. `times` then count from that moment.
        level: the probability inside a pointwise credible band, such as 0.95. Default: no band.
        num_draws: use only this many of the posterior draws, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            uses what the data say of each row's group, and a number, such as 1, fixes the frailty.
            `Fit.predict_survival_function` says how this treats random effects.

    Returns:
        A data frame with a row for each time and a column for each subject, labelled by the index
        of `X`. With a `level` it holds three such frames, `result["estimate"]`, `result["lower"]`
        and `result["upper"]`.

    Examples:
        >>> fit.predict_hazard(patients, times=[1, 5]).round(2)
              control  treated
        time
        1.0      0.22     0.15
        5.0      0.21     0.14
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

    Where a frailty is averaged over, it is minus the log of the survival that is so averaged. For
    the expected number of recurrent events, use `predict_event_count`.

    Args:
        X: the covariates, with a row for each subject: a data frame or the path of a table.
        times: a time or a list of times. Default: the ends of the intervals, as far as the fit has
            data for every subject.
        conditional_after: the time that the subjects have already survived: one for all, or one for
            each row. `times` then count from that moment.
        level: the probability inside a pointwise credible band, such as 0.95. Default: no band.
        num_draws: use only this many of the posterior draws, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            uses what the data say of each row's group, and a number, such as 1, fixes the frailty.
            `Fit.predict_survival_function` says how this treats random effects.

    Returns:
        A data frame with a row for each time and a column for each subject, labelled by the index
        of `X`. With a `level` it holds three such frames, `result["estimate"]`, `result["lower"]`
        and `result["upper"]`.

    Examples:
        >>> fit.predict_cumulative_hazard(patients, times=[1, 5]).round(2)
              control  treated
        time
        1.0      0.23     0.15
        5.0      1.13     0.72
    """
    return _curve(fit, "cumulative_hazard", X, times, conditional_after, level, num_draws, frailty)


def predict_event_count(
    fit: FitRecord,
    X: Any,
    times: Any = None,
    level: float | None = None,
    *,
    conditional_after: Any = None,
    num_draws: int | None = None,
    frailty: Any = None,
) -> pd.DataFrame:
    """Predict the expected number of recurrent events up to each time, as a posterior mean.

    The count is the mean frailty times the cumulative hazard at a frailty of 1. It is that of a
    subject who stays at risk, and whose covariates stay as they are. An event that ends the risk,
    such as death, makes the real count lower; `fit_multistate` can allow for one.

    Args:
        X: the covariates, with a row for each subject: a data frame or the path of a table.
        times: a time or a list of times. Default: the ends of the intervals, as far as the fit has
            data for every subject.
        level: the probability inside a pointwise band for the mean count, such as 0.95. One
            subject's count varies far more. Default: no band.
        conditional_after: count only the events after this time, whatever happened before it.
            `times` then count from that moment.
        num_draws: use only this many of the posterior draws, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            uses what the data say of each row's group, and a number, such as 1, fixes the frailty.
            `Fit.predict_survival_function` says how this treats random effects.

    Returns:
        A data frame with a row for each time and a column for each subject, labelled by the index
        of `X`. With a `level` it holds three such frames, `result["estimate"]`, `result["lower"]`
        and `result["upper"]`.

    Raises:
        DataError: if the rows are the times between events, each from 0.

    Warns:
        DataWarning: if events do not recur, or a covariate follows a subject's earlier events.

    Examples:
        >>> rows = pd.DataFrame({"id": np.arange(400) // 4, "arm": np.arange(400) // 200})
        >>> gaps = pd.Series(np.random.default_rng(0).exponential(1 + rows.arm))
        >>> rows["stop"] = gaps.groupby(rows.id).cumsum()  # four events for each subject
        >>> rows["start"] = rows.groupby("id").stop.shift(fill_value=0)
        >>> recurrent = ps.fit(rows, "stop", entry_col="start", id_col="id", cluster_col="id")
        >>> recurrent.predict_event_count(patients, times=[1, 2]).round(2)
              control  treated
        time
        1.0      0.83     0.48
        2.0      1.70     0.95
    """
    doubts = of_event_counts(fit)
    query, labels = read_query(fit, X, conditional_after, frailty, num_draws)
    # Having events removes nobody, so the passing of time says nothing of the frailty.
    query = replace(query, enrolled=np.full(len(query.rows), np.inf))
    grid = query.times(times)
    values = _event_counts(query, grid, level)
    query.warn_beyond(grid)
    query.warn_unfollowed(grid)
    raise_all(doubts)
    return noting_start(curve_frame(values, grid, labels), query)


def _event_counts(query: Query, times: np.ndarray, level: float | None) -> np.ndarray:
    if query.frailty is None:
        return predict(query, "cumulative_hazard", times, level)

    def at_mean_frailty(subjects: np.ndarray) -> Curve:
        own = query.hazards(subjects)
        rates = own.rates if own.frailty is None else own.rates * own.frailty.mean
        plain = Hazards(rates, own.edges, own.alive, own.zero)
        return lambda some_times: np.asarray(plain.cumulative_hazard(some_times))

    return evaluate(plan(query, "hazard")._replace(make_curve=at_mean_frailty), times, level)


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
