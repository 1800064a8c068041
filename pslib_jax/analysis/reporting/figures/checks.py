"""Figures that check a fit: its calibration, and the sampler's effective sample sizes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.forecasts import Forecasts, calibration
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.wording import Labels, Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(
    fit: FitRecord,
    data: Any = None,
    *,
    times: Any = None,
    bins: int = 10,
    level: float = 0.95,
    ax: Axes | None = None,
    labels: Labels = None,
    time_unit: str | None = None,
) -> Axes:
    """Plot the observed against the predicted risk, as `calibration` tabulates them.

    Args:
        data: a table with the columns that the fit used, or the `Forecasts` of `cross_predict`.
            Default: the data that was fitted, which flatters the model.
        times: a time or a list of times, for a colour each. `Forecasts` have their own.
        bins: how many groups of equal size, by predicted risk.
        level: the confidence of Wilson's interval for the observed risk.
        ax: the matplotlib axes to draw on. Default: a new figure.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = fit.plot_calibration(times=5, bins=4)
    """
    from pslib_jax.analysis.reporting.figures import axes

    say = Wording(fit, labels, time_unit)
    if isinstance(data, Forecasts) == (times is not None):
        raise DataError("Give times, or else as data the result of cross_predict, but not both.")
    if isinstance(data, Forecasts):
        table = data.calibration(bins, level)
    else:
        table = calibration(fit, data, times=times, bins=bins, level=level)
    ax = axes.one_axes(ax, (4.6, 4.4))
    for time in table.index.unique("time"):
        part = table.loc[time]
        (points,) = ax.plot(part["predicted"], part["observed"], "o", markersize=4, clip_on=False)
        ax.vlines(part["predicted"], part["lower"], part["upper"], points.get_color(), linewidth=1)
        axes.legend(ax, [points], [f"by {say.time(time)}"], loc="upper left")
    top = max(min(1.05 * np.nanmax(table[["predicted", "upper"]]), 1), 1e-6)
    ax.axline((0, 0), slope=1, **axes.GUIDE_STYLE)
    ax.set(xlim=(0, top), ylim=(0, top), box_aspect=1)
    ax.set(xlabel=axes.plain(say("predicted risk")), ylabel=axes.plain(say("observed risk")))
    axes.open_frame(ax)
    return ax


def plot_ess(fit: FitRecord, *, ax: Axes | None = None) -> Axes:
    """Plot the effective sample size of each stage of the sampler, by interval.

    A dip towards 1 shows where the particles collapsed.

    Args:
        ax: the matplotlib axes to draw on. Default: a new figure.

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = fit.plot_ess()
    """
    from matplotlib.ticker import MaxNLocator

    from pslib_jax.analysis.reporting.figures import axes

    ess = fit.diagnostics.ess
    ax = axes.one_axes(ax)
    lines = ax.plot(ess.index.to_numpy(), ess.to_numpy(float), marker="o", markersize=3)
    ax.set(xlabel="interval", ylabel="effective sample size")
    ax.set_ylim(0.9, 1.5 * max(np.nanmax(ess.to_numpy(float)), 1))
    axes.log_axis(ax)
    axes.legend(ax, lines, list(ess.columns))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.open_frame(ax)
    return ax
