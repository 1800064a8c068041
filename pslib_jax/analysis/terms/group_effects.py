"""How the sampler holds random effects: as columns of the path, or group by group.

Only the sampler has these terms. They take the place of any term that has `group_effects`.

A few effects are *joint* unknowns, each with a constant column. If one grouping has many, its
intercepts and its slopes are held *by group*: see model/indexed_prior.py. Given the joint
unknowns those groups are independent, so their cost is linear in their number. That holds for one
grouping at a time, so any others stay joint, and their number has a limit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.kinds import GroupDraws, places, recorded_draws
from pslib_jax.analysis.terms.strata import MANY_ROWS, MOST_OF_THE_FEWER
from pslib_jax.analysis.terms.term import Blocks, ByKind, Drifts, GroupEffects, Term, joined
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.model.indexed_prior import Patterns

# A grouping with more effects than this is held by group. Only a joint fit can sample the rows.
MOST_JOINT, MOST_JOINT_IF_MANY_ROWS = 8, 120
JOINT_LIMIT = 600  # of all joint effects, whose cost grows with the cube of their number


class Source(NamedTuple):
    """Where some effects come from: a term, and a place among its `group_effects`."""

    term: Term
    place: int

    def at(self, rows: Covariates) -> GroupEffects:
        return self.term.group_effects(rows)[self.place]


@dataclass(frozen=True, eq=False)
class _Sampled(Term):
    """Some of the effects, as the sampler holds them."""

    sources: tuple[Source, ...]

    noun = "random effects"

    @property
    def is_present(self) -> bool:
        return True

    @cached_property
    def effects(self) -> list[GroupEffects]:
        return [source.at(self.study) for source in self.sources]


class JointEffects(_Sampled):
    """Each effect has a constant column, which is 0 outside its group."""

    @property
    def width(self) -> int:
        return sum(own.count for own in self.effects)

    @property
    def labels(self) -> list[str]:
        return [f"{own.label}[{group}]" for own in self.effects for group in range(own.count)]

    def columns(self, rows: Covariates) -> ByKind:
        matrix, start = np.zeros((self.width, len(rows))), 0
        for source in self.sources:
            own = source.at(rows)
            matrix[start + own.groups, np.arange(len(rows))] = _loadings(own)
            start += own.count
        return ByKind(constant=matrix)

    def blocks(self, walk: np.ndarray, drifts: Drifts) -> Iterator[Blocks]:
        constant = np.ones((len(walk), 1))
        for own, directions in zip(self.effects, self.split(np.eye(self.width)), strict=True):
            yield Blocks([own.name], np.array([own.unit]), constant, directions.T[None])

    def num_unknowns(self, num_intervals: int) -> int:
        return self.width

    def coefficients(self, fit: FitRecord) -> ByKind:
        draws = [term.group_draws(fit)[place] for term, place in self.sources]
        return ByKind(constant=np.hstack(draws).T)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """An array (..., width), with a part for each source."""
        return np.split(values, np.cumsum([own.count for own in self.effects])[:-1], axis=-1)


class EffectsByGroup(_Sampled):
    """The effects of one grouping, with any intercepts first.

    Its indexed column picks a pattern: a group and a value of each slope's covariate.
    """

    @property
    def is_by_group(self) -> bool:
        return True

    @cached_property
    def _patterns(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The rising keys of the patterns after each source, and a row (U,) of each pattern."""
        patterns, every = self.effects[0].groups, []
        for own in self.effects:
            keys, rows, patterns = np.unique(
                _keys(patterns, own), return_index=True, return_inverse=True
            )
            every.append(keys)
        return every, rows

    @property
    def width(self) -> int:
        return len(self._patterns[1])

    def columns(self, rows: Covariates) -> ByKind:
        effects = [source.at(rows) for source in self.sources]
        patterns = effects[0].groups
        for own, keys in zip(effects, self._patterns[0], strict=True):
            patterns = np.searchsorted(keys, _keys(patterns, own))
        return ByKind(indexed=patterns[None])

    def blocks(self, walk: np.ndarray, drifts: Drifts) -> Iterator[Blocks]:
        rows, one_period, no_directions = self._patterns[1], np.ones((1, 1)), np.zeros((1, 0, 0))
        for own in self.effects:
            groups, loadings = own.groups[rows].astype(np.int32), _loadings(own)[rows, None]
            patterns = Patterns(groups, loadings, np.bincount(groups, minlength=own.count))
            units = np.array([own.unit])
            yield Blocks([own.name], units, one_period, no_directions, True, patterns=patterns)

    def num_group_unknowns(self, num_intervals: int) -> int:
        return sum(own.count for own in self.effects)


def _loadings(effects: GroupEffects) -> np.ndarray:
    return np.ones(len(effects.groups)) if effects.weights is None else effects.weights


def _keys(patterns: np.ndarray, effects: GroupEffects) -> np.ndarray:
    """(n,) complex numbers, which sort by the patterns so far and then by a further covariate."""
    return np.asarray(patterns + 1j * _loadings(effects))


