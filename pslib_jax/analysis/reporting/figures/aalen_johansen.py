"""The fits of competing causes against the Aalen-Johansen estimate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pslib_jax.analysis.assessment.scores import study_of
from pslib_jax.analysis.prediction.bands import check_probability, summarise
from pslib_jax.analysis.prediction.incidence import joint_edges
from pslib_jax.analysis.prediction.predictor import thinned
from pslib_jax.analysis.prediction.sweeps.at_risk import AtRisk, mean_hazards
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.canvas import MAX_DRAWS, finish
from pslib_jax.analysis.reporting.figures.incidence import cause_name
from pslib_jax.analysis.reporting.figures.kaplan_meier import (
    completed_exits,
    draw_pair,
    grid_over,
    group_frailties,
    groups_after,
    name_estimator,
    read_groups,
    rows_from,
)
from pslib_jax.analysis.reporting.figures.product_limit import on_separate_clocks, product_limit
from pslib_jax.analysis.reporting.wording import Labels, Wording
from pslib_jax.data.files.reading import read_table
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import shape_of
from pslib_jax.model.curves.hazards import mean_decay

PANEL_SIZE, MOST_COLUMNS = (5.2, 4.4), 2


def plot_aalen_johansen(
    risks: Any,
    data: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    level: float = 0.95,
    time_scale: str = "linear",
    ax: Any = None,
    at_risk: bool | None = None,
    labels: Labels = None,
    time_unit: str | None = None,
) -> np.ndarray:
    """Check the fits: plot each cause's Aalen-Johansen estimate over the incidence they expect.

    The model's curves come from each cause's mean hazard among those at risk, as in
    `Fit.plot_kaplan_meier`, so the two are comparable under delayed entry, weights and covariates
    that change. An event in a span is shared out over it, as in Turnbull's estimate. Where events
    recur, only each subject's first counts.

    Args:
        data, by, level, time_scale, at_risk, labels, time_unit: as for `Fit.plot_kaplan_meier`.
        ax: matplotlib axes to draw on, one for each cause. Default: a new figure.

    Returns:
        A vector of the axes, one for each cause.
    """
    check_probability(level, "level")
    first = next(iter(risks.fits.values()))
    say = Wording(first, labels, time_unit)
    table = None if data is None else read_table(data)
    studies = [study_of(fit, table) for fit in risks.fits.values()]
    groups = read_groups(first, studies[0], table, by, say)
    return draw_causes(risks.fits, studies, groups, say, level, time_scale, ax, at_risk)


def draw_causes(
    fits: Mapping[Any, FitRecord],
    studies: Sequence[Study],
    groups: Mapping[str, np.ndarray],
    say: Wording,
    level: float,
    time_scale: str = "linear",
    ax: Any = None,
    at_risk: bool | None = None,
    start: float = 0.0,
) -> np.ndarray:
    """As `draw_check`, given the same rows as each cause's fit reads them."""
    from pslib_jax.analysis.reporting.figures import axes

    few = [thinned(fit, lambda draws: draws[:MAX_DRAWS]) for fit in fits.values()]
    scale = axes.choose_time_scale(few[0], time_scale)
    study, events = all_causes(studies), np.stack([it.event for it in studies])
    frailties, exit = list(map(group_frailties, few, studies)), study.exit.copy()
    for fit, own in zip(fits.values(), studies, strict=True):
        exit[own.event] = completed_exits(fit, own)[own.event]
    at_risk = ax is None if at_risk is None else at_risk
    panels, counted = axes.many_axes(ax, len(fits), PANEL_SIZE, MOST_COLUMNS), []
    clocks_differ = len({(it.schema.clock, (it.lower < it.exit).any()) for it in studies}) > 1
    is_first = shape_of(studies[0]).until_first_event
    firsts = {name: rows[is_first[rows]] for name, rows in groups.items()}
    for name, rows, group in groups_after(start, study, exit, firsts):
        risk_sets = AtRisk(group, group.entry, exit[rows], group.weights, study.group[rows])
        grid, expected = expected_incidences(few, risk_sets, frailties)
        if clocks_differ:
            observed = on_separate_clocks([rows_from(start, it, rows) for it in studies])
        else:
            observed = product_limit(group, events[:, rows])
        for panel, draws, estimate in zip(panels, expected, observed.incidences, strict=True):
            steps = observed.times, estimate
            colour = draw_pair(panel, grid, summarise(draws, level), steps, name, say)
        counted.append((name, group, colour))
    span = max(study.entry.min(), start), study.exit.max()
    for panel, cause in zip(panels, fits, strict=True):
        name_estimator(panel, say("Aalen-Johansen"))
        axes.title(panel, cause_name(say, cause))
        shown = counted if at_risk else []
        finish(panel, say, scale, span, "cumulative incidence", shown, span[0])
    return panels


def all_causes(studies: Sequence[Study]) -> Study:
    """The study whose event is any of the causes'.

    A cause's own study may censor a row early: in a span that another cause ends, or at the last
    visit. So an event's times come from the study of its cause, and others take the latest exit.
    """
    entry, exit = studies[0].entry.copy(), np.max([it.exit for it in studies], axis=0)
    lower = exit.copy()
    for own in studies:
        for times, of_cause in ((entry, own.entry), (lower, own.lower), (exit, own.exit)):
            times[own.event] = of_cause[own.event]
    event = np.any([it.event for it in studies], axis=0)
    return replace(studies[0], entry=entry, lower=lower, exit=exit, event=event, other_cause=None)


def expected_incidences(
    fits: Sequence[FitRecord], rows: AtRisk, frailties: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and (causes, grid, draws) incidences under the mean hazards of those at risk.

    In a cell where cause c adds H_c to the cumulative hazard, and all add H, its incidence rises by
    S H_c (1 - exp(-H)) / H, with S the survival at the cell's start.
    """
    grid = grid_over(joint_edges(fits), rows)
    if len(grid) == 1:
        return grid, np.zeros((len(fits), 1, len(fits[0].paths)))
    rates = [mean_hazards(fit, rows, own, grid) for fit, own in zip(fits, frailties, strict=True)]
    steps = np.stack(rates) * np.diff(grid)[:, None]
    total = steps.sum(axis=0)
    rises = np.exp(total - total.cumsum(axis=0)) * mean_decay(total) * steps
    return grid, np.pad(rises.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
