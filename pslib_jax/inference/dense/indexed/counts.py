"""Spans and frailties, replaced by counts of events and of time at risk.

A group's posterior is found for a likelihood that is linear in the hazards. So the proposal, though
not the weights, makes two replacements:

- An event in a span of cumulative hazard H adds log(1 - exp(-H)). That becomes `power` log H -
  `rate` H, with the same mean slope and curvature in log H. The span then counts as `power` events,
  shared among its intervals as H is, and as `rate` times its time at risk. Another
  `SpanLaw` is matched in the same way. That of an excess hazard is convex, so its `rate` is below
  0. It may take away only a part of the hazard that its pattern has in that period.
- A frailty of variance 1 / k, shared by rows with d events and the hazard H, is held at its
  posterior mean (k + d) / (k + H).
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.inference.dense.averaging import Belief
from pslib_jax.inference.dense.indexed.conditional import GroupCounts, Guess, Spread
from pslib_jax.inference.dense.indexed.sums import (
    GroupedData,
    GroupedRows,
    GroupedTile,
    expected_hazards,
    profile_products,
    sums_by,
)
from pslib_jax.model.follow_up import FollowUp
from pslib_jax.model.frailty import frailty_variance, log_marginal_likelihood
from pslib_jax.model.passes.expectations import Marginals, expected_row_hazards
from pslib_jax.model.survival import Spans
from pslib_jax.smc.arrays import Array, Index, can_skip, namespace, segment_sum

_FRAILTY_STEPS = 3  # with spans, whose match and the frailties depend on each other
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(6)
_MOST_CANCELLED = 0.8  # of the hazard survived, by rates below 0
_TINY = 1e-20


class SpanMatch(NamedTuple):
    """Each is (tiles, T). All but the hazards have the spans' weights in them."""

    power: Array
    rate: Array
    hazards: Array  # the mean of H, at a frailty of 1
    hazards_met: Array  # the same at the frailty's mean
    rest: Array  # the mean of log(1 - exp(-H)) - log H
    given_up: Array | None = None  # added to the rates, to keep the groups' hazards above 0


class Frailties(NamedTuple):
    """The events and the hazard (F,) of those who share each frailty."""

    events: Array
    hazards: Array

    def means(self, variance: Array) -> Array:
        """(F, K), for variances (K,)."""
        return (1 + self.events[:, None] * variance) / (1 + self.hazards[:, None] * variance)

    def log_likelihood(self, variance: Array) -> Array:
        """(K,)."""
        follow_up = FollowUp(self.events[:, None], self.hazards[:, None], None)
        return log_marginal_likelihood(follow_up, variance).sum(axis=0)


class Counted(NamedTuple):
    """The likelihood after both replacements, made at one guess of the groups' unknowns."""

    counts: GroupCounts
    factors: Array  # (U, J), under that guess
    hazard_sums: Array  # (U, J, X), of r x
    span_event_sums: Array | None  # (U, J, X), of the columns of the events that stand for spans
    weights: tuple[Array | None, ...]  # (tiles, T) on r, for each of the data's parts
    spans: SpanMatch | None
    frailties: Frailties | None
    offset: Array  # what the replacements take off the log-likelihood there


def _match_spans(hazards: Array, frailties: Array, log_sds: Array, spans: Spans) -> SpanMatch:
    """For log-normal H with these means, at a frailty of 1."""
    xp, weights = namespace(hazards), spans.weights
    hazards = xp.where(weights > 0, xp.maximum(hazards, _TINY), 1)
    mean = hazards * frailties
    nodes, masses = (xp.asarray(it, mean.dtype) for it in (_NODES, _MASSES / _MASSES.sum()))
    points = mean[..., None] * xp.exp(log_sds[..., None] * nodes - log_sds[..., None] ** 2 / 2)
    slope, curvature = (values @ masses for values in spans.law.match(points))
    return SpanMatch(
        power=weights * (slope + curvature),
        rate=weights * curvature / mean,
        hazards=hazards,
        hazards_met=mean,
        rest=weights * ((spans.law.log_probability(points) - xp.log(points)) @ masses),
    )


def _log_sds(spans: Spans, belief: Belief, of_groups: Array) -> Array:
    """Of the spans' hazards. The joint unknowns add to them, which matters where they are vague."""
    if spans.law.is_concave:
        return of_groups
    xp, (mean, spread) = namespace(belief), expected_row_hazards(spans.sets, belief.marginals)
    return xp.hypot(of_groups, spread / xp.maximum(mean, _TINY))


def _less_convex(match: SpanMatch, kept: Array | float) -> SpanMatch:
    """With only a share of each rate that is below 0. The slopes stay as they are."""
    added = (1 - kept) * namespace(match).maximum(-match.rate, 0)
    return match._replace(power=match.power + added * match.hazards_met, rate=match.rate + added)


def _with_hazards_above_zero(
    rows: GroupedRows, marginals: Marginals, match: SpanMatch, survived: Array
) -> SpanMatch:
    """`survived` (U, J) is the hazard before the groups' factors. A span counts where it ends."""
    xp, (count, periods) = namespace(survived), survived.shape
    below_zero = xp.maximum(-match.rate, 0)
    taken = sums_by(rows.patterns, count, rows, marginals, None, below_zero)[..., 0]
    kept = xp.minimum(_MOST_CANCELLED * survived / (taken + _TINY), 1)
    less = _less_convex(match, kept[rows.patterns, rows.sets.rows.last.clip(0, periods - 1)])
    return less._replace(given_up=less.rate - match.rate)


