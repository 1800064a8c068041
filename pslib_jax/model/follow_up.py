"""The follow-up of independent units, reduced to what their likelihood needs.

A unit is a subject, or a group whose rows share a frailty. A row survives from its entry to a time
`lower`, which gives the factor exp(-H) for the cumulative hazard H between them. Then it is
censored, or has its event at that time, or has it somewhere in a *span* (lower, exit], which gives
the factor 1 - exp(-H) for the cumulative hazard H of the span. Another likelihood for the events,
such as that of `excess.py`, is another `SpanLaw`.

Shapes: U units, S spans, and K draws of the parameters along the last axis.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pslib_jax.model.curves.intervals import bounded, exposure, interval_of
from pslib_jax.smc.arrays import Array, Index, Same, in_place, namespace, segment_sum

_SERIES_BELOW = 0.01  # here the first term that `span_score` leaves out is under 1e-16
_SCORE_VANISHES_AT = 1000.0
_BENDS_BETWEEN = 1e-6, 30.0  # 1 - exp(-H) is H below these values, and 1 above them
CERTAIN = 80.0  # a cumulative hazard whose exponential is still finite in float32


class Match(NamedTuple):
    """The derivatives of a span's log-likelihood in log H."""

    slope: Array
    curvature: Array  # minus the second one


class SpanLaw(Protocol):
    """The log-likelihood f of an event in a span, as a function of the span's hazard H > 0.

    A law is a pytree whose arrays have an entry for each span. The hazards may have further axes.
    """

    @property
    def is_concave(self) -> bool:
        """Whether f is sure to be concave in log H."""

    def log_probability(self, hazards: Array) -> Array:
        """f."""

    def score(self, hazards: Array) -> Array:
        """H f', in a form that `jax.grad` can follow."""

    def match(self, hazards: Array) -> Match:
        """Quickly, and only as exactly as a stand-in needs."""

    def slope(self, hazards: Array) -> Array:
        """f'."""

    def lengths(self, hazards: Array) -> Array | float:
        """c, in f'' = -f' (f' + c). It is 1 for a stretch of time, and 0 for an instant."""

    def needs_hazard(self, hazards: Array) -> Array | float:
        """1 if the event could not have happened at H = 0, and otherwise 0."""


class OnlyCause(NamedTuple):
    """The `SpanLaw` where the model's hazard is the only one: f = log(1 - exp(-H))."""

    @property
    def is_concave(self) -> bool:
        return True

    def log_probability(self, hazards: Array) -> Array:
        return log_event_probability(hazards)

    def score(self, hazards: Array) -> Array:
        return span_score(hazards)

    def match(self, hazards: Array) -> Match:
        xp = namespace(hazards)
        hazards = xp.clip(hazards, *_BENDS_BETWEEN)
        slope = hazards / xp.expm1(hazards)
        return Match(slope, slope * (slope + hazards - 1))

    def slope(self, hazards: Array) -> Array:
        xp = namespace(hazards)
        return 1 / xp.expm1(xp.minimum(hazards, CERTAIN))

    def lengths(self, hazards: Array) -> float:
        return 1.0

    def needs_hazard(self, hazards: Array) -> float:
        return 1.0


class SpanHazards(NamedTuple):
    """The spans that hold an event, in any order."""

    hazards: Array  # (S, K) cumulative, at a frailty of 1
    weights: Array  # (S, 1); 0 marks padding, whose hazard may be 0
    units: Array  # (S,) the position of each span's unit
    law: SpanLaw = OnlyCause()

    def safe(self) -> Array:
        return safe_hazards(self.hazards, self.weights)

    def sum_by_unit(self, values: Array, count: int) -> Array:
        """The weighted sums (U, K) of `values` (S, K) over the spans of each of `count` units."""
        return segment_sum(self.weights.astype(values.dtype) * values, self.units, count)


class FollowUp(NamedTuple):
    """What happened to U units, and the hazards that they met under K draws."""

    events: Array  # (U, 1) the weighted number of events at known times
    survived: Array  # (U, K) the weighted cumulative hazard survived, at a frailty of 1
    spans: SpanHazards | None


class Spells(NamedTuple):
    """The times (n,) of some rows. `lower` is `exit` unless the row's event lies in a span."""

    entry: Array
    lower: Array
    exit: Array


class RowTerms(NamedTuple):
    """What n rows bring to the likelihood, unweighted and at a frailty of 1."""

    log_hazard_at_exit: Array  # (n, K)
    survived: Array  # (n, K) the cumulative hazard from entry to `lower`
    span_hazards: Array  # (S, K) the cumulative hazard from `lower` to exit


def row_terms(log_rates: Array, edges: Array, spells: Spells, spanned: Index) -> RowTerms:
    """From the rows' log hazards (J, n, K), which NumPy overwrites. `spanned` picks S rows."""
    xp, (entry, lower, exit) = namespace(log_rates, spells), spells
    log_rates = bounded(log_rates)
    at_exit = log_rates[interval_of(exit, edges), xp.arange(len(exit))]
    rates = in_place("exp", log_rates)
    before, within = exposure(entry, lower, edges), exposure(lower[spanned], exit[spanned], edges)
    return RowTerms(
        at_exit,
        xp.einsum("jn,jnk->nk", before, rates),
        xp.einsum("js,jsk->sk", within, rates[:, spanned]),
    )


def least_hazard(dtype: np.dtype) -> float:
    """Far below any real hazard, with room left to scale it or its reciprocal without overflow."""
    return float(np.finfo(dtype).tiny) ** (2 / 3)


def safe_hazards(hazards: Array, weights: Array) -> Array:
    """Spans' hazards (S, K), kept above 0 and below infinity. Padding, of weight 0, gets 1."""
    xp, least = namespace(hazards, weights), least_hazard(hazards.dtype)
    return xp.where(weights > 0, xp.clip(hazards, least, 1 / least), 1)


def log_event_probability(hazard: Array) -> Array:
    """log(1 - exp(-H)), for an event in a span of cumulative hazard H > 0."""
    return in_place("log", in_place("negative", in_place("expm1", -hazard)))


def span_score(hazard: Same) -> Same:
    """H / (exp(H) - 1), the derivative of `log_event_probability` in log H.

    It is the one event less the hazard expected before it, given that the span holds it.
    """
    xp = namespace(hazard)
    small = xp.minimum(hazard, _SERIES_BELOW)
    large = xp.clip(hazard, _SERIES_BELOW / 2, _SCORE_VANISHES_AT)
    square = small * small
    series = 1 - small / 2 + square * (1 / 12 - square / 720)
    return xp.where(hazard < _SERIES_BELOW, series, large * xp.exp(-large) / -xp.expm1(-large))
