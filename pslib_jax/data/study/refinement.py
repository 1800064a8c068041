"""The default cut points: more of them wherever one constant hazard would not do."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pslib_jax.data.outcomes.tallies import time_up_to
from pslib_jax.data.outcomes.times import ROUNDING
from pslib_jax.data.study.study import Study

_MOST_UNEVEN, _MOST_LONG, _MOST_STEEP = 48, 32, 40  # intervals, up to which each reason can cut
_DEVIANCE = 8.0  # of the best change in the hazard, beyond which it is not put down to chance
_VISIBLE = 0.002  # an error in survival, over and above the standard error of its estimate
_LONG = 0.15  # a share of the person-time, or of the time axis
_FEW_EVENTS = 3
_CANDIDATES = 1024
_SPARSE = 2.0  # an interval is sparse if its wait between events is so many times the usual
_STEEP_RATIO, _STEEP_DEVIANCE = 1.5, 4.0  # between the hazards of two neighbouring intervals
_HALF_EVENT = 0.5  # stands in for no event, to keep a ratio finite
_SLACK = 1 + 1e-6  # so that rounding decides no comparison

Proposal = tuple[float, int]  # how much an interval needs a cut (0 for not at all), and where


class _Profile(NamedTuple):
    """Totals from the first entry up to each time at which a cut may fall."""

    times: np.ndarray
    events: np.ndarray
    exposure: np.ndarray
    hazard: np.ndarray
    variance: np.ndarray  # of the cumulative hazard


def refine(cuts: np.ndarray, times: np.ndarray, totals: np.ndarray, study: Study) -> np.ndarray:
    """`cuts`, and further ones. `totals` is the weight of the events up to each of `times`."""
    profile = _profile(cuts, times, totals, study)
    ends = {0, *np.searchsorted(profile.times, cuts * (1 - ROUNDING)), len(profile.times) - 1}
    for propose, most in ((_uneven, _MOST_UNEVEN), (_quiet, _MOST_UNEVEN), (_long, _MOST_LONG)):
        ends = _split(profile, ends, propose, most)
    return _halve_steep(profile.times[sorted(ends)], profile, times, totals, study)[1:-1]


def _halve_steep(
    ends: np.ndarray, profile: _Profile, times: np.ndarray, totals: np.ndarray, study: Study
) -> np.ndarray:
    """Halve the wide intervals with sparse events whose hazard is clearly not their neighbour's.

    The hazard then changes much inside them too, though their own events are too few to show it.
    """

    def events_in(ends: np.ndarray) -> np.ndarray:
        passed = np.searchsorted(times, ends[1:] * (1 + ROUNDING), "right")
        return np.diff(np.append(0.0, totals)[passed], prepend=0.0)

    def waits_in(ends: np.ndarray) -> np.ndarray:
        return np.asarray(np.diff(ends) / np.maximum(events_in(ends), _HALF_EVENT))

    usual_width, usual_wait = np.median(np.diff(ends)), np.median(waits_in(ends))
    has_visits = not study.schema.resolution and bool((study.lower < study.exit).any())
    while len(ends) <= _MOST_STEEP:
        widths, middles = np.diff(ends), _middles(ends, profile, study, has_visits)
        exposure = np.diff(np.interp(ends, profile.times, profile.exposure))
        events = events_in(ends)
        is_wide = widths > usual_width * _SLACK
        is_sparse = waits_in(ends) > _SPARSE * usual_wait * _SLACK
        has_room = (middles > ends[:-1] * (1 + ROUNDING)) & (middles < ends[1:] * (1 - ROUNDING))
        may_halve = is_wide & is_sparse & has_room & (events > _HALF_EVENT)
        need = np.where(may_halve, _steepness(events, exposure) * widths * np.sqrt(events), 0.0)
        if not need.any():
            break
        neediest = int(np.argmax(need >= need.max() / _SLACK))
        ends = np.insert(ends, neediest + 1, middles[neediest])
    return ends


def _middles(ends: np.ndarray, profile: _Profile, study: Study, has_visits: bool) -> np.ndarray:
    """Where each interval would be halved. The data say nothing inside a tick or between visits."""
    middles = ends[:-1] + np.diff(ends) / 2
    early_middles = ends[:-1] + np.diff(ends) / 2 / _SLACK  # so that a tie goes to the earlier
    if has_visits:
        borders = (profile.times[1:] + profile.times[:-1]) / 2
        return np.asarray(profile.times[np.searchsorted(borders, early_middles)])
    return study.schema.clock.nearest_ends(early_middles) if study.schema.resolution else middles


def _steepness(events: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Each interval's largest log hazard ratio to a neighbour, or 0 if it may well be chance."""
    exposure = np.maximum(exposure, 1e-12 * exposure.sum())
    seen = np.array([events[:-1], events[1:]])
    at_risk = np.array([exposure[:-1], exposure[1:]])
    expected = np.maximum(seen.sum(axis=0), 1e-300) * at_risk / at_risk.sum(axis=0)
    jumps = np.abs(np.diff(np.log((events + _HALF_EVENT) / exposure)))
    is_beyond_chance = _deviance(seen, expected).sum(axis=0) > _STEEP_DEVIANCE
    jumps = np.where(is_beyond_chance & (jumps > np.log(_STEEP_RATIO) * _SLACK), jumps, 0.0)
    return np.asarray(np.maximum(np.append(jumps, 0.0), np.append(0.0, jumps)))


