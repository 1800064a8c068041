"""The page's standardised survival, incidence of each cause, or occupancy of each state."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction.bands import summarise
from pslib_jax.analysis.prediction.incidence import joint_edges
from pslib_jax.analysis.prediction.joint.measures import OCCUPANCY, Measure
from pslib_jax.analysis.prediction.joint.routes import route_to
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.reporting.figures.canvas import (
    AVERAGED_POINTS,
    MAX_DRAWS,
    Canvas,
    time_grid,
)
from pslib_jax.analysis.reporting.figures.incidence import cause_name, incidence_name, state_name
from pslib_jax.analysis.reporting.page.draft import Draft, Fits, Result
from pslib_jax.analysis.reporting.population import fitted_population
from pslib_jax.analysis.reporting.standardized import averages, read_settings
from pslib_jax.analysis.reporting.states import curves as of_states
from pslib_jax.analysis.reporting.states.figures import occupancy_name
from pslib_jax.analysis.terms.excess import qualified
from pslib_jax.data.study.subjects.shape import shape_of

MAX_SUBJECTS = 5000  # with more, the curves take only `MAX_DRAWS`


class Curve(NamedTuple):
    """A probability that the page standardises."""

    measure: Measure  # of an occupancy, with a position among all the states
    name: str  # within a sentence
    on_axis: str


def add_curves(draft: Draft) -> None:
    """For each curve a figure, and a table of the same draws at `times`."""
    if reasons := draft.against_averages:
        draft.leave_out("No standardised curve is shown.", reasons)
        return
    fits, over = list(draft.fits.values()), fitted_population(draft.study).over
    if draft.states is not None:
        over = of_states.cohort_text(draft.states._cohort, draft.first)
        over += f", starting in {state_name(draft.say, draft.start)}"
    grid = time_grid(draft.first, None, joint_edges(fits), AVERAGED_POINTS)
    given = ", as if all had the values shown" if draft.at else ""
    given += " throughout" * bool(draft.at.keys() & shape_of(draft.study).changing)
    if draft.are_times_given:  # a time with no data is warned of only when asked for alone
        _averages(draft, fits, _curves(draft)[0], draft.times, num_draws=1)
    start = min(map(first_entry, fits))
    since = f" It is for those at risk at the first entry, {start:.4g}." * (start > 0)
    for curve in _curves(draft):
        both = _averages(draft, fits, curve, np.append(grid, draft.times))
        on_grid, at_times = np.split(both, [len(grid)], axis=1)
        canvas = Canvas(draft.first, draft.say, grid, "linear", None, draft.states is None)
        bands = partial(summarise, on_grid, draft.level)
        draft.page.figure(
            f"The {curve.name}, averaged over {over}{given}, with pointwise {draft.band}.",
            partial(canvas.settings, draft.at, bands, curve.on_axis),
        )
        cells = _percentages(draft, at_times)
        draft.shown.extend(_curve_results(draft, curve, cells))
        points = " A difference is in percentage points." * (len(cells) > 1)
        draft.page.table(
            f"The standardised {curve.name}, in percent ({draft.band}).{since}{points}",
            ["", *map(draft.say.time, draft.times)],
            [(name, *map(_percent_text, row)) for name, row in cells.items()],
        )


def _curves(draft: Draft) -> list[Curve]:
    shape = shape_of(draft.study)
    if draft.states is not None:
        return [
            Curve(
                Measure(OCCUPANCY, place),
                f"occupancy of {state_name(draft.say, state)}",
                occupancy_name(draft.say, state),
            )
            for place, state in enumerate(draft.states.states)
        ]
    if draft.has_causes:
        first = " as the first event" * shape.is_recurrent
        return [
            Curve(
                Measure("cumulative_incidence", place),
                f"cumulative incidence of {cause_name(draft.say, cause)}{first}",
                incidence_name(draft.say, cause),
            )
            for place, cause in enumerate(draft.fits)
        ]
    if shape.is_recurrent or shape.are_successive:
        return [Curve(Measure("survival"), "chance of no event yet", "survival to a first event")]
    name = qualified(draft.study.schema, "survival probability")  # the plot qualifies its own
    return [Curve(Measure("survival"), name, "survival probability")]


def _averages(
    draft: Draft, fits: Fits, curve: Curve, times: np.ndarray, num_draws: int | None = None
) -> np.ndarray:
    """(settings, times, draws)."""
    draws = num_draws or (MAX_DRAWS if len(draft.study.subjects) > MAX_SUBJECTS else None)
    settings = read_settings(draft.study.schema, draft.at)
    if (states := draft.states) is not None:
        by_transition, state = dict(zip(draft.fits, fits, strict=True)), curve.measure.cause
        route = route_to(by_transition, draft.start, states.states[state], OCCUPANCY)
        arguments = states._cohort, None, settings, times, draws
        return of_states.averages(route, joint_edges(fits), *arguments).values
    return averages(fits, curve.measure, None, settings, times, draws).values


def _percentages(draft: Draft, draws: np.ndarray) -> dict[str, np.ndarray]:
    """(times, 3) for each setting, and then for each later one's difference from the first."""
    settings = read_settings(draft.study.schema, draft.at)
    names = [draft.say.setting(setting) or draft.say("all") for setting in settings]
    names += [f"{name} minus {names[0]}" for name in names[1:]]
    cells = 100 * summarise(np.concatenate([draws, draws[1:] - draws[0]]), draft.level)
    return dict(zip(names, cells, strict=True))


def _curve_results(draft: Draft, curve: Curve, cells: dict[str, np.ndarray]) -> list[Result]:
    """The differences, or the one curve if there are none."""
    num_settings = len(read_settings(draft.study.schema, draft.at))
    return [
        draft.result(
            f"Standardised {curve.name} in percent, {name}",
            draft.say.time(time),
            _percent_text(cell),
            cell,
        )
        for name in list(cells)[num_settings:] or cells
        for time, cell in zip(draft.times, cells[name], strict=True)
    ]


def curves_under(draft: Draft, fits: Fits) -> list[Result]:
    """The results that `add_curves` shows, from other fits of the same study."""
    results = []
    for curve in [] if draft.against_averages else _curves(draft):
        cells = _percentages(draft, _averages(draft, fits, curve, draft.times))
        results += _curve_results(draft, curve, cells)
    return results


def _percent_text(cell: np.ndarray) -> str:
    return "{:z.1f} ({:z.1f} to {:z.1f})".format(*cell)
