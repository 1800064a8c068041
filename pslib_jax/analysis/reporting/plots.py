"""Plots of a fit: effects over time, survival curves and effective sample sizes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction.curves import predict_survival_function
from pslib_jax.analysis.prediction.hazards import to_rates
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.prediction.queries import read_times
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.summary import path_interval
from pslib_jax.data.study.new_rows import read_covariates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PANELS, MAX_CURVES = 60, 10  # matplotlib has 10 default colours


def plot(
    fit: FitRecord,
    terms: str | Sequence[str] | None = None,
    *,
    hazard_ratio: bool = False,
    level: float = 0.95,
    time_scale: str = "auto",
    ax: Any = None,
) -> np.ndarray:
    """Plot each effect over time, with a pointwise credible band.

    Args:
        terms: which of `names` to plot, at most 60. Default: all.
        hazard_ratio: plot exp(coefficient) on a logarithmic axis.
        level: the probability inside the band.
        time_scale: "linear", "sqrt", which widens short early intervals, or "auto", which takes
            "sqrt" when a quarter of the intervals lie in the first 5% of the time.
        ax: matplotlib axes to draw on, one for each term. Default: a new figure.

    Returns:
        A vector of the axes, one for each term.
    """
    from pslib_jax.analysis.reporting import axes

    columns = _columns(fit, terms)
    scale = axes.choose_time_scale(fit, time_scale)
    curves = np.stack([fit.mean, *path_interval(fit, level)]).transpose(2, 0, 1)[columns]
    panels = axes.many_axes(ax, len(columns))
    for panel, column, curve in zip(panels, columns, curves, strict=True):
        mean, lower, upper = _steps(to_rates(curve) if hazard_ratio else curve)
        (line,) = panel.step(fit.edges, mean, where="post")
        panel.fill_between(
            fit.edges, lower, upper, step="post", color=line.get_color(), **axes.BAND_STYLE
        )
        if column > 0:
            panel.axhline(float(hazard_ratio), color="0.4", linewidth=0.8, linestyle="--")
            panel.set_ylabel("hazard ratio" if hazard_ratio else "log hazard ratio")
        else:
            panel.set_ylabel("baseline hazard" if hazard_ratio else "log baseline hazard")
        if hazard_ratio:
            axes.log_axis(panel)
        panel.set_title(axes.plain(fit.names[column]))
        axes.time_axis(panel, fit, scale, fit.edges[-1], first_entry(fit))
    return panels


def plot_survival(
    fit: FitRecord,
    X: Any,
    times: Any = None,
    *,
    level: float | None = 0.95,
    time_scale: str = "linear",
    ax: Axes | None = None,
) -> Axes:
    """Plot the survival curves of a few profiles.

    Args:
        X: at most 10 rows of covariates. The index labels the curves.
        times: where to evaluate the curves. Default: a fine grid over the intervals.
        level: the probability inside the pointwise bands, or None for no bands.
        time_scale: as for `plot`.
        ax: the matplotlib axes to draw on, which are returned. Default: a new figure.
    """
    from pslib_jax.analysis.reporting import axes

    scale = axes.choose_time_scale(fit, time_scale)
    _, profiles = read_covariates(fit._study.schema, X)
    if len(profiles) > MAX_CURVES:
        raise DataError(f"X has {len(profiles)} rows; choose at most {MAX_CURVES} profiles.")
    start = first_entry(fit)
    grid = (
        fine_grid(fit.edges, start) if times is None else np.sort(read_times(fit, times, "times"))
    )
    frame = predict_survival_function(fit, X, grid, level=level)
    estimate = frame if level is None else frame["estimate"]
    ax = axes.one_axes(ax)
    lines = ax.plot(grid, estimate.to_numpy())
    if level is not None:
        for line, lower, upper in zip(
            lines, frame["lower"].to_numpy().T, frame["upper"].to_numpy().T, strict=True
        ):
            ax.fill_between(grid, lower, upper, color=line.get_color(), **axes.BAND_STYLE)
    axes.legend(ax, lines, list(profiles), profiles.name)
    axes.time_axis(ax, fit, scale, grid.max(initial=0) or fit.edges[-1], grid.min(initial=start))
    given = f", if alive at {start:.4g}" if start else ""
    ax.set(ylim=(0, 1.02), ylabel=f"survival probability{given}")
    return ax


def plot_ess(fit: FitRecord, *, ax: Axes | None = None) -> Axes:
    """Plot the effective sample size of each stage of the sampler, by interval.

    A dip towards 1 shows where the particles collapsed.

    Args:
        ax: the matplotlib axes to draw on, which are returned. Default: a new figure.
    """
    from matplotlib.ticker import MaxNLocator

    from pslib_jax.analysis.reporting import axes

    ess = fit.diagnostics.ess
    ax = axes.one_axes(ax)
    lines = ax.plot(ess.index.to_numpy(), ess.to_numpy(float), marker="o", markersize=3)
    ax.set(xlabel="interval", ylabel="effective sample size")
    ax.set_ylim(0.9, 1.5 * max(np.nanmax(ess.to_numpy(float)), 1))
    axes.log_axis(ax)
    axes.legend(ax, lines, list(ess.columns))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def fine_grid(edges: np.ndarray, start: float = 0.0) -> np.ndarray:
    """The interval ends, and points between them that are closest together near the start."""
    return np.union1d(
        edges[edges > start], start + (edges[-1] - start) * np.linspace(0, 1, 201)[:-1] ** 2
    )


def _columns(fit: FitRecord, terms: str | Sequence[str] | None) -> list[int]:
    chosen = fit.names if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if unknown := [term for term in chosen if term not in fit.names]:
        raise DataError(f"The fit has no term {unknown[0]!r}. It has: {', '.join(fit.names)}.")
    if not 0 < len(chosen) <= MAX_PANELS:
        raise DataError(f"Choose 1 to {MAX_PANELS} terms with terms=; got {len(chosen)}.")
    return [fit.names.index(term) for term in chosen]


def _steps(values: np.ndarray) -> np.ndarray:
    """Repeat the last interval's value, to have one for each edge."""
    return np.concatenate([values, values[..., -1:]], axis=-1)
