"""A smooth of one variable as a curve, and of two as a map."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from pslib_jax.analysis.prediction.bands import summarise
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures import axes
from pslib_jax.analysis.reporting.hazard_ratios import averaged_draws, chosen_effects
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.data.formula.interactions import Effect
from pslib_jax.data.formula.smooths import Smooth
from pslib_jax.model.curves.intervals import to_rates

MAX_MARKS, SIDE = 1500, 70
TOO_FAR = 0.07  # from the nearest row, as a share of the map's side


def draw(
    ax: Axes, fit: FitRecord, smooth: Smooth, say: Wording, level: float, exponential: bool
) -> None:
    """If its linear part is in an interaction, the title says at which values it is drawn."""
    slopes, title = _slopes(fit, smooth), say.expression(smooth.name)
    setting = {name: value for it in slopes for name, value in it.setting.items()}
    axes.title(ax, f"{title}, at {say.setting(setting)}" if setting else title)
    rows = fit._study.design[:, list(smooth.linear)]
    marks = rows[:: -(-len(rows) // MAX_MARKS)]
    if len(smooth.linear) == 1:
        grid = np.linspace(smooth.bounds[0], smooth.bounds[1], 200)
        values = effect(fit, smooth, grid, level)
        axes.curve(ax, grid[:, 0], to_rates(values) if exponential else values)
        axes.effect_axis(ax, say, "hazard ratio", exponential)
        ax.vlines(np.unique(marks), 0, 0.03, "0.2", lw=0.4, transform=ax.get_xaxis_transform())
    else:
        _map(ax, fit, smooth, rows, say, level, exponential)
        ax.plot(*marks.T, ".", color="0.15", markersize=1.2, markeredgewidth=0)
        ax.set_ylabel(axes.plain(say.expression(smooth.variables[1])))
    ax.set(xlabel=axes.plain(say.expression(smooth.variables[0])), xlim=smooth.bounds[:, 0])
    axes.open_frame(ax)


def effect(fit: FitRecord, smooth: Smooth, points: np.ndarray, level: float) -> np.ndarray:
    """(m, 3) the log hazard ratio at (m, d) points against the fitted rows' mean, with its band."""
    assert fit._curves is not None
    linear, study = np.array(smooth.linear), fit._study
    centre = np.average(study.design[:, linear], axis=0, weights=study.weights)
    contrasts = np.array([it.contrast[1:] for it in _slopes(fit, smooth)])
    draws = (points - centre) @ (contrasts @ averaged_draws(fit).T)
    return summarise(draws + smooth.evaluate(points) @ fit._curves[:, smooth.columns].T, level)


def _slopes(fit: FitRecord, smooth: Smooth) -> list[Effect]:
    """The effect of each of its linear columns, with any partners at the first values shown."""
    effects = chosen_effects(fit)
    return [next(it for it in effects if it.column == column) for column in smooth.linear]


def _map(
    ax: Axes,
    fit: FitRecord,
    smooth: Smooth,
    rows: np.ndarray,
    say: Wording,
    level: float,
    exponential: bool,
) -> None:
    x, y = np.meshgrid(*np.linspace(smooth.bounds[0], smooth.bounds[1], SIDE).T)
    points, sides = np.column_stack([x.ravel(), y.ravel()]), np.ptp(smooth.bounds, axis=0)
    values = effect(fit, smooth, points, level)
    values[KDTree(rows / sides).query(points / sides)[0] > TOO_FAR] = np.nan
    mean, lower, upper = values.T.reshape(3, SIDE, SIDE)
    top = max(np.nanmax(np.abs(mean)), 1e-3)
    colours = ax.contourf(x, y, mean, np.linspace(-top, top, 22), cmap="RdBu_r")
    for clear, style in ((lower, "solid"), (-upper, "dashed")):
        if np.nanmin(clear) < 0 < np.nanmax(clear):
            ax.contour(x, y, clear, [0], colors="black", linewidths=0.8, linestyles=style)
    ax.set(ylim=smooth.bounds[:, 1], aspect="equal" if sides.max() < 2 * sides.min() else "auto")
    label = axes.plain(say("hazard ratio" if exponential else "log hazard ratio"))
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    ticks = np.asarray(ticker.MaxNLocator(6, symmetric=True).tick_values(-top, top))
    if exponential:
        digits = 2 + max(0, -int(np.floor(np.log10(top))) - 1)
        ticks = np.log([float(f"{value:.{digits}g}") for value in np.exp(ticks)])
    ticks = np.unique(ticks[np.abs(ticks) <= top]).round(12)
    bar.set_ticks(list(ticks), labels=[f"{np.exp(it) if exponential else it:.5g}" for it in ticks])