def with_effects_placed(terms: Sequence[Term]) -> tuple[Term, ...]:
    """The sampler's terms, with those that have `group_effects` replaced.

    Raises:
        DataError: if too many effects would have to be joint.
    """
    study, varying = terms[0].study, terms[0].varying
    every = {
        Source(term, place): effects
        for term in terms
        for place, effects in enumerate(term.group_effects(study))
    }
    if not every:
        return tuple(terms)
    others = [term for term in terms if all(term is not source.term for source in every)]
    obstacle, by_group = _obstacle(study, others), _largest_grouping(every)
    most_joint = MOST_JOINT_IF_MANY_ROWS if len(study) >= MANY_ROWS else MOST_JOINT
    if obstacle or sum(every[source].count for source in by_group) <= most_joint:
        by_group = ()
    joint = tuple(source for source in every if source not in by_group)
    _check_joint_size([every[it] for it in joint], [every[it] for it in by_group], obstacle)
    if joint:
        others.insert(_after_dense_columns(others), JointEffects(study, varying, joint))
    return (*others, EffectsByGroup(study, varying, by_group)) if by_group else tuple(others)


def _largest_grouping(every: dict[Source, GroupEffects]) -> tuple[Source, ...]:
    """The effects of the grouping that has the most, with any intercepts first."""

    def of_grouping(one: GroupEffects) -> tuple[Source, ...]:
        same = [
            source
            for source, own in every.items()
            if own.count == one.count and np.array_equal(own.groups, one.groups)
        ]
        return tuple(sorted(same, key=lambda source: every[source].weights is not None))

    return max(map(of_grouping, every.values()), key=lambda own: len(own) * every[own[0]].count)


class _Obstacle(NamedTuple):
    """What keeps all effects joint."""

    cause: str
    remedy: str
    limit: int = JOINT_LIMIT


def _obstacle(study: Study, others: Sequence[Term]) -> _Obstacle | None:
    if any(term.is_by_group for term in others):
        remedy = f"merge the strata into at most {MOST_OF_THE_FEWER}"
        return _Obstacle(f"{len(study.schema.strata):,} strata", remedy, MOST_OF_THE_FEWER)
    if study.schema.frailty is not None:  # it ties the groups together
        return _Obstacle("a frailty", "write the frailty as random(...)")
    if study.schema.robust:
        return _Obstacle("robust intervals", "give robust=False")
    return None


def _check_joint_size(
    joint: Sequence[GroupEffects], by_group: Sequence[GroupEffects], obstacle: _Obstacle | None
) -> None:
    limit = obstacle.limit if obstacle else JOINT_LIMIT
    if (count := sum(own.count for own in joint)) <= limit:
        return
    has = f"{joined(own.label for own in joint)} {'have' if len(joint) > 1 else 'has'} {count:,}"
    if obstacle:
        raise DataError(
            f"With {obstacle.cause}, a model can have at most {limit} random effects, "
            f"and {has}. Drop a random term, or {obstacle.remedy}."
        )
    raise DataError(
        "One grouping can have any number of groups, as here in "
        f"{joined(own.label for own in by_group)}. The other random terms can have at most "
        f"{limit} effects in all, and {has}. Merge some of those groups, or drop a random term. "
        "Of two nested groupings keep the outer one, so that the intervals allow for all that "
        "its groups share."
    )


def _after_dense_columns(terms: Sequence[Term]) -> int:
    """The place among the terms for further constant columns."""
    kinds = (term.columns(term.study.at(slice(0))) for term in terms)
    are_dense = [own.changing is not None or own.constant is not None for own in kinds]
    return int(np.flatnonzero(are_dense)[-1]) + 1


def joint_intercepts(terms: Sequence[Term]) -> np.ndarray:
    """The columns of the path that are random intercepts."""
    found = [np.zeros(0, int)]
    for term, columns in places(terms):
        if isinstance(term, JointEffects):
            parts = zip(
                term.effects, term.split(np.arange(columns.start, columns.stop)), strict=True
            )
            found += [part for own, part in parts if own.weights is None]
    return np.concatenate(found)


def recorded_with_effects(
    terms: Sequence[Term], paths: np.ndarray, of_groups: GroupDraws | None
) -> dict[str, np.ndarray]:
    """`recorded_draws`, and what the terms that were replaced make of their effects' draws."""
    draws: dict[Source, np.ndarray] = {}
    for term, columns in places(terms):
        if isinstance(term, JointEffects):
            draws.update(zip(term.sources, term.split(paths[:, 0, columns]), strict=True))
        elif isinstance(term, EffectsByGroup):
            assert of_groups is not None
            own = of_groups.draws.swapaxes(0, 1) * of_groups.profiles.T[..., None]
            draws.update(zip(term.sources, own[-len(term.sources) :], strict=True))
    if isinstance(terms[-1], EffectsByGroup):  # the groups are no strata
        terms, of_groups = terms[:-1], None
    recorded = recorded_draws(terms, paths, of_groups)
    for term in dict.fromkeys(source.term for source in draws):
        sources = sorted((it for it in draws if it.term is term), key=lambda it: it.place)
        recorded |= term.group_draws_to_record([np.asarray(draws[it], float) for it in sources])
    return recorded
