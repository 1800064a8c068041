"""`fit_competing`: one table, and a fit for each cause.

The ways out of one state are competing causes too, so `fit_multistate` calls the rest of this file.
"""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, collected, kept, repeat, warn
from pslib_jax._options import ModelOptions, TableOptions, split_options
from pslib_jax.analysis import fitting
from pslib_jax.analysis.assessment.plug_in import time_to_reach
from pslib_jax.analysis.competing import CompetingRisks
from pslib_jax.analysis.prediction.blocks import split
from pslib_jax.analysis.prediction.predictor import at_mean, log_hazard
from pslib_jax.analysis.prediction.units import row_frailties
from pslib_jax.analysis.reporting.printing import event_name
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.sampling.settings import checked
from pslib_jax.analysis.selection import validation
from pslib_jax.analysis.selection.cause_clocks import on_their_clocks
from pslib_jax.data.columns.labels import check_spellings
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import distinct
from pslib_jax.data.messages import listing, show
from pslib_jax.data.outcomes.clocks.clock import Times
from pslib_jax.data.outcomes.events import EventCoding, read_events
from pslib_jax.data.study.loading import label_columns
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.histories import label_of
from pslib_jax.data.tokens import NUMBER, meaning, plain
from pslib_jax.model.curves.intervals import exposure, to_rates
from pslib_jax.model.follow_up import span_score

MAX_CAUSES = 20
_NO_EVENT = re.compile(r"cens(or(ed|ing)?)?|(still )?alive|no event|event.free|lost.*|ltfu|none")


class Cause(NamedTuple):
    """One cause, ready to fit but for its exits in the spans that other causes end."""

    title: str  # as messages name it
    study: Study  # on its own clock, with its own events
    shared: np.ndarray  # the rows in which it is censored somewhere in another cause's span
    model: ModelOptions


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

    The causes share the formula and the rows. Each has its own effects, frailty and default cut
    points, and a cause that is seen only at visits has its own `resolution`. With rounded times or
    `lower_col`, the time at risk in a censoring interval that another cause ended is estimated from
    a first round of fits, so each cause is fitted twice.

    Args:
        data: a data frame, or the path of a table.
        duration_col: the column of the times at which the rows end.
        event_col: the column of the cause with which each row ends.
        censored: the value, or list of values, that means no event. Every other is a cause. Give
            `[]` if every row has one.
        progress: whether to show a progress bar. Default: on a terminal.
        **options: any other arguments of `fit`, the same for all causes.

    Returns:
        A `CompetingRisks`, whose `fits[cause]` is an ordinary `Fit`.

    Examples:
        >>> risks = ps.fit_competing(causes, "time", "to", censored="none", formula="arm + age")
        >>> list(risks.fits)
        ['dead', 'ill']
    """
    reading, model = read_options("fit_competing", duration_col, event_col, options)
    with kept():
        table = Table(data, [str(event_col), *label_columns(reading)])
        column = table.column(str(event_col), "event_col")
        labels = read_endings(column, censored, "cause")
        recorded = validation.load(table.frame, as_recorded(reading, labels), model)
    events = {label: rows_ending_in(label, recorded, column) for label in labels}
    for label, event in events.items():
        if not recorded.weights[event].any():
            raise DataError(
                f"No usable row ends in cause {show(label)}. Leave out its rows, or add it to "
                "censored."
            )
    clocked = on_their_clocks(recorded, events, reading, table, exact=model.method == "pslib")
    causes = []
    for label, own in zip(labels, seeded(model, len(labels)), strict=True):
        study, shared = clocked[label]
        study = replace(study, schema=replace(study.schema, coding=coding_of(label, recorded)))
        causes.append(Cause(event_name(label), study, shared, own))
    return CompetingRisks(dict(zip(labels, fit_causes(recorded, causes, progress), strict=True)))


def read_options(
    caller: str, duration_col: str, event_col: str, options: dict[str, Any]
) -> tuple[TableOptions, ModelOptions]:
    """The options of `fit`, less those that make no sense for several kinds of event."""
    reading, model = split_options(
        caller, duration_col=duration_col, event_col=event_col, **options
    )
    if reading.event_value is not None or event_col is None:
        raise DataError(
            f"{caller} takes every value of event_col as a kind of event, but those in censored. "
            "Name that column, and leave out event_value."
        )
    if reading.expected_col is not None:
        raise DataError(
            f"{caller} cannot use expected_col, which is the population's rate of death from any "
            "cause. Leave it out, or give it to fit, with death from any cause as the event."
        )
    return reading, checked(model)


def as_recorded(reading: TableOptions, labels: list[Any]) -> TableOptions:
    """The options that read the table's own times, with any of `labels` as the event."""
    return replace(reading, event_value=labels, resolution=0, rounding="auto")


