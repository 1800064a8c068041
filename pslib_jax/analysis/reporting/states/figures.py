"""The figures of a multi-state model: its occupancies, and their check against Aalen-Johansen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction.bands import check_probability
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.prediction.queries import once_each, read_times
from pslib_jax.analysis.reporting.figures.aalen_johansen import Origin, Panel, draw_pairs
from pslib_jax.analysis.reporting.figures.canvas import (
    AVERAGED_POINTS,
    MAX_CURVES,
    MAX_DRAWS,
    fine_grid,
    finish,
)
from pslib_jax.analysis.reporting.figures.incidence import state_name
from pslib_jax.analysis.reporting.figures.kaplan_meier import read_groups
from pslib_jax.analysis.reporting.standardized import read_settings
from pslib_jax.analysis.reporting.wording import Labels, Wording
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import listing
from pslib_jax.data.study.new_rows import read_covariates, read_study
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.histories import NONE, Histories, read_histories
from pslib_jax.data.study.subjects.instants import with_time_at_risk
from pslib_jax.data.tokens import meaning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PROFILE_POINTS = 100


def plot_occupancy(
    states: Any,
    X: Any = None,
    times: Any = None,
    state: Any = None,
    start: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    level: float | None = 0.95,
    time_scale: str = "linear",
    ax: Axes | None = None,
    at_risk: bool | None = None,
    frailty: Any = None,
    labels: Labels = None,
    time_unit: str | None = None,
) -> Axes:
    """Plot the occupancies of all the states stacked, or that of one `state` with bands.

    Args:
        X: the covariates of a few subjects, with a row for each. Default: the average over the
            fitted subjects, as `standardize` gives it.
        times: the times at which to evaluate the curves. Default: a fine grid over the intervals.
        state: draw this state alone, with a curve for each row of `X` or each value in `at`. A
            stack has room for only one of those.
        start: the state in which the subjects start. Default: the attribute `start`.
        at: without `X`, values to give to every subject, as in `{"arm": [0, 1]}`.
        level: the probability inside the pointwise credible bands, or None for no bands.
        time_scale: "linear"; "sqrt", which widens early times; or "auto", which takes "sqrt" where
            the intervals crowd at the start.
        ax: the matplotlib axes to draw on. Default: a new figure.
        at_risk: whether to write under the axis how many were in each state that can be left.
            Default: only in a new figure.
        frailty: with `X`: by default the answer is averaged over any frailties, and over the random
            effects of a new group. A number, such as 1, fixes them.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`. Numbered states are "state 1" and so on.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = states.plot_occupancy(at={"arm": 1})
    """
    from pslib_jax.analysis.reporting.figures import axes

    if (at if X is not None else frailty) is not None:
        raise DataError("Give X, with frailty if you like, or else at, but not both.")
    fits, start = list(states.fits.values()), states._start(start)
    say, since = Wording(fits[0], labels, time_unit), min(map(first_entry, fits))
    scale, schemas = axes.choose_time_scale(fits[0], time_scale), [it._study.schema for it in fits]
    grid = fine_grid(states._edges, since, AVERAGED_POINTS if X is None else PROFILE_POINTS)
    grid = grid if times is None else np.sort(read_times(fits[0], times, "times"))
    if X is None:
        names = [say.setting(it) for it in read_settings(schemas[0], at, *schemas[1:])]
    else:
        names = [say(it) for it in read_covariates(schemas[0], X)[1]]
    if state is None and len(names) != 1:
        raise DataError("A stack shows one profile, or one value of at. For several, name a state.")
    if len(names) > MAX_CURVES:
        raise DataError(f"That would be {len(names)} curves; choose at most {MAX_CURVES}.")

    def curves_of(state: Any) -> np.ndarray:
        """(curves, times, 1 or 3)."""
        if X is not None:
            frame = states.predict_occupancy(X, grid, state, start, level, frailty=frailty)
            return np.asarray(frame).reshape(len(grid), -1, len(names)).transpose(2, 0, 1)
        table = partial(states.standardize, None, at, grid, state=state, start=start)
        frame = table(num_draws=MAX_DRAWS, **({} if level is None else {"level": level}))
        return np.asarray(frame).reshape(len(names), len(grid), -1)[..., : 3 if level else 1]

    with once_each():
        curves = [curves_of(it) for it in (states.states if state is None else [state])]
    at_risk = ax is None if at_risk is None else at_risk
    ax = axes.one_axes(ax)
    colours: dict[Any, Any] = dict.fromkeys(states.states, "black")
    if state is None:  # those that nobody leaves lie at the bottom, like cumulative incidences
        order, layers = states.states[::-1], [it[0, :, 0] for it in curves[::-1]]
        areas = ax.stackplot(grid, layers, alpha=0.8, edgecolor="white", linewidth=0.5)
        colours = {
            it: np.array(area.get_facecolor())[0, :3] for it, area in zip(order, areas, strict=True)
        }
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "reverse": True}
        axes.legend(ax, list(areas), [state_name(say, it) for it in order], **beside)
        ax.set_ylim(0, 1)
        quantity = "probability of each state"
    else:
        lines = [axes.curve(ax, grid, values) for values in curves[0]]
        if any(names):
            axes.legend(ax, lines, names)
        quantity = occupancy_name(say, states._state(state, "state"))
    in_state = {was: fit._study for (was, _), fit in states.fits.items() if at_risk}
    groups = [(state_name(say, was), study, colours[was]) for was, study in in_state.items()]
    finish(ax, say, scale, (grid.min(initial=since), grid.max()), quantity, groups, since)
    return ax


def occupancy_name(say: Wording, state: Any) -> str:
    return f"{say('occupancy')}: {state_name(say, state)}"


def plot_aalen_johansen(
    states: Any,
    data: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    start: Any = None,
    since: Any = None,
    level: float = 0.95,
    time_scale: str = "linear",
    ax: Any = None,
    at_risk: bool | None = None,
    labels: Labels = None,
    time_unit: str | None = None,
) -> np.ndarray:
    """Check the fits: plot each state's Aalen-Johansen estimate over the occupancy they expect.

    The model's curves come from each transition's mean hazard among those at risk of it, as in
    `Fit.plot_kaplan_meier`, so the two are comparable under delayed entry, weights and covariates
    that change. Where the times were rounded, the model places each transition among the times that
    round to its own.

    Args:
        data: a table with the columns that the fit used. Default: the data that was fitted.
        by: a column of `data`, or a list of them, to draw a pair of curves for each value. There
            may be at most 10 combinations. Without `data`, name a categorical covariate, a
            coefficient, or a column of the strata or of a random effect's groups.
        start: the state in which both curves start. Default: the states of those at risk then.
        since: the time at which they start. Default: the first entry. Under delayed entry, choose
            one by which enough have entered for a steady estimate.
        level: the probability inside the pointwise credible band.
        time_scale: "linear"; "sqrt", which widens early times; or "auto", which takes "sqrt" where
            the intervals crowd at the start.
        ax: matplotlib axes to draw on, one for each state. Default: a new figure.
        at_risk: whether to write the numbers at risk under the axis. Default: only in a new figure.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Returns:
        A vector of the axes, one for each of `states`.

    Examples:
        >>> axes = states.plot_aalen_johansen(by="arm")
    """
    check_probability(level, "level")
    first = next(iter(states.fits.values()))
    say = Wording(first, labels, time_unit)
    begin = 0.0 if since is None else float(read_times(first, since, "since")[0])
    with once_each():
        origins = read_origins(states, data, by, say)
    if begin >= max(study.exit.max() for it in origins for study in it.studies):
        raise DataError(f"Nobody is followed after since={begin:g}. Choose an earlier time.")
    place = None if start is None else states.states.index(states._start(start))
    return draw_pairs(
        origins, panels_of(states, say), say, level, time_scale, ax, at_risk, begin, place
    )


def panels_of(states: Any, say: Wording) -> list[Panel]:
    return [Panel(at, state_name(say, it), "occupancy") for at, it in enumerate(states.states)]


def read_origins(states: Any, data: Any, by: Any, say: Wording) -> list[Origin]:
    """The rows in each state that can be left: the fitted ones, or those of a table."""
    schema, place = next(iter(states.fits.values()))._study.schema, states.states.index
    if data is not None:
        named = [schema.event_col, states._columns.state_col, *schema.label_columns()]
        table = Table(data, [name for name in named if name is not None])
        histories = read_histories(table, schema, states._columns)
        keys = np.array([meaning(it) for it in histories.states], object)
        known = {tuple(map(meaning, pair)) for pair in states.fits}
        pairs = histories.transitions(histories.usable)
        if new := [it for it in pairs if tuple(map(meaning, it)) not in known]:
            raise DataError(f"The model lacks {listing(new)} among its transitions. Fit it again.")
    origins = []
    for origin in dict.fromkeys(was for was, _ in states.fits):
        fits = {place(to): fit for (was, to), fit in states.fits.items() if was == origin}
        frame, studies = None, [fit._study for fit in fits.values()]
        if data is not None:
            rows = histories.usable[keys[histories.origin[histories.usable]] == meaning(origin)]
            if not len(rows):
                continue
            frame = table.frame.iloc[rows]
            studies = [_study_of(study.schema, frame, rows, histories) for study in studies]
        # With a formula for each transition, the fit that has most columns may tell the groups.
        fit, study = max(zip(fits.values(), studies, strict=True), key=lambda it: len(it[0].names))
        groups = read_groups(fit, study, frame, by, say)
        origins.append(Origin(place(origin), fits, studies, groups))
    return origins


def _study_of(schema: Schema, frame: Any, rows: np.ndarray, histories: Histories) -> Study:
    """One transition's study of `frame`, which holds these `rows` of the table of `histories`."""
    study = read_study(schema, frame, keeps_instants=True)
    in_table = replace(study, rows=rows[study.rows])
    leaves = histories.destination[in_table.rows] != NONE
    return replace(with_time_at_risk(in_table, histories, leaves), rows=study.rows)
