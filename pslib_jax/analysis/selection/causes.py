"""`fit_competing`: one table, one clock, and a fit for each cause."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, collected, kept, repeat
from pslib_jax._options import ModelOptions, split_options
from pslib_jax.analysis import fitting
from pslib_jax.analysis.assessment.plug_in import time_to_reach
from pslib_jax.analysis.competing import CompetingRisks
from pslib_jax.analysis.prediction.blocks import split
from pslib_jax.analysis.prediction.predictor import at_mean, log_hazard
from pslib_jax.analysis.prediction.units import row_frailties
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.sampling.settings import checked
from pslib_jax.analysis.selection import validation
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import distinct
from pslib_jax.data.messages import listing, show
from pslib_jax.data.outcomes.events import EventCoding, read_events
from pslib_jax.data.study.study import Study
from pslib_jax.data.tokens import meaning, plain
from pslib_jax.model.curves.intervals import exposure, to_rates
from pslib_jax.model.follow_up import span_score

MAX_CAUSES = 20


def fit_competing(
    data: Any,
    duration_col: str,
    event_col: str,
    censored: Any = 0,
    *,
    progress: bool | None = None,
    **options: Any,
) -> CompetingRisks:
    """Fit a hazard for each of several causes, of which only the first is seen.

    The causes share the formula, the rows and the clock. Each has its own effects, frailty and
    default cut points. With coarse times or `lower_col`, the time at risk in a span that another
    cause ended is estimated from a first round of fits, so each cause is fitted twice.

    Args:
        data, duration_col: as for `fit`.
        event_col: the cause with which each row ends.
        censored: the value, or list of values, that means no event. Every other is a cause.
        progress: as for `fit`.
        **options: any other arguments of `fit`, the same for all causes.
    """
    reading, model = split_options(
        "fit_competing", duration_col=duration_col, event_col=event_col, **options
    )
    if reading.event_value is not None or event_col is None:
        raise DataError(
            "fit_competing takes every value of event_col as a cause, but those in censored. Name "
            "that column, and leave out event_value."
        )
    model = checked(model)
    with kept():
        table = Table(data)
        column = table.column(str(event_col), "event_col")
        causes = _causes(column, censored)
        study = validation.load(table.frame, replace(reading, event_value=causes), model)
    seeds = np.random.SeedSequence(model.seed).generate_state(len(causes)) >> 1
    models = [replace(model, seed=int(seed)) for seed in seeds]
    studies = [_of_cause(study, column, cause) for cause in causes]

    def fit_each(exits: list[np.ndarray], report: bool) -> dict[Any, Fit]:
        parts = zip(causes, studies, exits, models, strict=True)
        return {it[0]: _fit(*it, progress, report) for it in parts}

    # The first round takes each cause's hazard as constant.
    widths = study.exit - study.lower
    at_risk = study.weights @ (study.exit - study.entry - widths / 2)
    crude = [widths * (study.weights @ it.event) / at_risk for it in studies]
    exits = [study.lower + widths * _share(own, sum(crude)) for own in crude]
    if len(causes) > 1 and (study.lower < study.exit).any():
        exits = _shared_spans(study, list(fit_each(exits, report=False).values()))
    return CompetingRisks(fit_each(exits, report=True))


def _causes(column: pd.Series, censored: Any) -> list[Any]:
    given = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    codes, values = distinct(column)
    present = set(codes[~np.isnan(_flags(column, values))].tolist())
    known = {meaning(values[code]): plain(values[code]) for code in sorted(present, reverse=True)}
    none = {meaning(value) for value in given}
    numbered = all(isinstance(key, float) for key in known) and none <= {0.0}
    if not (none <= known.keys() or numbered):
        raise DataError(
            f"Column {show(column.name)} never holds {listing(given)}. Name the value that means "
            f"no event with censored=, from {listing(list(known.values()), 12)}, or give "
            "censored=[] if every row has one."
        )
    causes = [
        int(key) if isinstance(key, float) and key.is_integer() else known[key]
        for key in sorted(known.keys() - none, key=lambda key: (isinstance(key, str), key))
    ]
    if not 0 < len(causes) <= MAX_CAUSES:
        raise DataError(
            f"Column {show(column.name)} holds {len(causes)} causes, and there must be 1 to "
            f"{MAX_CAUSES}. Check the column, or merge rare causes."
        )
    return causes


def _flags(column: pd.Series, values: list[Any]) -> np.ndarray:
    """NaN where the cell is missing."""
    return read_events(column, EventCoding((), tuple(map(meaning, values))))


def _of_cause(study: Study, column: pd.Series, cause: Any) -> Study:
    """The study in which the other causes censor."""
    both, own = study.schema.coding, meaning(cause)
    assert both is not None
    coding = EventCoding((own,), tuple(key for key in (*both.events, *both.censored) if key != own))
    event = study.event & (read_events(column, coding)[study.rows] == 1)
    if not study.weights[event].any():
        raise DataError(
            f"No usable row ends in cause {show(cause)}. Leave out its rows, or add it to censored."
        )
    return replace(study, event=event, schema=replace(study.schema, coding=coding))


def _fit(
    cause: Any, study: Study, exit: np.ndarray, model: ModelOptions, progress: Any, report: bool
) -> Fit:
    """The fit of one cause, with the rows that it does not end censored at `exit`."""
    lower, exit = (np.where(study.event, own, exit) for own in (study.lower, study.exit))
    with collected() as notes:
        fit = fitting.fit_study(replace(study, lower=lower, exit=exit), model, progress)
    if report:
        repeat(notes, f"For cause {show(cause)}: ")
    return fit


def _shared_spans(study: Study, fits: list[Fit]) -> list[np.ndarray]:
    """For each cause, the times at which to censor it in the spans that other causes end."""
    spans = np.flatnonzero(study.lower < study.exit)
    means = [at_mean(fit) for fit in fits]
    frailties = [row_frailties(mean, mean._study) for mean in means]
    exits = [study.exit.copy() for _ in fits]
    for block in split(len(spans), max(len(fit.mean) for fit in fits)):
        rows = spans[block]
        rooms = [exposure(study.lower[rows], study.exit[rows], fit.edges) for fit in fits]
        rates = [
            to_rates(log_hazard(mean, study.at(rows)))[..., 0] * frailty[rows]
            for mean, frailty in zip(means, frailties, strict=True)
        ]
        hazards = [(room * rate).sum(axis=0) for room, rate in zip(rooms, rates, strict=True)]
        for exit, own, room, rate in zip(exits, hazards, rooms, rates, strict=True):
            target = own * _share(own, sum(hazards))
            exit[rows] = study.lower[rows] + time_to_reach(target, room, rate)
    return exits


def _share(own: np.ndarray, total: Any) -> np.ndarray:
    """How much of its own hazard in a span a cause is exposed to, if another cause ends the span.

    A cause's own likelihood places its events in their spans as if nothing competed, which is too
    late. This share makes up for that, and gives the exposure that the joint likelihood expects.
    For small hazards it is a half.
    """
    others = np.maximum(total - own, 1e-6)
    return np.clip((span_score(own) - span_score(own + others)) / others, 1e-3, 0.5)