def seeded(model: ModelOptions, count: int) -> list[ModelOptions]:
    """The model of each of several fits, whose draws must be independent."""
    seeds = np.random.SeedSequence(model.seed).generate_state(count) >> 1
    return [replace(model, seed=int(seed)) for seed in seeds]


def fit_causes(recorded: Study, causes: list[Cause], progress: bool | None) -> list[Fit]:
    """The fits of causes that share their rows, whose own times `recorded` has."""
    spans = _own_spans(recorded, [it.study for it in causes])

    def fit_each(exits: list[np.ndarray], report: bool) -> list[Fit]:
        return [_fit(it, exit, progress, report) for it, exit in zip(causes, exits, strict=True)]

    # The first round takes each cause's hazard as constant.
    widths = spans.exit - spans.lower
    at_risk = recorded.weights @ (spans.exit - spans.entry - widths / 2)
    crude = [widths * (recorded.weights @ it.study.event) / at_risk for it in causes]
    exits = [spans.lower + widths * _share(own, sum(crude)) for own in crude]
    if any(cause.shared.any() for cause in causes):
        exits = _shared_spans(spans, fit_each(exits, report=False))
    return fit_each(exits, report=True)


def read_endings(column: pd.Series, censored: Any, noun: str) -> list[Any]:
    """The values of `event_col` that are not `censored`. Messages call each a `noun`."""
    given = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    codes, values = distinct(column)
    present = set(codes[~np.isnan(_flags(column, values))].tolist())
    known = {meaning(values[code]): plain(values[code]) for code in sorted(present, reverse=True)}
    if not known:
        raise DataError(f"Column {show(column.name)} is empty, so it names no {noun}.")
    none = {meaning(value) for value in given}
    numbered = all(isinstance(key, float) for key in known) and none <= {0.0}
    if not (none <= known.keys() or numbered):
        raise DataError(
            f"Column {show(column.name)} never holds {listing(given)}. Name the value that means "
            f"no event with censored=, from {listing(list(known.values()), 12)}, or give "
            "censored=[] if every row has one."
        )
    keys = sorted(known.keys() - none, key=lambda key: (isinstance(key, str), key))
    causes = [label_of(known[key]) for key in keys]
    if not 0 < len(causes) <= MAX_CAUSES:
        raise DataError(
            f"Column {show(column.name)} holds {len(causes)} {noun}s, and there must be 1 to "
            f"{MAX_CAUSES}. Check the column, or merge rare {noun}s."
        )
    check_spellings(column.name, list(known.values()))
    _check_merged(column, [plain(values[code]) for code in sorted(present)], none, noun)
    if not none <= known.keys():
        warn(
            f"Column {show(column.name)} never holds {listing(given)}, the value of censored, so "
            f"nobody is censored and each of {listing(causes, 12)} is fitted as a {noun}. If one "
            "of them means no event, name it with censored= (--censored). If every row has an "
            "event, give censored=[]."
        )
    elif suspects := [it for it in causes if _NO_EVENT.fullmatch(str(it).strip().lower())]:
        warn(
            f"In {show(column.name)}, {listing(suspects)} is fitted as a {noun}, but reads like no "
            f"event. If so, add it to censored= (--censored). If it is a {noun}, rename it."
        )
    return causes


