"""Who was studied: the counts of the table, in all and by arm, and the weights apart from them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures.incidence import cause_name
from pslib_jax.analysis.reporting.figures.kaplan_meier import subjects_move
from pslib_jax.analysis.reporting.page.arms import Arms
from pslib_jax.analysis.reporting.page.markup import Page
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.counts import count
from pslib_jax.data.study.subjects.shape import shape_of

Studies = Mapping[str, Study]
"""The same rows as each cause's fit reads them, by the heading of that cause's events."""


def add_counts(
    page: Page, say: Wording, fits: Mapping[Any, FitRecord], splits: Sequence[Arms]
) -> None:
    """Each of `splits` shares out all the rows among some arms."""
    studies = {
        "Events" if cause is None else f"Events: {cause_name(say, cause)}": fit._study
        for cause, fit in fits.items()
    }
    study = next(iter(studies.values()))
    weighted, caption = study.schema.weights_col is not None, ""
    if weighted and study.schema.robust:
        caption = " The counts are not weighted."
    elif weighted:
        caption = f" Each row counts as many times as {say(study.schema.weights_col)} says."
    has_spans = study.schema.lower_col is not None
    spans = " An event in a span of time is at risk until the span's end." * has_spans
    page.table(f"The data that were fitted.{caption}{spans}", [], _totals(studies, say))

    masks = {label: _mask(study, rows) for arms in splits for label, rows in arms.items()}
    if masks:
        if any(subjects_move(study, arms) for arms in splits):
            caption += " A subject whose rows differ in a column counts under each of its values."
        cells = {label: dict(_of_arm(studies, say, mask)) for label, mask in masks.items()}
        _add_table(page, f"Subjects and events by group.{caption}", cells)
    if weighted and study.schema.robust:
        masks = {say("all"): np.ones(len(study), bool), **masks}
        _add_table(
            page,
            f"The weights, {say(study.schema.weights_col)}, whose scale does not matter. The "
            "effective size is the squared sum of the subjects' weights over the sum of their "
            "squares.",
            {label: dict(_of_weights(studies, mask)) for label, mask in masks.items()},
        )


def _add_table(page: Page, caption: str, cells: dict[str, dict[str, str]]) -> None:
    head = ["", *next(iter(cells.values()))]
    page.table(caption, head, [(label, *row.values()) for label, row in cells.items()])


def _mask(study: Study, rows: np.ndarray) -> np.ndarray:
    return np.bincount(rows, minlength=len(study)) > 0


def amount(time: float) -> str:
    return f"{time:,.0f}" if time >= 100 else f"{time:.3g}"


def _totals(studies: Studies, say: Wording) -> Iterator[tuple[str, str]]:
    study = next(iter(studies.values()))
    counts, unit = count(study), f" {say.unit}" if say.unit else ""
    unknown = "not known, since no column says whose the rows are"
    yield "Subjects", unknown if counts.subjects is None else f"{counts.subjects:,}"
    if counts.rows != counts.subjects:
        yield "Rows of the table", f"{counts.rows:,}"
    for name, own in studies.items():
        yield name, f"{count(own).events:,}"
    if counts.without_event is not None:
        yield "Subjects with no event", f"{counts.without_event:,}"
    yield "Time at risk", f"{amount(counts.follow_up)}{unit}"
    yield "Time covered", f"{counts.start:.4g} to {counts.end:.4g}{unit}"
    sizes = {
        "Strata": len(study.schema.strata),
        "Groups that share a frailty": len(study.groups),
        "Clusters": len(study.clusters) if study.schema.cluster_col else 0,
    }
    yield from ((name, f"{size:,}") for name, size in sizes.items() if size > 1)


def _of_arm(studies: Studies, say: Wording, mask: np.ndarray) -> Iterator[tuple[str, str]]:
    study = next(iter(studies.values()))
    counts, shape = count(study, mask), shape_of(study)
    if counts.subjects is None:
        yield "Rows", f"{counts.rows:,}"
    else:
        yield "Subjects", f"{counts.subjects:,}"
    for name, own in studies.items():
        yield name, f"{(counts if own is study else count(own, mask)).events:,}"
    if counts.without_event is not None and (shape.is_recurrent or shape.has_spells):
        yield "Subjects with no event", f"{counts.without_event:,}"
    yield f"Time at risk{f' ({say.unit})' if say.unit else ''}", amount(counts.follow_up)


def _of_weights(studies: Studies, mask: np.ndarray) -> Iterator[tuple[str, str]]:
    """A subject whose weight changes has its mean over its rows."""
    study = next(iter(studies.values()))
    subject = shape_of(study).subject

    def of_subjects(rows: np.ndarray | slice) -> np.ndarray:
        sizes = np.bincount(subject[rows])
        return np.bincount(subject[rows], study.weights[rows])[sizes > 0] / sizes[sizes > 0]

    own, everyone = of_subjects(mask), of_subjects(slice(None))
    relative = study.weights[mask] / everyone.mean()
    yield "Weight over the mean", f"{relative.min():.3g} to {relative.max():.3g}"
    yield "Effective size", f"{own.sum() ** 2 / (own @ own):,.0f}"
    yield "Subjects, weighted share", f"{own.sum() / everyone.sum():.0%}"
    for name, each in studies.items():
        events = each.weights * each.event
        yield f"{name}, weighted share", f"{events[mask].sum() / events.sum():.0%}"
