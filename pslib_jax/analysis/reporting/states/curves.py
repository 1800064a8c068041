"""The curves of several fits together: for profiles, and averaged over a population."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, collected, repeat, warn
from pslib_jax.analysis.prediction.evaluation import curve_frame, distinct_and_inverse, noting_start
from pslib_jax.analysis.prediction.joint.measures import Rows, rows_of, share_columns, side_by_side
from pslib_jax.analysis.prediction.joint.routes import Route, joint_curves
from pslib_jax.analysis.prediction.queries import Query, once_each, read_draws, read_query
from pslib_jax.analysis.prediction.sweeps.averages import average_each
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.population import given_population
from pslib_jax.analysis.reporting.printing import event_name
from pslib_jax.analysis.reporting.standardized import Averages
from pslib_jax.data.messages import counted, listing
from pslib_jax.data.study.support.values import warn_unseen

MOST_WITH_FRAILTIES = 40_000  # distinct subjects x draws
NO_SUBJECTS = (
    "There is no id_col, so the fit cannot tell its subjects from their rows. Name it with id_col "
    "(--id), or pass a row for each subject as data."
)


class Cohort(NamedTuple):
    """The fitted subjects. No one fit has them all, nor under the formulas of the others."""

    on_entry: pd.DataFrame  # a row for each, with the columns that any of the fits reads
    changing: tuple[str, ...]  # the covariates that some subject's later rows change


class Asked(NamedTuple):
    """The arguments of a prediction that `read_query` takes."""

    conditional_after: Any
    frailty: Any
    num_draws: int | None


def predict(
    route: Route, edges: np.ndarray, X: Any, times: Any, level: float | None, asked: Asked
) -> pd.DataFrame:
    """The frame of a prediction. `edges` are those of all the transitions."""
    fits, measure = route
    queries, labels = zip(*_for_each(fits, lambda fit: read_query(fit, X, *asked)), strict=True)
    if asked.conditional_after is None:
        queries = tuple(
            _starting_at(query, measure.entry(list(fits.values()))) for query in queries
        )
    grid = queries[0].times(times, edges=edges)
    values = joint_curves(queries, measure, grid, level)
    queries[0].warn_beyond(grid, edges)
    queries[0].warn_unfollowed(grid, edges)
    return noting_start(curve_frame(values, grid, labels[0]), queries[0])


def averages(
    route: Route,
    edges: np.ndarray,
    cohort: Cohort | None,
    data: Any,
    settings: list[dict[str, Any]],
    times: Any,
    num_draws: int | None,
) -> Averages:
    """The draws of a curve's mean over `data`, or else over the cohort, under each setting."""
    fits, measure = list(route.fits.values()), route.measure
    draws, since = read_draws(num_draws), measure.entry(fits)
    query = Query.of(fits[0], fits[0]._study.at(slice(1)), since, draws)
    if data is None and cohort is None:
        raise DataError(NO_SUBJECTS)
    table = cohort.on_entry if data is None and cohort is not None else data
    with once_each():
        readers = fits[:1] if share_columns(fits) else fits
        populations = [given_population(fit._study, table, settings[0]) for fit in readers]
    grid = query.times(times, edges=edges)[int(times is None) :]

    def checked(setting: dict[str, Any]) -> Rows:
        rows = side_by_side(fits, [population.under(setting) for population in populations])
        if setting or data is not None:
            own = {fit: rows_of(rows, place) for place, fit in enumerate(fits)}
            _for_each(route.fits, lambda fit: warn_unseen(fit._study, own[fit]))
        Query.of(fits[0], rows_of(rows, 0), since).warn_unfollowed(grid, edges)
        if measure.chain is not None:
            _check_work(fits, rows, query.num_draws)
        return rows

    _, weights, over = populations[0]
    with once_each():
        builders = [partial(checked, setting) for setting in settings]
        values = average_each(fits, measure, builders, weights, grid, draws)
    query.warn_beyond(grid, edges)
    if data is None and cohort is not None:
        over = cohort_text(cohort, fits[0])
        for text in of_held_columns(cohort, settings[0]):
            warn(text)
    return Averages(grid, values, query, over)


def _check_work(fits: Sequence[FitRecord], rows: Rows, num_draws: int) -> None:
    """An average over the frailties of several transitions takes a sweep for each of many nodes."""
    queries = (Query.of(fit, rows_of(rows, place)) for place, fit in enumerate(fits))
    if all(query.frailty is None for query in queries):
        return
    if (count := len(distinct_and_inverse(rows.matrix())[0])) * num_draws > MOST_WITH_FRAILTIES:
        raise DataError(
            f"To average {count:,} distinct subjects over the frailty, or the new groups, of each "
            "transition would take too long. Pass fewer rows as data, or give "
            f"num_draws={max(MOST_WITH_FRAILTIES // count, 1)}. Or fit again with cluster_col or "
            "random(...) in place of frailty."
        )


def against_averages(
    cohort: Cohort | None, fits: Sequence[FitRecord], given: Mapping[str, Any]
) -> list[str]:
    """Why the fitted subjects' standardised occupancy would mislead, or cannot be had."""
    if cohort is None:
        return [NO_SUBJECTS]
    if fits[0]._study.schema.frailty is not None:
        return ["To average over the frailties of several transitions would take too long."]
    return of_held_columns(cohort, given)


def of_held_columns(cohort: Cohort, given: Mapping[str, Any]) -> list[str]:
    """A warning's text, if a covariate that is not `given` changes during follow-up."""
    if not (held := [name for name in cohort.changing if name not in given]):
        return []
    return [
        f"{listing(held, 20)} change{'s' * (len(held) == 1)} during follow-up, but the average "
        "holds each subject at its values on entry. So it is not the occupancy of the cohort. For "
        "that, fit a model of the values on entry alone. To hold them fixed on purpose, set them "
        "with at, or pass one row for each subject as data."
    ]


def cohort_text(cohort: Cohort, fit: FitRecord) -> str:
    """Who they are, to follow "averaged over"."""
    _, weights, _ = given_population(fit._study, cohort.on_entry)
    is_sample = fit._study.schema.robust
    count = len(weights) if is_sample else round(weights.sum())
    weighted = ", weighted" * bool(is_sample and np.ptp(weights))
    return f"the {counted(count, 'fitted subject')}{weighted}, as they were on entry"


def _starting_at(query: Query, time: float) -> Query:
    """A fitted group's frailty is known at all times, which an infinite `enrolled` says."""
    alive = np.full(len(query.rows), time)
    return replace(query, alive=alive, enrolled=np.where(np.isinf(query.enrolled), np.inf, alive))


def _for_each(fits: Mapping[Any, FitRecord], task: Callable[[FitRecord], Any]) -> list[Any]:
    """The task's result for each fit. A warning names its fit, unless all of them give it."""
    results, raised = [], []
    for fit in fits.values():
        with collected() as own:
            results.append(task(fit))
        raised.append(own)
    common = {text: kind for text, kind in raised[0].items() if all(text in it for it in raised)}
    repeat(common)
    for pair, own in zip(fits, raised, strict=True):
        rest = {text: kind for text, kind in own.items() if text not in common}
        repeat(rest, f"For {event_name(pair)}: ")
    return results
