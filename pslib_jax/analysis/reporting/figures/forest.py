"""The forest plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.effects import chosen_terms
from pslib_jax.analysis.reporting.hazard_ratios import (
    averaged_ratios,
    chosen_effects,
    effect_titles,
    with_probabilities,
)
from pslib_jax.analysis.reporting.wording import Labels, Wording, interval_text
from pslib_jax.analysis.terms.excess import qualified

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VARIES = 0.75  # the probability from which `time_variation` says so
LABEL_WIDTH = 44


def plot_forest(
    fit: FitRecord,
    terms: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    periods: Any = None,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    labels: Labels = None,
    time_unit: str | None = None,
) -> Axes:
    """Plot `hazard_ratios`, a row each. An open mark shows an effect that varies over time.

    Args:
        terms: which of `names`, or whole terms, to plot. Default: all but the intercept.
        level: the probability inside the credible intervals.
        periods: times that cut follow-up into periods, for a ratio in each: `[1, 5]` gives up to 1,
            1 to 5, and after 5. Default: one ratio for all of follow-up.
        at: the values at which to give the ratios of terms in an interaction, as in
            `{"age": [50, 70]}` for `arm * age`. Default: each level of the term's partner, or the
            partner's quartiles.
        ax: the matplotlib axes to draw on. Default: a new figure.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = fit.plot_forest(labels={"arm": "Treatment"})
    """
    say = Wording(fit, labels, time_unit)
    chosen = chosen_terms(fit, fit.names[1:] if terms is None else terms, fit.names[1:])
    every = chosen_effects(fit, at)
    effects = [it for name in chosen for it in every if fit.names[it.column] == name]
    table = with_probabilities(fit, effects, averaged_ratios(fit, effects, level, periods))
    titles = effect_titles(effects, say.coefficients(), say)
    if periods is not None:
        unit, spans = f" {say.unit}" if say.unit else "", table.index.unique()
        titles = [
            f"{title}, {it.left:.4g} to {it.right:.4g}{unit}" for title in titles for it in spans
        ]
        table["probability_varying"] = 0.0  # the rows themselves show the change
    return draw_ratios(titles, table, say, level, ax)


def draw_ratios(
    titles: Sequence[str], table: pd.DataFrame, say: Wording, level: float, ax: Axes | None = None
) -> Axes:
    """The plot of a table from `with_probabilities`, given a title for each row."""
    from pslib_jax.analysis.reporting.figures import axes

    texts = [axes.wrapped(text, LABEL_WIDTH, lines=2) for text in titles]
    rows, values = np.arange(len(table)), table.to_numpy()[:, :3]
    height = 0.4 if any("\n" in text for text in texts) else 0.28
    ax = axes.one_axes(
        ax, (5.4 + 0.07 * min(max(map(len, texts)), LABEL_WIDTH), 1.3 + height * len(rows))
    )
    ratio, lower, upper = np.clip(values, 1e-12, 1e12).T
    varies = table["probability_varying"].to_numpy() > VARIES
    ax.hlines(rows, lower, upper, "C0")
    ax.scatter(
        ratio,
        rows,
        30,
        np.where(varies, "white", "C0").tolist(),
        marker="s",
        edgecolors="C0",
        zorder=3,
    )
    ax.axvline(1, **axes.GUIDE_STYLE)
    axes.log_axis(ax, "x")
    ax.set_yticks(rows, texts)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    note = f"\n{say('open mark: the effect varies over time')}" if varies.any() else ""
    ax.set_xlabel(axes.plain(say(qualified(say.schema, "hazard ratio")) + note))
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(rows, [interval_text(*row) for row in values])
    head = axes.plain(say(f"HR ({say.band(level)})"))
    ax.annotate(head, (1, 1), (4, 2), "axes fraction", "offset points", weight="bold", va="bottom")
    for side in (ax, numbers):
        side.spines[["left", "top", "right"]].set_visible(False)
        side.tick_params(axis="y", length=0)
    return ax
