"""The nonparametric estimates against which a fit is drawn, for weighted (entry, exit] rows.

With d_c(t) the weight of the events of cause c at time t, and n(t) that of the rows at risk,

    S(t)   = product over u <= t of (1 - sum over c of d_c(u) / n(u))      Kaplan-Meier
    F_c(t) = sum over u <= t of S(u-) d_c(u) / n(u)                        Aalen-Johansen
    M(t)   = sum over u <= t of d(u) / n(u)                                Nelson-Aalen

An event in a span is shared among the exit times in it, in proportion to the steps of its cause's
F_c, until the estimate agrees with itself. With one cause that is Turnbull's estimate. On a coarse
clock, a row that is censored inside a tick counts for its share of it, as in an actuarial table.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pslib_jax.data.outcomes.clocks.life_table import is_lost
from pslib_jax.data.study.study import Study
from pslib_jax.model.curves.hazards import mean_decay

MAX_ROUNDS, SETTLED = 5000, 1e-7
_MOST_FALLING = 0.999999
_TINY = 1e-300


class ProductLimit(NamedTuple):
    """Step functions, which take each value from its time on."""

    times: np.ndarray  # (T,), from 0
    survival: np.ndarray  # (T,), free of every cause
    incidences: np.ndarray  # (causes, T)


def product_limit(study: Study, events: np.ndarray) -> ProductLimit:
    """`events` (causes, rows) says which of the study's events are of each cause."""
    if study.schema.resolution:
        study, rows = _lost_at_ends_of_ticks(study)
        events = events[:, rows]
    times, place = np.unique(study.exit, return_inverse=True)
    spans = study.lower < study.exit
    joined = _joined(study, times)
    exact = np.stack([np.bincount(place, study.weights * own * ~spans) for own in events])
    lost = np.bincount(place, study.weights * ~study.event)
    in_spans = [
        _Spans(
            first=np.searchsorted(times, study.lower[own], side="right"),
            stop=place[own] + 1,
            weights=study.weights[own],
        )
        for own in events & spans
    ]
    chances = np.full(exact.shape, 1 / exact.size)
    incidences = np.zeros(exact.shape)
    for _ in range(MAX_ROUNDS if spans.any() else 1):
        ended = exact + [it.shared(own) for it, own in zip(in_spans, chances, strict=True)]
        total = ended.sum(axis=0)
        at_risk = joined - np.append(0, np.cumsum(total + lost)[:-1])
        hazards = ended / np.maximum(np.maximum(at_risk, total), _TINY)
        falling = np.minimum(hazards.sum(axis=0), 1)
        survival = np.append(1, np.cumprod(1 - falling))
        previous, incidences = incidences, np.cumsum(survival[:-1] * hazards, axis=1)
        # With delayed entry the estimate can reach 0 early; later spans must keep some chance.
        chances = hazards * np.append(1, np.cumprod(1 - np.minimum(falling, _MOST_FALLING))[:-1])
        if np.abs(incidences - previous).max() < SETTLED:
            break
    return ProductLimit(np.append(0, times), survival, np.pad(incidences, ((0, 0), (1, 0))))


def on_separate_clocks(studies: Sequence[Study]) -> ProductLimit:
    """Aalen-Johansen's estimate from a study for each cause, with its own numbers at risk.

    A cause that is seen at visits is at risk only to the last before a death, so no one risk set
    serves all. Each cause's cumulative hazard H_c = -log S_c is taken to rise evenly within its
    ticks, and each step in survival is shared in proportion to the rises.
    """
    curves = [kaplan_meier(study) for study in studies]
    times = np.unique(np.concatenate([own for own, _ in curves]))
    steps = np.empty((len(studies), len(times)))
    for step, study, (own, survival) in zip(steps, studies, curves, strict=True):
        hazard = -np.log(np.maximum(survival, _TINY))
        reached = hazard[np.searchsorted(own, times, side="right") - 1]
        if (study.lower < study.exit).any():
            starts = np.union1d(own, study.lower)
            at_starts = hazard[np.searchsorted(own, starts, side="right") - 1]
            reached = np.interp(times, starts, at_starts)
        step[:] = np.diff(reached, prepend=0)
    total = steps.sum(axis=0)
    survival = np.exp(-total.cumsum())
    rises = np.append(1, survival[:-1]) * mean_decay(total) * steps
    return ProductLimit(times, survival, rises.cumsum(axis=1))


def _lost_at_ends_of_ticks(study: Study) -> tuple[Study, np.ndarray]:
    """The study with each row that is censored inside a tick parted in two, and the rows' sources.

    The share of the tick that the row stayed leaves at the tick's end, and the rest at its start.
    """
    start, end = study.schema.clock.ends_around(study.exit)
    start, end = np.maximum(start, study.entry), np.minimum(end, study.exit.max())
    inside = np.flatnonzero(is_lost(study) & (start < study.exit) & (study.exit < end))
    rows = np.append(np.arange(len(study)), inside)
    if not len(inside):
        return study, rows
    stayed = (study.exit - start)[inside] / (end - start)[inside]
    exit, shares = np.append(study.exit, end[inside]), np.append(np.ones(len(study)), stayed)
    exit[inside], shares[inside] = start[inside], 1 - stayed
    parts = study.take(rows)
    lower = np.where(parts.event, parts.lower, exit)
    return replace(parts, lower=lower, exit=exit, weights=parts.weights * shares), rows


def kaplan_meier(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0, and the estimate of survival at each."""
    estimate = product_limit(study, study.event[None])
    return estimate.times, estimate.survival


def nelson_aalen(
    study: Study, exit: np.ndarray, own: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0, and the mean number of recurrent events by each, if the rows end at `exit`.

    `own` (rows,) says how much each event counts, if not wholly.
    """
    times, place = np.unique(exit, return_inverse=True)
    events = np.bincount(place, study.weights * (study.event if own is None else own))
    left = np.append(0, np.cumsum(np.bincount(place, study.weights))[:-1])
    at_risk = np.maximum(_joined(study, times) - left, events)
    return np.append(0, times), np.append(0, np.cumsum(events / np.maximum(at_risk, _TINY)))


def _joined(study: Study, times: np.ndarray) -> np.ndarray:
    """The weight of the rows that entered before each time. Those from 0 count at 0 too."""
    joins = np.where(study.entry > 0, np.searchsorted(times, study.entry, side="right"), 0)
    return np.cumsum(np.bincount(joins, study.weights, len(times) + 1))[:-1]


class _Spans(NamedTuple):
    """Events of one cause, each at one of the exit times in the places from `first` to `stop`."""

    first: np.ndarray
    stop: np.ndarray
    weights: np.ndarray

    def shared(self, chances: np.ndarray) -> np.ndarray:
        """The weight expected at each exit time, given the chance of such an event there."""
        # Sums run from the last time, where the chances are smallest, to keep their precision.
        later = np.append(np.cumsum(chances[::-1])[::-1], 0)
        density = self.weights / np.maximum(later[self.first] - later[self.stop], _TINY)
        size = len(later)
        changes = np.bincount(self.first, density, size) - np.bincount(self.stop, density, size)
        return np.asarray(chances * np.maximum(-np.cumsum(changes[::-1])[::-1][1:], 0))
