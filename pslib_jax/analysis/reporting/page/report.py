"""`report`: a study's results on one self-contained page."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pslib_jax._errors import DataError, collected, repeat
from pslib_jax.analysis.prediction.bands import check_probability
from pslib_jax.analysis.prediction.blocks import with_progress
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.prediction.queries import read_times
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.groupings import grouping_of
from pslib_jax.analysis.reporting.figures.incidence import cause_name
from pslib_jax.analysis.reporting.page.arms import Arms, arms_of, first_comparison, usual_groupings
from pslib_jax.analysis.reporting.page.counts import add_counts
from pslib_jax.analysis.reporting.page.curves import add_curves
from pslib_jax.analysis.reporting.page.details import add_details
from pslib_jax.analysis.reporting.page.draft import Draft
from pslib_jax.analysis.reporting.page.event_counts import add_event_counts, has_event_counts
from pslib_jax.analysis.reporting.page.fit_checks import add_checks
from pslib_jax.analysis.reporting.page.markup import Page
from pslib_jax.analysis.reporting.page.methods import methods
from pslib_jax.analysis.reporting.page.over_time import add_over_time
from pslib_jax.analysis.reporting.page.ratios import add_ratios
from pslib_jax.analysis.reporting.page.sensitivity import add_sensitivity
from pslib_jax.analysis.reporting.printing import all_warnings
from pslib_jax.analysis.reporting.standardized import read_settings
from pslib_jax.analysis.reporting.states import page as of_states
from pslib_jax.analysis.reporting.wording import Labels, Wording
from pslib_jax.analysis.terms.excess import qualified
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import shape_of

MAX_COUNTED_COLUMNS = 8


def report(
    fit: Any,
    path: str | os.PathLike[str],
    *,
    at: Mapping[str, Any] | None = None,
    times: Any = None,
    level: float = 0.95,
    title: str = "Survival analysis",
    labels: Labels = None,
    time_unit: str | None = None,
) -> None:
    """Write one HTML page, which needs no other file and runs no script.

    It holds every warning and note, the subjects and events by arm, the hazard ratios, standardised
    curves, the effects over time, checks of fit, and the model and priors in sentences for a
    methods section. It fits the model twice more, to show how far the main results move under a
    narrower and a wider prior. For competing risks, cumulative incidence takes the place of
    survival, and for a multi-state model each state's occupancy does. A figure that would mislead
    for the study is left out, and the page says why.

    Args:
        path: the file to write.
        at: the values to compare, as in `{"arm": [0, 1]}`. Its columns also make the arms that are
            counted and checked. Default: the values of the first covariate, or column of the
            strata, that has two values or at most five levels. `{}` compares nothing.
        times: for the table of the curves, and for calibration. Default: up to three round times.
        level: the probability inside the intervals.
        title: the page's heading.
        labels: replacements for the names of columns and levels, or for any whole text of the
            figure, as in `{"arm": "Treatment"}`.
        time_unit: the name of the unit of time, such as "years", where the times are plain numbers.

    Examples:
        >>> fit.report("report.html", at={"arm": [0, 1]}, time_unit="years")
    """
    check_probability(level, "level")
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise DataError(f"Cannot write {target}. Give a file's name, in a folder that exists.")
    fits: dict[Any, FitRecord] = {None: fit} if isinstance(fit, FitRecord) else fit.fits
    states = fit if hasattr(fit, "states") else None
    first, page = next(iter(fits.values())), Page()
    say = Wording(first, labels, time_unit)
    with collected() as raised:
        at, splits, arms = _comparison(first._study, at, say)
        grid = _round_times(first, arms) if times is None else read_times(first, times, "times")
        draft = Draft(page, say, fits, level, at, grid, times is not None, arms, states)
        parts = list(_parts(draft, splits))
        for heading, add in with_progress(parts, len(parts), "reporting"):
            page.heading(qualified(say.schema, heading))
            add(draft)
    page.warnings(dict.fromkeys([*_by_cause(fits, say, all_warnings), *raised]), place=0)
    target.write_text(page.html(title), encoding="utf-8", errors="backslashreplace")
    repeat(raised)


class _Comparison(NamedTuple):
    at: Mapping[str, Any]  # the values under which the curves are standardised
    splits: list[Arms]  # the ways in which the subjects are counted
    arms: Arms  # the groups in which the fit is checked


def _comparison(study: Study, at: Mapping[str, Any] | None, say: Wording) -> _Comparison:
    """Unless `at` says which columns make the arms, every column that could is counted."""
    is_given = at is not None
    at = first_comparison(study) if at is None else at
    settings = read_settings(study.schema, at)
    named = (grouping_of(study, name, {it[name] for it in settings}) for name in settings[0])
    arms = arms_of([it for it in named if it and len(it.levels) > 1], say)
    if is_given and arms:
        return _Comparison(at, [arms], arms)
    usual = islice(usual_groupings(study), MAX_COUNTED_COLUMNS)
    return _Comparison(at, [arms_of([it], say) for it in usual], arms)


def _parts(draft: Draft, splits: list[Arms]) -> Iterator[tuple[str, Callable[[Draft], None]]]:
    """The headings of the page, each with what writes its part."""
    yield "The study", partial(_add_study, splits)
    is_multistate = draft.states is not None
    if any(len(fit.names) > 1 for fit in draft.fits.values()):
        is_of_cause = not is_multistate and (draft.has_causes or shape_of(draft.study).is_one_cause)
        heading = "Cause-specific hazard ratios" if is_of_cause else "Hazard ratios"
        yield heading, _add_ratios
    if has_event_counts(draft):
        yield "Mean number of events", add_event_counts
    curves = "Cumulative incidence" if draft.has_causes else "Survival"
    yield "Occupancy" if is_multistate else curves, add_curves
    yield "Effects over time", partial(_add_for_each, add_over_time)
    yield "Checks of fit", of_states.add_check if is_multistate else add_checks
    yield "Sensitivity to the prior", add_sensitivity
    yield "Methods", of_states.add_methods if is_multistate else _add_methods
    yield "Details", partial(_add_for_each, add_details)


def _add_for_each(add: Callable[[Draft], None], draft: Draft) -> None:
    for own in draft.one_by_one():
        add(own)


def _add_ratios(draft: Draft) -> None:
    for own in draft.one_by_one():
        if len(own.first.names) > 1:
            add_ratios(own)


def _add_study(splits: list[Arms], draft: Draft) -> None:
    if draft.states is None:
        add_counts(draft.page, draft.say, draft.fits, splits)
    else:
        of_states.add_transitions(draft)
    for note in _by_cause(draft.fits, draft.say, lambda it: it.diagnostics.notes):
        draft.page.paragraph(f"Note. {note}")


def _add_methods(draft: Draft) -> None:
    has_curves = not draft.against_averages
    for paragraph in methods(list(draft.fits.values()), draft.say, draft.level, has_curves):
        draft.page.paragraph(paragraph)


def _by_cause(
    fits: Mapping[Any, FitRecord], say: Wording, texts: Callable[[FitRecord], tuple[str, ...]]
) -> list[str]:
    """Each text once, naming its cause unless all have it."""
    named = (
        text
        if all(text in texts(other) for other in fits.values())
        else f"For {cause_name(say, cause)}: {text}"
        for cause, fit in fits.items()
        for text in texts(fit)
    )
    return list(dict.fromkeys(named))


def _round_times(fit: FitRecord, arms: Arms) -> np.ndarray:
    """Up to three, between the first events and the time when nine in ten subjects have left.

    Where they can, they lie within the follow-up of every arm.
    """
    from matplotlib.ticker import MaxNLocator

    study, start = fit._study, first_entry(fit)
    exits = study.exit[shape_of(study).ends]
    exits = exits[exits > start] if (exits > start).any() else fit.edges[-1:]
    low, high = np.quantile(exits, [0.05, 0.9], method="higher")
    shortest = min((study.exit[rows].max() for rows in arms.values()), default=high)
    high = min(high, shortest) if shortest > low else high
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(start, high))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    if not len(ticks):
        return np.array([high])
    return np.unique(ticks[np.linspace(0, len(ticks) - 1, 3).astype(int)]).round(12)
