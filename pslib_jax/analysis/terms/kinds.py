"""The list of the kinds of term, and how the terms of a model are laid side by side."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.between import Between
from pslib_jax.analysis.terms.effects import Effects
from pslib_jax.analysis.terms.excess import PopulationRate
from pslib_jax.analysis.terms.frailty import Frailty
from pslib_jax.analysis.terms.offset import Offset
from pslib_jax.analysis.terms.random_effects import RandomEffects
from pslib_jax.analysis.terms.smooths import Smooths
from pslib_jax.analysis.terms.strata import Strata
from pslib_jax.analysis.terms.term import ByKind, Term
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.model.predictor import Coefficients, Columns

# In the order of their columns in a path, so kinds with constant columns precede indexed ones.
KINDS: tuple[type[Term], ...] = (
    Effects,
    Smooths,
    Offset,
    Between,
    Strata,
    RandomEffects,
    Frailty,
    PopulationRate,
)
_ONLY_SAMPLED = (Between,)  # their draws are recorded as part of another term's


class GroupDraws(NamedTuple):
    """Of the G coefficients that the sampler holds by group."""

    draws: np.ndarray  # (K, R, G)
    profiles: np.ndarray  # (J, R)


def terms_of(study: Study) -> tuple[Term, ...]:
    """The terms of a study's record, in which every effect has a value for each interval."""
    varying = np.ones(len(study.schema.names), bool)
    terms = (kind(study, varying) for kind in KINDS if kind not in _ONLY_SAMPLED)
    return tuple(term for term in terms if term.is_present)


def sampled_terms(study: Study, varying: np.ndarray) -> tuple[Term, ...]:
    """The terms that the sampler fits. `varying` says which effects may change."""
    terms = (kind(study, varying) for kind in KINDS)
    return tuple(term for term in terms if term.is_present)


def places(terms: Sequence[Term]) -> Iterator[tuple[Term, slice]]:
    """Each term, with its columns of the path."""
    start = 0
    for term in terms:
        yield term, slice(start, start + term.width)
        start += term.width


def columns_of(terms: Sequence[Term], rows: Covariates) -> Columns:
    """The covariates of some rows, by kind.

    A path has its changing columns first. So a constant one that comes before a later term's
    changing ones counts as changing too, and only its prior holds it constant.
    """
    parts: list[ByKind] = []
    num_indexed = 0
    for term in terms:
        part = term.columns(rows)
        if part.changing is not None:
            parts = [
                ByKind(changing=dense)
                for earlier in parts
                for dense in (earlier.changing, earlier.constant)
            ]
        if part.indexed is not None:
            part = part._replace(indexed=part.indexed + num_indexed)
            num_indexed += term.width
        parts.append(part)
    return Columns(*_side_by_side(parts, Columns.from_design(rows.design[:, :0])))


def recorded_draws(
    terms: Sequence[Term], paths: np.ndarray, of_groups: GroupDraws | None
) -> dict[str, np.ndarray]:
    """The fields of `FitRecord` that the terms fill, from the sampler's paths (K, J, columns)."""
    fields: dict[str, np.ndarray] = {}
    for term, columns in places(terms):
        if term.is_by_group:
            assert of_groups is not None
            fields |= term.groups_to_record(*of_groups)
            continue
        fields |= term.to_record(paths[..., columns])
        if of_groups is not None:
            added = term.added_to_groups(paths[..., columns], of_groups.profiles)
            if added is not None:
                added += of_groups.draws
                of_groups = of_groups._replace(draws=added)
    return fields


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
