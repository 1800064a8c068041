"""The fits of competing causes, or of any transitions, against the Aalen-Johansen estimate.

With dA(t) the Nelson-Aalen steps of the transitions at time t, as a matrix whose rows sum to 0, the
estimate of the states' probabilities is p(t) = p(t-) (I + dA(t)). For the ways out of a single
state, `product_limit.py` has it, with events in spans.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pslib_jax.analysis.assessment.scores import study_of
from pslib_jax.analysis.prediction.bands import check_probability, summarise
from pslib_jax.analysis.prediction.incidence import joint_edges
from pslib_jax.analysis.prediction.predictor import thinned
from pslib_jax.analysis.prediction.sweeps.at_risk import AtRisk, mean_hazards
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.canvas import MAX_DRAWS, fine_grid, finish
from pslib_jax.analysis.reporting.figures.incidence import cause_name
from pslib_jax.analysis.reporting.figures.kaplan_meier import (
    completed_exits,
    draw_pair,
    group_frailties,
    groups_after,
    name_estimator,
    read_groups,
    rows_from,
)
from pslib_jax.analysis.reporting.figures.product_limit import (
    nelson_aalen,
    on_separate_clocks,
    product_limit,
)
from pslib_jax.analysis.reporting.wording import Labels, Wording
from pslib_jax.data.files.reading import read_table
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import shape_of
from pslib_jax.model.curves.occupancy import ByState, Graph, advance

PANEL_SIZE, MOST_COLUMNS = (5.2, 4.4), 2


class Origin(NamedTuple):
    """The rows that were spent in one state. States are numbered from 0."""

    state: int
    fits: Mapping[int, FitRecord]  # by destination
    studies: Sequence[Study]  # the same rows as each fit reads them
    groups: Mapping[str, np.ndarray]  # the rows of each pair of curves, by its label


class Panel(NamedTuple):
    state: int
    title: str
    quantity: str


class _Part(NamedTuple):
    """The rows of one group in one state."""

    origin: Origin
    rows: np.ndarray  # positions in the origin's studies
    study: Study  # with any way out as its event
    at_risk: AtRisk  # with a draw for an exit in a span
    frailties: list[np.ndarray]  # for each fit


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
    that change. An interval-censored event is shared out over its censoring interval, as in
    Turnbull's estimate. Where events recur, only each subject's first counts.

    Args:
        data: a table with the columns that the fit used. Default: the data that was fitted.
        by: a column of `data`, or a list of them, to draw a pair of curves for each value. There
            may be at most 10 combinations. Without `data`, name a categorical covariate, a
            coefficient, or a column of the strata or of a random effect's groups.
        level: the probability inside the pointwise credible band.
        time_scale: "linear"; "sqrt", which widens early times; or "auto", which takes "sqrt" where
            the intervals crowd at the start.
        ax: matplotlib axes to draw on, one for each cause. Default: a new figure.
        at_risk: whether to write the numbers at risk under the axis. Default: only in a new figure.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Returns:
        A vector of the axes, one for each cause.

    Examples:
        >>> axes = risks.plot_aalen_johansen(by="arm")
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
    is_first = shape_of(studies[0]).until_first_event
    firsts = {name: rows[is_first[rows]] for name, rows in groups.items()}
    origin = Origin(0, dict(enumerate(fits.values(), 1)), studies, firsts)
    names = (cause_name(say, cause) for cause in fits)
    panels = [Panel(state, name, "cumulative incidence") for state, name in enumerate(names, 1)]
    return draw_pairs([origin], panels, say, level, time_scale, ax, at_risk, start)


def draw_pairs(
    origins: Sequence[Origin],
    panels: Sequence[Panel],
    say: Wording,
    level: float,
    time_scale: str = "linear",
    ax: Any = None,
    at_risk: bool | None = None,
    start: float = 0.0,
    first_state: int | None = None,
) -> np.ndarray:
    """The model's curve and the estimate in each panel, for each group, from the time `start`.

    Both begin in `first_state`, or else in the states of the group's first rows.
    """
    from pslib_jax.analysis.reporting.figures import axes

    scale = axes.choose_time_scale(next(iter(origins[0].fits.values())), time_scale)
    groups, num_states = _parts(origins, start), 1 + max(panel.state for panel in panels)
    at_risk = ax is None if at_risk is None else at_risk
    drawn = axes.many_axes(ax, len(panels), PANEL_SIZE, MOST_COLUMNS)
    counted: dict[int, list[Any]] = {origin.state: [] for origin in origins}
    for name, parts in groups.items():
        shares = _first_shares(parts, num_states, first_state)
        grid, expected = _expected(parts, shares)
        if len(origins) == 1 and shares[0] == 1:
            times, observed = _out_of_one_state(parts[0], num_states, start)
        else:
            times, observed = _aalen_johansen(parts, shares)
        for own, (state, *_) in zip(drawn, panels, strict=True):
            band = summarise(expected[state], level)
            colour = draw_pair(own, grid, band, (times, observed[state]), name, say)
        for part in parts:
            counted[part.origin.state].append((name, part.study, colour))
    studies = [study for origin in origins for study in origin.studies]
    span = max(min(it.entry.min() for it in studies), start), max(it.exit.max() for it in studies)
    for own, (state, title, quantity) in zip(drawn, panels, strict=True):
        name_estimator(own, say("Aalen-Johansen"))
        axes.title(own, title)
        shown = counted.get(state if len(origins) > 1 else origins[0].state, []) if at_risk else []
        finish(own, say, scale, span, quantity, shown, span[0])
    return drawn


def _parts(origins: Sequence[Origin], start: float) -> dict[str, list[_Part]]:
    """By the group's label. The fits are thinned to `MAX_DRAWS`."""
    parts: dict[str, list[_Part]] = {}
    for origin in origins:
        study = all_causes(origin.studies)
        exit = study.exit.copy()
        for fit, own in zip(origin.fits.values(), origin.studies, strict=True):
            exit[own.event] = completed_exits(fit, own)[own.event]
        few = {to: thinned(fit, lambda it: it[:MAX_DRAWS]) for to, fit in origin.fits.items()}
        frailties = list(map(group_frailties, few.values(), origin.studies))
        for name, rows, group in groups_after(start, study, exit, origin.groups):
            at_risk = AtRisk(group, group.entry, exit[rows], group.weights, study.group[rows])
            part = _Part(origin._replace(fits=few), rows, group, at_risk, frailties)
            parts.setdefault(name, []).append(part)
    return parts


