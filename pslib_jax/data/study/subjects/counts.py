"""The counts that a user is shown. They are those of the table, whatever rows the fit works on."""

from typing import NamedTuple

import numpy as np

from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import copies_of, shape_of


class Counts(NamedTuple):
    """A frequency weight counts its row that many times. Sampling weights are left out."""

    subjects: int | None  # None if the rows are periods and nothing says whose
    rows: int  # as they stand in the table, each once
    events: int
    without_event: int | None  # the subjects that have none, of any cause
    follow_up: float  # the total time at risk
    start: float
    end: float


def count(study: Study, among: np.ndarray | None = None) -> Counts:
    """The counts of a study, or of the rows in a mask and the subjects that have any of them."""
    shape, rows = shape_of(study), slice(None) if among is None else among
    entry, exit = (times[rows] for times in study.recorded)
    copies, subject = copies_of(study)[rows], shape.subject[rows]
    of_subject = np.zeros(len(study))
    np.maximum.at(of_subject, subject, copies)
    has_event = np.bincount(subject, study.any_event[rows], len(study)) > 0
    return Counts(
        subjects=None if shape.is_unlinked else round(of_subject.sum()),
        rows=len(copies),
        events=round(float(copies @ study.event[rows])),
        without_event=None if shape.is_unlinked else round(of_subject[~has_event].sum()),
        follow_up=float(copies @ (exit - entry)),
        start=float(entry.min(initial=np.inf)),
        end=float(exit.max(initial=0)),
    )
