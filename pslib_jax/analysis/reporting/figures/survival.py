"""Survival curves, of profiles and of a population, with the numbers at risk."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction.curves import predict_event_count, predict_survival_function
from pslib_jax.analysis.prediction.joint.measures import EVENT_COUNT
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.canvas import (
    AVERAGED_POINTS,
    MAX_DRAWS,
    Canvas,
    time_grid,
)
from pslib_jax.analysis.reporting.standardized import standardize
from pslib_jax.analysis.reporting.wording import Labels, Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXIS_LABELS = {
    "survival": "survival probability",
    "risk": "risk",
    EVENT_COUNT: "mean number of events",
}


def plot_survival(
    fit: FitRecord,
    X: Any,
    times: Any = None,
    *,
    level: float | None = 0.95,
    time_scale: str = "linear",
    ax: Axes | None = None,
    at_risk: bool | None = None,
    frailty: Any = None,
    labels: Labels = None,
    time_unit: str | None = None,
) -> Axes:
    """Plot the predicted survival curves of a few subjects.

    Args:
        X: at most 10 rows of covariates. The index labels the curves.
        times: where to evaluate the curves. Default: a fine grid over the intervals.
        level: the probability inside the pointwise bands, or None for no bands.
        time_scale: "linear"; "sqrt", which widens early times; or "auto", which takes "sqrt" where
            the intervals crowd at the start.
        ax: the matplotlib axes to draw on. Default: a new figure.
        at_risk: whether to write the study's numbers at risk under the axis. Default: only in a new
            figure. Your own has room for them if it has `layout="constrained"`. An
            interval-censored event counts as at risk until its censoring interval ends.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            uses what the data say of each row's group, and a number, such as 1, fixes the frailty.
            `Fit.predict_survival_function` says how this treats random effects.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = fit.plot_survival(patients, time_unit="years")
    """
    grid = time_grid(fit, times, fit.edges)
    predict = partial(predict_survival_function, fit, X, grid, level=level, frailty=frailty)
    canvas = Canvas(fit, Wording(fit, labels, time_unit), grid, time_scale, ax, at_risk)
    return canvas.profiles(X, predict, "survival probability")


def plot_standardized(
    fit: FitRecord,
    data: Any = None,
    at: Mapping[str, Any] | None = None,
    times: Any = None,
    quantity: str = "survival",
    *,
    level: float = 0.95,
    time_scale: str = "linear",
    ax: Axes | None = None,
    at_risk: bool | None = None,
    labels: Labels = None,
    time_unit: str | None = None,
) -> Axes:
    """Plot the adjusted curves of `standardize`, over the numbers at risk.

    The numbers are of the fitted rows that have each curve's values, or of all rows if a curve has
    none. The curves use at most 500 draws.

    Args:
        data: the population's covariates. Default: the fitted subjects.
        at: a value or a list of values to give to every subject, for each of some columns, as in
            `{"arm": [0, 1]}`. Default: the population as it is. There may be at most 10
            combinations.
        times: the times at which to evaluate the curves. Default: a fine grid over the intervals.
        quantity: "survival", "risk" for curves that rise from 0, or "event_count".
        level: the probability inside the pointwise credible band.
        time_scale: "linear"; "sqrt", which widens early times; or "auto", which takes "sqrt" where
            the intervals crowd at the start.
        ax: the matplotlib axes to draw on. Default: a new figure.
        at_risk: whether to write the numbers at risk under the axis. Default: only in a new figure.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = fit.plot_standardized(at={"arm": [0, 1]}, time_unit="years")
    """
    if quantity not in list(AXIS_LABELS):
        raise DataError(
            f'quantity must be "survival" or "risk", or "event_count"; got {quantity!r}.'
        )
    grid = time_grid(fit, times, fit.edges, AVERAGED_POINTS)
    tabulate = partial(standardize, fit, data, at, grid, quantity, None, level, num_draws=MAX_DRAWS)
    say = Wording(fit, labels, time_unit)
    canvas = Canvas(fit, say, grid, time_scale, ax, at_risk, is_count=quantity == EVENT_COUNT)
    return canvas.settings(at, tabulate, AXIS_LABELS[quantity])


def plot_event_count(fit: FitRecord, X: Any, *, level: float | None, frailty: Any) -> Axes:
    """The curves of `predict_event_count` for a few profiles, as the command draws them."""
    grid = time_grid(fit, None, fit.edges)
    predict = partial(predict_event_count, fit, X, grid, level, frailty=frailty)
    canvas = Canvas(fit, Wording(fit), grid, "linear", None, None, is_count=True)
    return canvas.profiles(X, predict, AXIS_LABELS[EVENT_COUNT])
