"""Stretches of time in which nobody is at risk: in the whole study, or in one of its groups."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax._errors import InferenceWarning, warn
from pslib_jax.data.outcomes.times import ROUNDING
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.data.study.support.cells import Grouping, cells_among, memberships

_NEAR = 0.02  # of the study's span of time: so short a stretch with no data is let pass
_SHARE_OF_ANSWER = 0.1  # of the time that an answer spans: so much with no data is let pass
_MISSED = 5  # a group is only small unless, at its share of those at risk, it would have had more
_DIED_OUT = 3.0  # a cumulative hazard. After it survival is under 5%, whatever the hazard does.
_MOST_NAMED = 3


class Question(NamedTuple):
    """The times on which the answers for some rows depend: (start, end] for each end."""

    starts: np.ndarray  # (rows,)
    ends: np.ndarray  # (rows, times), or (1, times) if the rows share them
    is_instant: bool = False  # as for a hazard: only the ends matter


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


_Group = tuple[Grouping, int] | None  # a cell, or the whole study
_known: WeakKeyDictionary[Study, dict[_Group, _FollowUp]] = WeakKeyDictionary()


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

    found = list(empty(_whole(study), "nobody"))
    for members in [] if found else memberships(study):
        for cell in cells_among(members.grouping.locate(rows)):
            if members.sizes[cell]:
                own = _follow_up(study, (members.grouping, cell), members.rows(cell))
                found += empty(own, f"nobody with {members.grouping.labels[cell]}")
    _warn(found, "A period's hazard ratio", "Choose periods within the follow-up")


def _warn(found: list[str], subject: str, remedy: str) -> None:
    if found:
        rest = f" (and {len(found) - _MOST_NAMED:,} more)" if len(found) > _MOST_NAMED else ""
        warn(
            f"{subject} rests on a time with no data: {'; '.join(found[:_MOST_NAMED])}{rest}. The "
            f"hazard there is carried over from other times and groups. {remedy}.",
            InferenceWarning,
        )


def _in_study(study: Study, question: Question) -> Iterator[str]:
    whole = _whole(study)
    near = _NEAR * whole.span
    for gap in whole.gaps[:-1]:
        if gap.end - max(gap.start, 0.0) <= near:
            continue
        ends = np.broadcast_to(question.ends, (len(question.starts), question.ends.shape[1]))
        inside = (question.ends > gap.start + near) & (question.ends < gap.end - near)
        if inside.any():
            yield f"nobody was at risk {gap}, which holds time {question.ends[inside].min():.6g}"
        elif not question.is_instant and _leaning(gap, question.starts, ends, near).size:
            yield f"nobody was at risk {gap}"


def _in_groups(study: Study, rows: Covariates, question: Question) -> Iterator[str]:
    whole = _whole(study)
    first, last, near = whole.gaps[0].end, whole.gaps[-1].start, _NEAR * whole.span
    all_ends = np.broadcast_to(question.ends, (len(rows), question.ends.shape[1]))
    named: list[frozenset[int]] = []  # an arm need not be named again in each combination
    for members in memberships(study):
        grouping, sizes = members.grouping, members.sizes
        if any(factors and factors < grouping.factors for factors in named):
            continue
        located = grouping.locate(rows)
        for cell in cells_among(located):
            if sizes[cell] <= _MISSED:
                continue
            own = _follow_up(study, (grouping, cell), members.rows(cell))
            for gap in own.gaps:
                within = _Gap(max(gap.start, first), min(gap.end, last))
                if within.end - within.start <= near:
                    continue
                starts, ends = question.starts[located == cell], all_ends[located == cell]
                if question.is_instant:
                    ends = np.where((ends > gap.start) & (ends <= gap.end), ends, -np.inf)
                    starts = np.full_like(starts, first)
                elif gap.end == np.inf and own.cumulative_hazard > _DIED_OUT:
                    starts, ends = starts[starts >= gap.start], ends[starts >= gap.start]
                reached = _leaning(within, starts, ends, near)
                if reached.size == 0:
                    continue
                at_risk = _mean_at_risk(study, within.start, min(reached.min(), within.end))
                if at_risk * sizes[cell] / sizes.sum() > _MISSED:
                    named.append(grouping.factors)
                    yield f"nobody with {grouping.labels[cell]} was at risk {gap}"


def _leaning(gap: _Gap, starts: np.ndarray, ends: np.ndarray, near: float) -> np.ndarray:
    """The ends of the stretches (start, end] of which much lies in the gap."""
    starts = starts[:, None]
    inside = np.minimum(ends, gap.end) - np.maximum(starts, gap.start)
    return np.asarray(ends[inside > np.maximum(near, _SHARE_OF_ANSWER * (ends - starts))])


def _mean_at_risk(study: Study, start: float, end: float) -> float:
    """In rows, over (start, end]."""
    spent = np.clip(study.exit, start, end) - np.clip(study.entry, start, end)
    return float(spent[study.weights > 0].sum() / (end - start))


def _whole(study: Study) -> _FollowUp:
    return _follow_up(study, None, study.weights > 0)


def _follow_up(study: Study, group: _Group, rows: np.ndarray) -> _FollowUp:
    known = _known.setdefault(study, {})
    if group not in known:
        entry, exit = np.sort(study.entry[rows]), np.sort(study.exit[rows])
        breaks = np.flatnonzero(entry[1:] > exit[:-1] * (1 + ROUNDING))
        starts, ends = [-np.inf, *exit[breaks], exit[-1]], [entry[0], *entry[breaks + 1], np.inf]
        deaths = np.sort(study.exit[rows][study.any_event[rows]])
        tied_before = np.arange(len(deaths)) - np.searchsorted(deaths, deaths)
        gone = np.searchsorted(exit, deaths) + tied_before
        at_risk = np.searchsorted(entry, deaths, "right") - gone
        known[group] = _FollowUp(
            span=exit[-1] - entry[0],
            gaps=list(map(_Gap, starts, ends)),
            cumulative_hazard=(1 / np.maximum(at_risk, 1)).sum(),
        )
    return known[group]