def _replacements(
    data: GroupedData, belief: Belief, factors: Array, log_sds: Array
) -> tuple[SpanMatch | None, Frailties | None]:
    xp, (survived, *in_spans), spans = namespace(belief), data.parts, data.joint.spans
    span_hazards = [expected_hazards(rows, belief.marginals, factors) for rows in in_spans]

    def match(frailties: Array) -> SpanMatch:
        assert spans is not None
        found = _match_spans(
            span_hazards[0], frailties, _log_sds(spans, belief, log_sds[data.of_rows[1]]), spans
        )
        return found if data.joint.groups is None else _less_convex(found, 0.0)

    matched = None if spans is None else match(xp.ones_like(span_hazards[0]))
    if data.joint.groups is None:
        return matched, None

    of_rows, events = data.joint.groups.of_rows, data.joint.groups.events
    hazards = expected_hazards(survived, belief.marginals, factors)
    frailties = exact = Frailties(
        events, segment_sum(hazards.ravel(), of_rows.ravel(), len(events))
    )
    for _ in range(0 if spans is None else _FRAILTY_STEPS):
        assert spans is not None and matched is not None
        matched = match(frailties.means(frailty_variance(belief.mean[:1]))[spans.groups, 0])
        added = matched.power, matched.rate * matched.hazards
        by_frailty = (segment_sum(it.ravel(), spans.groups.ravel(), len(events)) for it in added)
        frailties = Frailties(*(old + new for old, new in zip(exact, by_frailty, strict=True)))
    return matched, frailties


def _spread(
    rows: GroupedRows,
    marginals: Marginals,
    factors: Array,
    spans: SpanMatch,
    profiles: Array,
    events: Array,
) -> Array:
    """(G, R, R): the Hessian of `power` log H, the profiles' covariance over a span's shares."""
    squares = namespace(events).tensordot(events, profiles[:, :, None] * profiles[:, None], 1)
    weights = -spans.power / spans.hazards**2

    def along(tile: GroupedTile, _: Index) -> Array:
        return tile.rates.T @ profiles[tile.active]

    return profile_products(rows, marginals, factors, weights, profiles, along, squares)


def counted(data: GroupedData, belief: Belief, profiles: Array, guess: Guess) -> Counted:
    xp, marginals, count = namespace(belief), belief.marginals, len(data.events)
    design = data.design(profiles)
    factors, log_sds = xp.exp(guess.log_factors(design)), xp.sqrt(2 * guess.half_variances)
    spans, frailties = _replacements(data, belief, factors, log_sds.mean(axis=1))
    weights: list[Array | None] = [None] if spans is None else [None, spans.rate]
    offset = xp.zeros((), factors.dtype)
    if frailties is not None:
        variance = frailty_variance(belief.mean[:1])
        means = frailties.means(variance)[:, 0]
        own = (means[groups] for groups in data.frailty_groups)
        weights = [it if old is None else old * it for old, it in zip(weights, own, strict=True)]
        offset += frailties.log_likelihood(variance)[0] + means @ frailties.hazards

    def hazard_sums(part: int) -> Array:
        rows = data.parts[part]
        return sums_by(rows.patterns, count, rows, marginals, None, weights[part])

    first = hazard_sums(0)
    is_concave = data.joint.spans is None or data.joint.spans.law.is_concave
    if spans is not None and frailties is None and not is_concave:
        spans = _with_hazards_above_zero(data.parts[1], marginals, spans, first[..., 0])
        weights[1] = spans.rate
    others = [] if spans is None else [hazard_sums(1)]
    sums, span_event_sums = sum(others, first), None
    counts = GroupCounts(data.events, sums[..., 0])
    if spans is not None:
        rows = data.parts[1]
        shares = sums_by(
            rows.patterns, count, rows, marginals, factors, spans.power / spans.hazards
        )
        counts, span_event_sums = (
            counts._replace(events=data.events + shares[..., 0]),
            shares[..., 1:],
        )
        if not data.has_one_period and not can_skip(rows.sets.rows.first < rows.sets.rows.last):
            spread = _spread(rows, marginals, factors, spans, profiles, shares[..., 0])
            counts = counts._replace(spread=Spread(spread, guess.mean))
        # The mean of log H is its value at the unknowns' means, but for the spread.
        assert data.joint.spans is not None
        span_weights, alpha = data.joint.spans.weights, design.log_hazards(guess.mean)
        central = expected_hazards(rows, marginals._replace(cov=0 * marginals.cov), xp.exp(alpha))
        offset += (span_weights * xp.log(xp.maximum(central, _TINY)) + spans.rest).sum()
        offset += (others[0][..., 0] * factors - shares[..., 0] * alpha).sum()
        if frailties is not None:
            offset -= ((spans.power - span_weights) * xp.log(means[data.frailty_groups[1]])).sum()
    return Counted(
        counts, factors, sums[..., 1:], span_event_sums, tuple(weights), spans, frailties, offset
    )