def _first_shares(parts: Sequence[_Part], num_states: int, state: int | None) -> np.ndarray:
    if state is not None:
        return np.eye(num_states)[state]
    first, weights = min(part.study.entry.min() for part in parts), np.zeros(num_states)
    for part in parts:
        weights[part.origin.state] = part.study.weights[part.study.entry == first].sum()
    return np.asarray(weights / weights.sum())


def _graph(parts: Sequence[_Part]) -> Graph:
    return tuple((part.origin.state, to) for part in parts for to in part.origin.fits)


def _expected(parts: Sequence[_Part], shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and (states, grid, draws) the occupancies under the mean hazards of those at risk."""
    fits = [fit for part in parts for fit in part.origin.fits.values()]
    edges, end = joint_edges(fits), max(part.at_risk.exit.max() for part in parts)
    grid = fine_grid(np.append(edges[edges < end], end), min(it.study.entry.min() for it in parts))
    values: list[ByState] = [[np.full(len(fits[0].paths), share) for share in shares]]
    if len(grid) > 1:
        rates = [
            mean_hazards(fit, part.at_risk._replace(covariates=study.at(part.rows)), own, grid)
            for part in parts
            for fit, study, own in zip(
                part.origin.fits.values(), part.origin.studies, part.frailties, strict=True
            )
        ]
        for cell, width in enumerate(np.diff(grid)):
            values.append(
                advance(values[-1], [it[cell] * width for it in rates], _graph(parts)).end
            )
    return grid, np.swapaxes(values, 0, 1)


def _out_of_one_state(part: _Part, num_states: int, start: float) -> tuple[np.ndarray, np.ndarray]:
    """Times, and (states, times) the estimate for competing causes."""
    studies = part.origin.studies
    if len({(it.schema.clock, (it.lower < it.exit).any()) for it in studies}) > 1:
        estimate = on_separate_clocks([rows_from(start, it, part.rows) for it in studies])
    else:
        estimate = product_limit(part.study, np.stack([it.event[part.rows] for it in studies]))
    values = np.zeros((num_states, len(estimate.times)))
    values[[part.origin.state, *part.origin.fits]] = [estimate.survival, *estimate.incidences]
    return estimate.times, values


def _aalen_johansen(parts: Sequence[_Part], shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times, and (states, times) the estimate."""
    curves = [
        nelson_aalen(part.study, part.at_risk.exit, study.event[part.rows])
        for part in parts
        for study in part.origin.studies
    ]
    jumps = [own[1:][np.diff(total) > 0] for own, total in curves]
    times = np.unique(np.concatenate([*jumps, [own[-1] for own, _ in curves]]))
    reached = np.array([total[np.searchsorted(own, times, "right") - 1] for own, total in curves])
    origins, destinations = np.transpose(_graph(parts))
    moves = np.eye(len(shares))[destinations] - np.eye(len(shares))[origins]
    values = [shares]
    for steps in np.diff(reached, prepend=0).T:
        values.append(values[-1] + (values[-1][origins] * steps) @ moves)
    return np.append(0, times), np.transpose(values)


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
