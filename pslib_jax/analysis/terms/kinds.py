"""The list of the kinds of term, and how the terms of a model are laid side by side."""

from collections.abc import Iterator, Sequence

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.effects import Effects
from pslib_jax.analysis.terms.frailty import Frailty
from pslib_jax.analysis.terms.offset import Offset
from pslib_jax.analysis.terms.smooths import Smooths
from pslib_jax.analysis.terms.strata import Strata
from pslib_jax.analysis.terms.term import ByKind, Term
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.model.predictor import Coefficients, Columns

# In the order of their columns in a path, so kinds with constant columns precede indexed ones.
KINDS: tuple[type[Term], ...] = (Effects, Smooths, Offset, Strata, Frailty)


def terms_of(study: Study, varying: np.ndarray | None = None) -> tuple[Term, ...]:
    """The terms that a study has. Without `varying`, every effect has a value for each interval,
    as it does in `Fit.paths`."""
    if varying is None:
        varying = np.ones(len(study.schema.names), bool)
    terms = (kind(study, varying) for kind in KINDS)
    return tuple(term for term in terms if term.is_present)


def places(terms: Sequence[Term]) -> Iterator[tuple[Term, slice]]:
    """Each term, with its columns of the path."""
    start = 0
    for term in terms:
        yield term, slice(start, start + term.width)
        start += term.width


def columns_of(terms: Sequence[Term], rows: Covariates) -> Columns:
    """The covariates of some rows, by kind."""
    parts, num_indexed = [], 0
    for term in terms:
        part = term.columns(rows)
        if part.indexed is not None:
            part = part._replace(indexed=part.indexed + num_indexed)
            num_indexed += term.width
        parts.append(part)
    return Columns(*_side_by_side(parts, Columns.from_design(rows.design[:, :0])))


def coefficients_of(terms: Sequence[Term], fit: FitRecord) -> Coefficients:
    """The draws that go with `columns_of`, each kind in one piece of memory."""
    num_draws, num_intervals, _ = fit.paths.shape
    by_interval = np.empty((num_intervals, 0, num_draws))
    none = Coefficients(by_interval, by_interval[0], by_interval)
    parts = [term.coefficients(fit) for term in terms]
    return Coefficients(*map(np.ascontiguousarray, _side_by_side(parts, none)))


def _side_by_side(parts: Sequence[ByKind], none: Columns | Coefficients) -> Iterator[np.ndarray]:
    """For each kind of column, the terms' shares as one array. A single share is not copied."""
    for empty, shares in zip(none, zip(*parts, strict=True), strict=True):
        present = [share for share in shares if share is not None] or [empty]
        yield present[0] if len(present) == 1 else np.concatenate(present, axis=-2)