def _split(
    profile: _Profile, ends: set[int], propose: Callable[[_Profile, int, int], Proposal], most: int
) -> set[int]:
    proposals = {pair: propose(profile, *pair) for pair in pairwise(sorted(ends))}
    while 0 < len(proposals) < most:
        start, stop = max(proposals, key=lambda pair: round(proposals[pair][0], 9))
        need, at = proposals.pop((start, stop))
        if not need:
            break
        ends = ends | {at}
        proposals |= {pair: propose(profile, *pair) for pair in ((start, at), (at, stop))}
    return ends


def _uneven(profile: _Profile, start: int, stop: int) -> Proposal:
    """Under a constant hazard, events are uniform in the total time on test. Are they?

    The statistic is the largest deviance of a cut, which is as keen at the ends as in the middle.
    """
    times, events, exposure, hazard, _ = (it[start : stop + 1] - it[start] for it in profile)
    inner = np.flatnonzero(
        (exposure > 1e-9 * exposure[-1]) & (exposure < exposure[-1] * (1 - 1e-9))
    )
    if len(inner) == 0 or events[-1] <= 0:
        return 0.0, start
    rate = events[-1] / exposure[-1]
    seen, expected = events[inner], rate * exposure[inner]
    deviance = _deviance(seen, expected) + _deviance(events[-1] - seen, events[-1] - expected)
    survival, constant = (np.exp(-profile.hazard[start] - it) for it in (hazard, rate * times))
    noise = survival * np.sqrt(profile.variance[start : stop + 1])
    error = (np.abs(survival - constant) - noise).max()
    if deviance.max() < _DEVIANCE or error < _VISIBLE:
        return 0.0, start
    return error, start + int(inner[np.argmax(deviance >= deviance.max() * (1 - 1e-9))])


def _deviance(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.asarray(2 * seen * np.log(np.maximum(seen, 1e-300) / expected))


def _quiet(profile: _Profile, start: int, stop: int) -> Proposal:
    """Set apart a long stretch with no events, however few are at risk in it."""
    times, events = profile.times[start : stop + 1], profile.events[start : stop + 1]
    flat = np.searchsorted(events, events + 1e-9 * profile.events[-1], "right") - 1
    shares = ((times[flat] - times) / (profile.times[-1] - profile.times[0])).round(9)
    first = int(np.argmax(shares))
    inner = [at for at in (first, flat[first]) if 0 < at < stop - start]
    long = shares[first] > max(_LONG, _FEW_EVENTS / profile.events[-1])
    return (shares[first], start + inner[0]) if inner and long else (0.0, start)


def _long(profile: _Profile, start: int, stop: int) -> Proposal:
    """Halve an interval that holds much of the follow-up, if that leaves events on both sides."""
    events = profile.events[start : stop + 1] - profile.events[start]
    inner = np.flatnonzero(np.minimum(events, events[-1] - events) >= _FEW_EVENTS - 1e-6)
    scales = (profile.exposure, profile.times)
    shares = [(it[start : stop + 1] - it[start]) / (it[-1] - it[0]) for it in scales]
    share = max(shares, key=lambda it: round(it[-1], 9))
    if len(inner) == 0 or share[-1] <= _LONG + 1e-9:
        return 0.0, start
    return share[-1], start + int(inner[np.argmin(np.abs(share[inner] - share[-1] / 2).round(9))])


def _profile(cuts: np.ndarray, times: np.ndarray, totals: np.ndarray, study: Study) -> _Profile:
    first, last = study.entry.min(), study.exit.max()
    at = np.arange(len(times))
    if len(times) > 2 * _CANDIDATES:  # evenly in rank and in time, so that no gap is missed
        after = np.searchsorted(times, np.linspace(first, last, _CANDIDATES) * (1 + ROUNDING))
        at = np.concatenate([at[:8], at[:: len(at) // _CANDIDATES], at[-8:], after - 1, after])
        at = np.unique(np.clip(at, 0, len(times) - 1))
    # A wait can end just before an event: by as much as the next comes after it, or less.
    wait = times[at] - np.where(at > 0, times[at - 1], first)
    step = np.minimum(np.append(times, np.inf)[at + 1] - times[at], (last - first) / 50)
    before = (times[at] - step)[wait > 2.001 * step]
    points = study.schema.clock.nearest_ends(np.concatenate([times[at], before, cuts]))
    points = np.unique(
        points[(points > first + ROUNDING * last) & (points < last * (1 - ROUNDING))]
    )
    points = np.concatenate(
        [[first], points[np.diff(points, prepend=0) > ROUNDING * points], [last]]
    )

    events = np.append(0.0, totals)[np.searchsorted(times, points * (1 + ROUNDING), "right")]
    events[0] = 0.0
    late = study.entry > 0
    exposure = time_up_to((study.lower + study.exit) / 2, study.weights, points)
    exposure -= time_up_to(study.entry[late], study.weights[late], points)
    at_risk = np.diff(exposure) / np.diff(points)
    at_risk[at_risk <= 1e-12 * at_risk.max()] = np.inf
    steps = np.append(0.0, np.diff(events) / at_risk)
    return _Profile(points, events, exposure, steps.cumsum(), (steps / [1, *at_risk]).cumsum())