def _check_merged(column: pd.Series, cells: list[Any], censored: set[Any], noun: str) -> None:
    """Warn of codes such as "01" and "1", or "1.1" and "1.10", which count as one cause."""
    codes: dict[Any, set[str]] = {}
    for cell in cells:
        if isinstance(cell, str) and NUMBER.fullmatch(cell) and meaning(cell) not in censored:
            codes.setdefault(meaning(cell), set()).add(cell)
    if merged := [sorted(own) for own in codes.values() if len(own) > 1]:
        warn(
            f"In {show(column.name)}, {listing(merged[0])} count as one {noun}. If they are one, "
            "spell them alike; if not, give them names."
        )


def _flags(column: pd.Series, values: list[Any]) -> np.ndarray:
    """NaN where the cell is missing."""
    return read_events(column, EventCoding((), tuple(map(meaning, values))))


def coding_of(label: Any, study: Study) -> EventCoding:
    """The coding in which the other causes censor."""
    both, own = study.schema.coding, meaning(label)
    assert both is not None
    return EventCoding((own,), tuple(key for key in (*both.events, *both.censored) if key != own))


def rows_ending_in(label: Any, study: Study, column: pd.Series) -> np.ndarray:
    """Which of the study's events are of this kind. `column` is the table's `event_col`."""
    codes, values = distinct(column)
    own = [code for code, value in enumerate(values) if meaning(value) == meaning(label)]
    return np.asarray(study.event & np.isin(codes[study.rows], own))


def _own_spans(recorded: Study, studies: list[Study]) -> Times:
    """The times of each row on the clock of the cause that ends it, or as recorded if none does."""
    spans = Times(recorded.entry.copy(), recorded.lower.copy(), recorded.exit.copy())
    for study in studies:
        for name, times in spans._asdict().items():
            times[study.event] = getattr(study, name)[study.event]
    return spans


def _fit(cause: Cause, exit: np.ndarray, progress: Any, report: bool) -> Fit:
    """The fit of one cause, censored at `exit` in the spans that it shares."""
    study = cause.study
    exit = np.where(cause.shared, np.maximum(exit, study.entry), study.exit)
    study = replace(study, lower=np.where(study.event, study.lower, exit), exit=exit)
    with collected() as notes:
        try:
            fit = fitting.fit_study(study, cause.model, progress)
        except DataError as error:
            raise DataError(f"For {cause.title}: {error}") from None
    if report:
        repeat(notes, f"For {cause.title}: ")
    return fit


def _shared_spans(times: Times, fits: list[Fit]) -> list[np.ndarray]:
    """For each cause, the times at which to censor it in the spans that other causes end."""
    spans = np.flatnonzero(times.lower < times.exit)
    means = [at_mean(fit) for fit in fits]
    frailties = [row_frailties(mean, mean._study) for mean in means]
    exits = [times.exit.copy() for _ in fits]
    for block in split(len(spans), max(len(fit.mean) for fit in fits)):
        rows = spans[block]
        rooms = [exposure(times.lower[rows], times.exit[rows], fit.edges) for fit in fits]
        rates = [
            to_rates(log_hazard(mean, mean._study.at(rows)))[..., 0] * frailty[rows]
            for mean, frailty in zip(means, frailties, strict=True)
        ]
        hazards = [(room * rate).sum(axis=0) for room, rate in zip(rooms, rates, strict=True)]
        for exit, own, room, rate in zip(exits, hazards, rooms, rates, strict=True):
            target = own * _share(own, sum(hazards))
            exit[rows] = times.lower[rows] + time_to_reach(target, room, rate)
    return exits


def _share(own: np.ndarray, total: Any) -> np.ndarray:
    """How much of its own hazard in a span a cause is exposed to, if another cause ends the span.

    A cause's own likelihood places its events in their spans as if nothing competed, which is too
    late. This share makes up for that, and gives the exposure that the joint likelihood expects.
    For small hazards it is a half.
    """
    others = np.maximum(total - own, 1e-6)
    return np.clip((span_score(own) - span_score(own + others)) / others, 1e-3, 0.5)
