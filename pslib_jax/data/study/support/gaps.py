"""Stretches of time in which nobody is at risk: in the whole study, or in one of its groups."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax._errors import InferenceWarning, warn
from pslib_jax.data.outcomes.tallies import time_up_to
from pslib_jax.data.outcomes.times import ROUNDING
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.data.study.support.cells import (
    Grouping,
    Membership,
    cells_among,
    memberships,
    rows_by_cell,
)
from pslib_jax.data.study.support.wording import first_few

_NEAR = 0.02  # of the study's span of time: so short a stretch with no data is let pass
_SHARE_OF_ANSWER = 0.1  # of the time that an answer spans: so much with no data is let pass
# A group's gap counts if its share of those at risk then would be more rows than this.
# Otherwise the group is merely small.
_MISSED = 5
_DIED_OUT = 3.0  # a cumulative hazard. After it survival is under 5%, whatever the hazard does.
_GRID_POINTS = 1001  # at which the person-time is kept: 20 in the shortest stretch that counts


class Question(NamedTuple):
    """The times on which the answers for some rows depend: (start, end] for each end."""

    starts: np.ndarray  # (rows,)
    ends: np.ndarray  # (rows, times), or (1, times) if the rows share them
    is_instant: bool = False  # as for a hazard: only the ends matter

    def at(self, rows: np.ndarray | slice) -> "Question":
        """The distinct questions of some rows. Those that share their times often ask just one."""
        if len(self.ends) == 1:
            return self._replace(starts=np.unique(self.starts[rows]))
        return self._replace(starts=self.starts[rows], ends=self.ends[rows])


class _Gap(NamedTuple):
    """Nobody is at risk in (start, end]. The first gap starts at -inf, and the last ends at inf."""

    start: float
    end: float

    def __str__(self) -> str:
        if self.start == -np.inf:
            return f"before time {self.end:.6g}"
        if self.end == np.inf:
            return f"after time {self.start:.6g}"
        return f"between times {self.start:.6g} and {self.end:.6g}"


class _FollowUp(NamedTuple):
    """Of a study or of one group."""

    span: float  # from the first entry to the last exit
    gaps: list[_Gap]  # in order
    cumulative_hazard: float


class _PersonTime(NamedTuple):
    """The time that the rows spent at risk up to each of some times. Each row counts once."""

    times: np.ndarray
    totals: np.ndarray

    def mean_at_risk(self, start: float, end: float) -> float:
        before, after = np.interp([start, end], self.times, self.totals)
        return float((after - before) / (end - start))


@dataclass
class _Known:
    """What has been worked out for a study, so that no later answer reads its rows again."""

    whole: _FollowUp
    of_cells: dict[tuple[Grouping, int], _FollowUp] = field(default_factory=dict)
    person_time: _PersonTime | None = None


_known: WeakKeyDictionary[Study, _Known] = WeakKeyDictionary()


def warn_unfollowed(study: Study, rows: Covariates, question: Question) -> None:
    """Warn if answers lean on a long stretch in which none like their rows were at risk.

    The time after the study's last exit is left to the caller, who knows the last interval.
    """
    found = list(_in_study(study, question)) or list(_in_groups(study, rows, question))
    _warn(found, "The answer", "Ask for times within the follow-up")


def warn_empty_periods(study: Study, rows: Covariates, bounds: np.ndarray) -> None:
    """Warn of periods throughout which none like one of the rows were at risk."""

    def empty(follow_up: _FollowUp, who: str) -> Iterator[str]:
        for gap in follow_up.gaps:
            slack = ROUNDING * bounds[-1]
            if ((bounds[:-1] >= gap.start - slack) & (bounds[1:] <= gap.end + slack)).any():
                yield f"{who} was at risk {gap}"

    found = list(empty(_known_of(study).whole, "nobody"))
    for members in [] if found else memberships(study):
        for cell in cells_among(members.grouping.locate(rows)):
            if members.sizes[cell]:
                own = _follow_up_of_cell(study, members, cell)
                found += empty(own, f"nobody with {members.grouping.labels[cell]}")
    _warn(found, "A period's hazard ratio", "Choose periods within the follow-up")


def _warn(found: list[str], subject: str, remedy: str) -> None:
    if found:
        warn(
            f"{subject} rests on a time with no data: {first_few(found)}. The hazard there is "
            f"carried over from other times and groups. {remedy}.",
            InferenceWarning,
        )


def _in_study(study: Study, question: Question) -> Iterator[str]:
    whole = _known_of(study).whole
    near = _NEAR * whole.span
    for gap in whole.gaps[:-1]:
        if gap.end - max(gap.start, 0.0) <= near:
            continue
        inside = (question.ends > gap.start + near) & (question.ends < gap.end - near)
        if inside.any():
            yield f"nobody was at risk {gap}, which holds time {question.ends[inside].min():.6g}"
        elif not question.is_instant and _leaning(gap, question.at(slice(None)), near).size:
            yield f"nobody was at risk {gap}"


def _in_groups(study: Study, rows: Covariates, question: Question) -> Iterator[str]:
    named: list[frozenset[int]] = []  # an arm need not be named again in each combination
    for members in memberships(study):
        grouping, sizes = members.grouping, members.sizes
        if any(factors and factors < grouping.factors for factors in named):
            continue
        if sizes.max() <= _MISSED:  # as with matched pairs
            continue
        shares = sizes / sizes.sum()
        for cell, asked in rows_by_cell(grouping.locate(rows)):
            if sizes[cell] <= _MISSED:
                continue
            own = _follow_up_of_cell(study, members, cell)
            for gap in _gaps_leant_on(study, own, shares[cell], question, asked):
                named.append(grouping.factors)
                yield f"nobody with {grouping.labels[cell]} was at risk {gap}"


def _gaps_leant_on(
    study: Study, own: _FollowUp, share: float, question: Question, asked: np.ndarray
) -> Iterator[_Gap]:
    """Of a group with this `share` of the fitted rows. `asked` are its rows in the question."""
    whole = _known_of(study).whole
    first, last, near = whole.gaps[0].end, whole.gaps[-1].start, _NEAR * whole.span
    for gap in own.gaps:
        within = _Gap(max(gap.start, first), min(gap.end, last))
        if within.end - within.start <= near:
            continue
        if question.is_instant:  # a time in the gap counts by how long the gap has lasted
            starts, ends, _ = question.at(asked)
            in_gap = np.where((ends > gap.start) & (ends <= gap.end), ends, -np.inf)
            relevant = Question(np.full_like(starts, first), in_gap)
        elif gap.end == np.inf and own.cumulative_hazard > _DIED_OUT:
            relevant = question.at(asked[question.starts[asked] >= gap.start])
        else:
            relevant = question.at(asked)
        reached = _leaning(within, relevant, near)
        if reached.size == 0:
            continue
        at_risk = _person_time(study).mean_at_risk(within.start, min(reached.min(), within.end))
        if share * at_risk > _MISSED:
            yield gap


def _leaning(gap: _Gap, question: Question, near: float) -> np.ndarray:
    """The ends of the stretches (start, end] of which much lies in the gap."""
    starts, ends = np.broadcast_arrays(question.starts[:, None], question.ends)
    inside = np.minimum(ends, gap.end) - np.maximum(starts, gap.start)
    return np.asarray(ends[inside > np.maximum(near, _SHARE_OF_ANSWER * (ends - starts))])


def _known_of(study: Study) -> _Known:
    if study not in _known:
        _known[study] = _Known(_follow_up(study, study.weights > 0))
    return _known[study]


def _person_time(study: Study) -> _PersonTime:
    known = _known_of(study)
    if known.person_time is None:
        times = np.linspace(known.whole.gaps[0].end, known.whole.gaps[-1].start, _GRID_POINTS)
        counts = 1.0 * (study.weights > 0)
        totals = time_up_to(study.exit, counts, times) - time_up_to(study.entry, counts, times)
        known.person_time = _PersonTime(times, totals)
    return known.person_time


def _follow_up_of_cell(study: Study, members: Membership, cell: int) -> _FollowUp:
    of_cells, key = _known_of(study).of_cells, (members.grouping, cell)
    if key not in of_cells:
        of_cells[key] = _follow_up(study, members.rows(cell))
    return of_cells[key]


def _follow_up(study: Study, rows: np.ndarray) -> _FollowUp:
    entry, exit = np.sort(study.entry[rows]), np.sort(study.exit[rows])
    # Nobody is at risk if the k earliest exits all come before entry k + 1.
    breaks = np.flatnonzero(entry[1:] > exit[:-1] * (1 + ROUNDING))
    starts, ends = [-np.inf, *exit[breaks], exit[-1]], [entry[0], *entry[breaks + 1], np.inf]

    # Nelson and Aalen's estimate, with tied events taken one after another.
    has_event = study.event[rows]
    if study.other_cause is not None:
        has_event = has_event | study.other_cause[rows]
    deaths = np.sort(study.exit[rows][has_event])
    tied_before = np.arange(len(deaths)) - np.searchsorted(deaths, deaths)
    gone = np.searchsorted(exit, deaths) + tied_before
    at_risk = np.searchsorted(entry, deaths, "right") - gone
    return _FollowUp(
        span=exit[-1] - entry[0],
        gaps=list(map(_Gap, starts, ends)),
        cumulative_hazard=(1 / np.maximum(at_risk, 1)).sum(),
    )
