"""The fit against the Kaplan-Meier estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.pointwise import exposure
from pslib_jax.analysis.assessment.scores import study_of
from pslib_jax.analysis.prediction.bands import check_probability, summarise
from pslib_jax.analysis.prediction.blocks import split
from pslib_jax.analysis.prediction.hazards import interval_of, to_rates
from pslib_jax.analysis.prediction.predictor import log_hazard
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.plots import fine_grid
from pslib_jax.data.files.reading import read_table
from pslib_jax.data.study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_GROUPS, MAX_DRAWS = 10, 500


def plot_kaplan_meier(
    fit: FitRecord,
    data: Any = None,
    *,
    by: str | None = None,
    level: float = 0.95,
    time_scale: str = "linear",
    ax: Axes | None = None,
) -> Axes:
    """Check the fit: plot the Kaplan-Meier estimate over the curve that the model expects.

    The model's curve accumulates the mean hazard of those at risk at each moment, so the two are
    comparable under delayed entry, weights and covariates that change. Its band, from at most
    500 draws, shows the uncertainty of the model and not the noise of the estimate.

    Args:
        data: a table with the columns that the fit used. Default: the data that was fitted.
        by: a column of `data` with at most 10 values, for a pair of curves each. Without `data`,
            one of `names`.
        level: the probability inside the pointwise band.
        time_scale: as for `plot`.
        ax: the matplotlib axes to draw on, which are returned. Default: a new figure.
    """
    from pslib_jax.analysis.reporting import axes

    check_probability(level, "level")
    scale = axes.choose_time_scale(fit, time_scale)
    table = None if data is None else read_table(data)
    study = study_of(fit, table)
    groups = {"": study} if by is None else _groups(fit, study, table, by)
    ax = axes.one_axes(ax)
    for name, group in groups.items():
        grid, draws = expected_survival(fit, group)
        mean, lower, upper = summarise(draws, level).T
        (model,) = ax.plot(grid, mean, linewidth=2, alpha=0.7)
        ax.fill_between(grid, lower, upper, color=model.get_color(), **axes.BAND_STYLE)
        (steps,) = ax.step(*kaplan_meier(group), where="post", color="0.1", linewidth=0.8)
        axes.legend(ax, [model], ["model" if by is None else f"model, {by} = {name}"])
    axes.legend(ax, [steps], ["Kaplan-Meier"])
    axes.time_axis(ax, fit, scale, study.exit.max() or fit.edges[-1])
    ax.set(ylim=(0, 1.02), ylabel="survival probability")
    return ax


def kaplan_meier(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0 and the product-limit estimate at each, for weighted (entry, exit] rows."""
    times, place = np.unique(study.exit, return_inverse=True)
    joins = np.where(study.entry > 0, np.searchsorted(times, study.entry, side="right"), 0)
    events = np.bincount(place, study.weights * study.event)
    joined = np.bincount(joins, study.weights, len(times) + 1)
    at_risk = np.cumsum(joined - np.bincount(place + 1, study.weights))[:-1]
    dying = np.divide(events, at_risk, out=np.zeros(len(times)), where=events > 0)
    return np.append(0, times), np.append(1, np.cumprod(np.maximum(1 - dying, 0)))


def expected_survival(fit: FitRecord, study: Study) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and (grid, draws) survival under the mean hazard of those at risk in each cell."""
    end = study.exit.max()
    grid = fine_grid(np.append(fit.edges[fit.edges < end], end))
    num_draws = min(len(fit.paths), MAX_DRAWS)
    intervals = interval_of((grid[:-1] + grid[1:]) / 2, fit.edges)
    steps = np.zeros((len(grid), num_draws))
    for interval in np.unique(intervals):
        cells = np.flatnonzero(intervals == interval)
        ends = grid[cells[0] : cells[-1] + 2]
        present = np.flatnonzero((study.exit > ends[0]) & (study.entry < ends[-1]))
        at_risk = np.zeros(len(cells))
        for block in split(len(present), num_draws):
            rows = present[block]
            spent = exposure(study.entry[rows], np.minimum(study.exit[rows], ends[-1]), ends)
            spent *= study.weights[rows]
            log_rates = log_hazard(
                fit, study.at(rows), slice(interval, interval + 1), slice(num_draws)
            )
            steps[cells + 1] += spent @ to_rates(log_rates[0])
            at_risk += spent.sum(axis=1)
        steps[cells + 1] *= (np.diff(ends) / np.where(at_risk > 0, at_risk, 1))[:, None]
    return grid, np.exp(-np.cumsum(steps, axis=0))


def _groups(fit: FitRecord, study: Study, table: pd.DataFrame | None, by: str) -> dict[Any, Study]:
    if table is not None and by in table.columns:
        values = table[by].iloc[study.rows]
    elif by in fit.names:
        values = pd.Series(study.design[:, fit.names.index(by)])
    else:
        raise DataError(
            f"by={by!r} is not a column of data, nor one of: {', '.join(fit.names)}. "
            "To group by another column, pass the table as data."
        )
    codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    if len(levels) > MAX_GROUPS:
        raise DataError(f"{by!r} has {len(levels)} values. Bin it into at most {MAX_GROUPS}.")
    names = [f"{level:.12g}" if isinstance(level, float) else level for level in levels]
    return {name: study.take(np.flatnonzero(codes == code)) for code, name in enumerate(names)}
