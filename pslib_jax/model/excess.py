"""The excess hazard: a death may be the disease's, or one of those that the population has anyway.

A row's whole hazard is h* + h. The population's rate h* is known, from a life table, and the model
is that of the *excess* h. Surviving h* gives a factor with no unknown in it, which is left out. So
the time survived adds -H as ever, and only the deaths differ. Each adds

    log(h* + h)                  at an exact time,
    log(1 - exp(-(H* + H)))      in a span, where H* is h* times the span's length.

Neither is linear in the log hazard. So an exact death is held as a span too, an *instant*, whose
exposure is 1: its H is h, and its H* is h*. With T = H* + H, both terms are a function f(T), and

    the slope in log H      s = p T f'(T),      p = H / T
    minus the curvature     s (s + c H - 1),    c = 1 for a span and 0 for an instant.

Here p is the chance that the death was the disease's. An instant has s = p, so its term is convex
in log h: it levels off at log h* as the excess vanishes. The data then set no floor to the log
hazard, and its posterior has a long tail to the left.
"""

from typing import NamedTuple

from pslib_jax.model.follow_up import CERTAIN, Match, OnlyCause, SpanLaw, span_score
from pslib_jax.smc.arrays import Array, can_skip, in_place, namespace


class Excess(NamedTuple):
    """The `SpanLaw` of deaths that have the population's hazard beside the model's."""

    background: Array  # H*
    has_length: Array  # c, false for an instant

    @property
    def is_concave(self) -> bool:
        return False

    def log_probability(self, hazards: Array) -> Array:
        xp, (background, has_length) = namespace(hazards, self), self._along(hazards)
        total = hazards + background
        if not can_skip(has_length):
            total = xp.where(has_length, -xp.expm1(-total), total)
        return in_place("log", total)

    def score(self, hazards: Array) -> Array:
        xp, (background, has_length) = namespace(hazards, self), self._along(hazards)
        total = hazards + background
        if can_skip(has_length):
            return hazards / total
        return hazards / total * xp.where(has_length, span_score(total), 1)

    def match(self, hazards: Array) -> Match:
        xp, score = namespace(hazards, self), self.score(hazards)
        return Match(
            score, score * (score + self.lengths(hazards) * xp.minimum(hazards, CERTAIN) - 1)
        )

    def slope(self, hazards: Array) -> Array:
        xp, (background, has_length) = namespace(hazards, self), self._along(hazards)
        total = hazards + background
        return 1 / xp.where(has_length, xp.expm1(xp.minimum(total, CERTAIN)), total)

    def lengths(self, hazards: Array) -> Array:
        return self._along(hazards).has_length.astype(hazards.dtype)

    def needs_hazard(self, hazards: Array) -> Array:
        return (self._along(hazards).background == 0).astype(hazards.dtype)

    def _along(self, hazards: Array) -> "Excess":
        """The fields in the type of the hazards, with axes to match their further ones."""
        shape = *self.background.shape, *(1,) * (hazards.ndim - self.background.ndim)
        return Excess(
            self.background.reshape(shape).astype(hazards.dtype),
            self.has_length.reshape(shape) != 0,
        )


def law_of_deaths(rates: Array | None, lower: Array, exit: Array) -> SpanLaw:
    """For deaths (S,) in (lower, exit], or at the exit if that is `lower`, with any rates h*."""
    if rates is None:
        return OnlyCause()
    has_length = lower < exit
    return Excess(rates * namespace(rates, exit).where(has_length, exit - lower, 1), has_length)
