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
    """Plot the survival curves of a few profiles.

    Args:
        X: at most 10 rows of covariates. The index labels the curves.
        times: where to evaluate the curves. Default: a fine grid over the intervals.
        level: the probability inside the pointwise bands, or None for no bands.
        time_scale, labels, time_unit: as for `plot`.
        ax: the matplotlib axes to draw on, which are returned. Default: a new figure.
        at_risk: whether to write the study's numbers at risk under the axis. Default: only in a
            new figure. Your own has room for them if it has `layout="constrained"`. An event in a
            span counts as at risk until the span's end.
        frailty: as for `predict_survival_function`.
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

    Those are of the fitted rows that have each curve's values, or of all rows if a curve has none.
    The curves use at most 500 draws.

    Args:
        data, at, level: as for `standardize`, with at most 10 combinations of values.
        quantity: "survival", "risk" for curves that rise from 0, or "event_count".
        times, ax, at_risk: as for `plot_survival`.
        time_scale, labels, time_unit: as for `plot`.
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
