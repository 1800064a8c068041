"""`report`: a study's results on one self-contained page."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pslib_jax._errors import DataError, warn
from pslib_jax.analysis.prediction.bands import check_probability
from pslib_jax.analysis.prediction.blocks import with_progress
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.prediction.queries import read_times
from pslib_jax.analysis.prediction.sweeps.curves import Measure
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.incidence import (
    cause_name,
    incidence_name,
    plot_cumulative_incidence,
)
from pslib_jax.analysis.reporting.page.markup import Page
from pslib_jax.analysis.reporting.page.methods import methods
from pslib_jax.analysis.reporting.page.sections import Sections
from pslib_jax.analysis.reporting.population import fitted_population
from pslib_jax.analysis.reporting.standardized import read_settings
from pslib_jax.analysis.reporting.wording import Labels, Wording

MAX_LEVELS = 5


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

    It holds the study's counts, the warnings and notes, the hazard ratios, standardised curves, the
    effects over time, checks of fit, and the model and priors in sentences for a methods section.
    For competing risks, cumulative incidence takes the place of survival and of its checks.

    Args:
        path: the file to write.
        at: the values to compare, as for `standardize`. Default: those of the first covariate that
            has two values, or at most five levels. `{}` compares nothing.
        times: for the table of the curves, and for calibration. Default: up to three round times.
        level: the probability inside the credible intervals.
        title: the page's heading.
        labels, time_unit: as for `Fit.plot`.
    """
    check_probability(level, "level")
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise DataError(f"Cannot write {target}. Give a file's name, in a folder that exists.")
    fits: dict[Any, FitRecord] = {None: fit} if isinstance(fit, FitRecord) else fit.fits
    first = next(iter(fits.values()))
    at = _first_comparison(first) if at is None else at
    read_settings(first._study.schema, at)
    grid = _round_times(first) if times is None else read_times(first, times, "times")
    page, say = Page(), Wording(first, labels, time_unit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        parts = list(_parts(Sections(page, say, level, at, grid), fit, fits))
        for heading, fill in with_progress(parts, len(parts), "reporting"):
            page.heading(heading)
            fill()
    raised = {str(it.message): it.category for it in caught}
    own = [text for text, kind in raised.items() if kind.__module__.startswith("pslib_jax")]
    page.warnings([*_by_cause(fits, say, lambda it: it.diagnostics.warnings), *own], place=0)
    target.write_text(page.html(title), encoding="utf-8", errors="backslashreplace")
    for text, kind in raised.items():
        warn(text, kind)


def _parts(
    add: Sections, result: Any, fits: dict[Any, FitRecord]
) -> Iterator[tuple[str, Callable[[], None]]]:
    """The headings of the page, each with what writes its part."""
    page, first, is_single = add.page, next(iter(fits.values())), None in fits

    def for_each_cause(section: Callable[[FitRecord], None]) -> None:
        for cause, fit in fits.items():
            if cause is not None:
                page.heading(cause_name(add.say, cause), 3)
            section(fit)

    def study() -> None:
        add.counts(fits)
        for note in _by_cause(fits, add.say, lambda it: it.diagnostics.notes):
            page.paragraph(f"Note. {note}")

    def survival() -> None:
        add.standardized(
            [first], Measure("survival"), "survival", "Survival", "survival probability"
        )

    def incidences() -> None:
        draw = partial(plot_cumulative_incidence, result, **add.style)
        page.figure("The incidence of each cause, averaged over the subjects and stacked.", draw)
        for place, cause in enumerate(fits):
            what = f"cumulative incidence of {cause_name(add.say, cause)}"
            measure, axis = Measure("cumulative_incidence", place), incidence_name(add.say, cause)
            add.standardized(list(fits.values()), measure, what, f"The {what},", axis)

    def in_sentences() -> None:
        for paragraph in methods(list(fits.values()), add.say, add.level):
            page.paragraph(paragraph)

    yield "The study", study
    if len(first.names) > 1:
        heading = "Hazard ratios" if is_single else "Cause-specific hazard ratios"
        yield heading, partial(for_each_cause, add.ratios)
    yield ("Survival", survival) if is_single else ("Cumulative incidence", incidences)
    yield "Effects over time", partial(for_each_cause, add.over_time)
    if is_single:
        yield "Checks of fit", partial(add.checks, first)
    yield "Methods", in_sentences
    yield "Details", partial(for_each_cause, add.details)


def _by_cause(
    fits: dict[Any, FitRecord], say: Wording, texts: Callable[[FitRecord], tuple[str, ...]]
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


def _first_comparison(fit: FitRecord) -> dict[str, list[Any]]:
    study, recipe = fit._study, fit._study.schema.recipe
    for place, factor in enumerate(recipe.factors):
        if len(factor.inputs) != 1:
            continue
        ((name, levels),) = factor.inputs
        if levels is None and factor.code == "x0" and ((place, 0),) in recipe.columns:
            column = study.design[:, recipe.columns.index(((place, 0),))]
            ends = float(column.min()), float(column.max())
            levels = ends if np.isin(column, ends).all() else None
        elif levels is None and factor.code.startswith("C(x0"):
            levels = factor.levels
        if levels and 1 < len(set(levels)) <= MAX_LEVELS:
            try:
                fitted_population(study).under({name: levels[0]})
            except DataError:  # a term needs a column that the fit does not keep
                continue
            return {name: list(levels)}
    return {}


def _round_times(fit: FitRecord) -> np.ndarray:
    """Up to three, between the first events and the time by which nine in ten rows have ended."""
    from matplotlib.ticker import MaxNLocator

    study, start = fit._study, first_entry(fit)
    exits = study.exit[(study.weights > 0) & (study.exit > start)]
    low, high = np.quantile(exits, [0.05, 0.9], method="higher")
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(start, high))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    if not len(ticks):
        return np.array([high])
    return np.unique(ticks[np.linspace(0, len(ticks) - 1, 3).astype(int)]).round(12)
