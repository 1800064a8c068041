"""A smooth of one variable as a curve, or one for each group, and of two as a map."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from pslib_jax.analysis.prediction.bands import summarise
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures import axes
from pslib_jax.analysis.reporting.figures.canvas import MAX_CURVES
from pslib_jax.analysis.reporting.hazard_ratios import averaged_draws
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.analysis.terms.excess import qualified
from pslib_jax.data.formula.interactions import Setting, rows_along
from pslib_jax.data.formula.smooths import Smooth
from pslib_jax.model.curves.intervals import to_rates

MAX_MARKS, SIDE = 1500, 70
TOO_FAR = 0.07  # from the nearest row, as a share of the map's side
RUG_HEIGHT = 0.03  # as a share of the panel's


class Profile(NamedTuple):
    """A smooth's log hazard ratio at m points, as contrasts of the draws."""

    design: np.ndarray  # (m, p)
    basis: np.ndarray  # (m, q)
    setting: Setting  # of the other partners of its linear part


def draw(
    ax: Axes,
    fit: FitRecord,
    smooths: Sequence[Smooth],
    say: Wording,
    level: float,
    exponential: bool,
) -> None:
    """Draw one smooth, or all the levels of one `s(x, by=g)`."""
    first = smooths[0]
    axes.title(ax, _title(fit, smooths, say))
    if len(first.linear) == 1:
        _curves(ax, fit, smooths, say, level, exponential)
    else:
        rows = _own_rows(fit, first)
        _map(ax, fit, first, rows, say, level, exponential)
        ax.plot(*_marks(rows).T, ".", color="0.15", markersize=1.2, markeredgewidth=0)
        ax.set_ylabel(axes.plain(say.expression(first.variables[1])))
    ax.set(xlabel=axes.plain(say.expression(first.variables[0])), xlim=first.bounds[:, 0])
    axes.open_frame(ax)


def effect(fit: FitRecord, smooth: Smooth, points: np.ndarray, level: float | None) -> np.ndarray:
    """(m, 3) the log hazard ratio at (m, d) points against the fitted rows' mean, with its band.

    If a number multiplies the smooth, it is the ratio for one unit more of that number.
    """
    assert fit._curves is not None
    profile = _profile(fit, smooth, points)
    draws = profile.design[:, 1:] @ averaged_draws(fit).T + profile.basis @ fit._curves.T
    return summarise(draws, level)


def _profile(fit: FitRecord, smooth: Smooth, points: np.ndarray) -> Profile:
    study, by = fit._study, smooth.by
    if by is not None and by.level is None:
        one, zero = (_at(fit, smooth, points, value) for value in (1.0, 0.0))
        return Profile(one.design - zero.design, one.basis - zero.basis, one.setting)
    # Over the fitted rows a basis has mean 0, so a group's mean is its line at the mean point.
    means = study.weights @ study.design / study.weights.sum()
    centre, reference = means[None, list(smooth.linear)], np.zeros(len(means))
    for group in (it for it in study.schema.smooths if it.term == smooth.term):
        share = 1.0 if group.by is None else group.by.multiplier(means)
        reference += share * _at(fit, group, centre).design[0]
    profile = _at(fit, smooth, points)
    return profile._replace(design=profile.design - reference)


def _at(fit: FitRecord, smooth: Smooth, points: np.ndarray, amount: float | None = None) -> Profile:
    """Rows at the points, in the smooth's own group, with every smooth of the same arguments."""
    recipe = fit._study.schema.recipe
    factors = [recipe.columns[column][0][0] for column in smooth.linear]
    values = dict(zip(factors, points.T, strict=True))
    if smooth.by is not None:
        ((index, _),) = recipe.columns[smooth.by.columns[1]]
        own = _own_value(fit, smooth, index) if amount is None else amount
        values[index] = np.full(len(points), own)
    design, setting = rows_along(recipe, values)
    basis = np.zeros((len(points), recipe.basis_width))
    for other in recipe.smooths:
        if set(other.linear) == set(smooth.linear):
            basis[:, other.columns] = other.in_rows(design)
    return Profile(design, basis, setting)


def _own_value(fit: FitRecord, smooth: Smooth, index: int) -> float:
    """The position of a smooth's level, or of two numbers the one at which its indicator is 1."""
    assert smooth.by is not None
    recipe = fit._study.schema.recipe
    if recipe.factors[index].levels is not None:
        return [it for it in recipe.smooths if it.term == smooth.term].index(smooth)
    constant, slope = smooth.by.weights
    return (1 - constant) / slope


def _own_rows(fit: FitRecord, smooth: Smooth) -> np.ndarray:
    """(rows, d) the fitted values of its arguments, in its own group."""
    design, by = fit._study.design, smooth.by
    rows = design[:, list(smooth.linear)]
    return rows if by is None or by.level is None else rows[by.multiplier(design) > 0.5]


def _marks(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(-(-len(rows) // MAX_MARKS), 1)]


def _title(fit: FitRecord, smooths: Sequence[Smooth], say: Wording) -> str:
    """If its linear part is in another interaction, it says at which values it is drawn."""
    first = smooths[0]
    title = say.expression(first.name if len(smooths) == 1 else first.term)
    if first.by is not None and first.by.level is None:
        title += f", per unit of {say.expression(first.by.variable)}"
    setting = _profile(fit, first, first.bounds).setting
    return f"{title}, at {say.setting(setting)}" if setting else title


def _curves(
    ax: Axes,
    fit: FitRecord,
    smooths: Sequence[Smooth],
    say: Wording,
    level: float,
    exponential: bool,
) -> None:
    """Each over the values that its own group has. A crowd has no bands, marks or legend."""
    is_crowd, lines, labels = len(smooths) > MAX_CURVES, [], []
    for place, smooth in enumerate(smooths):
        if not len(rows := _own_rows(fit, smooth)):
            continue
        grid = np.linspace(rows.min(axis=0), rows.max(axis=0), 200)
        values = effect(fit, smooth, grid, None if is_crowd else level)
        values = to_rates(values) if exponential else values
        if is_crowd:
            axes.curve(ax, grid[:, 0], values, color="C0", alpha=0.5, linewidth=0.8)
            continue
        lines.append(axes.curve(ax, grid[:, 0], values))
        labels.append(say(smooth.by and smooth.by.level))
        colour = lines[-1].get_color() if len(smooths) > 1 else "0.2"
        height = RUG_HEIGHT / np.sqrt(len(smooths))
        ends, where = (place * height, (place + 1) * height), ax.get_xaxis_transform()
        ax.vlines(np.unique(_marks(rows)), *ends, colour, lw=0.4, transform=where)
    axes.effect_axis(ax, say, "hazard ratio", exponential)
    if len(lines) > 1 and (by := smooths[0].by) is not None:
        axes.legend(ax, lines, labels, say.expression(by.variable), **axes.SMALL_LEGEND)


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
    label = axes.plain(
        say(qualified(say.schema, "hazard ratio" if exponential else "log hazard ratio"))
    )
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    ticks = np.asarray(ticker.MaxNLocator(6, symmetric=True).tick_values(-top, top))
    if exponential:
        digits = 2 + max(0, -int(np.floor(np.log10(top))) - 1)
        ticks = np.log([float(f"{value:.{digits}g}") for value in np.exp(ticks)])
    ticks = np.unique(ticks[np.abs(ticks) <= top]).round(12)
    bar.set_ticks(list(ticks), labels=[f"{np.exp(it) if exponential else it:.5g}" for it in ticks])
