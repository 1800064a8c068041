"""Closed forms for piecewise constant hazards, for every subject and posterior draw at once.

A subject who is alive at time a, and has the rate lambda_j in interval j, has

    H(t) = sum over j of lambda_j * (the part of (a, t] in interval j),    S(t) = exp(-H(t)).

If a frailty with the law Gamma(shape, rate) at a multiplies the rates, the mean over it is

    S(t) = (1 + H(t) / rate)^-shape,    whose hazard is    lambda(t) * shape / (rate + H(t)).

The derivative in t is that of the interval which holds t, on a cut point and at t = a as well. That
is why the code picks with `where`: `maximum` would share the derivative out at a tie.
"""

from functools import cached_property
from typing import cast

from pslib_jax.model.curves.intervals import interval_of
from pslib_jax.model.curves.mixture import Law, Mixture
from pslib_jax.smc.arrays import Array, Same, in_place, namespace, running_total

FEW_TIMES = 4  # up to this many, a direct sum for each time beats the running totals


def to_survival(cumulative: Same) -> Same:
    """From cumulative hazards. NumPy's are overwritten."""
    return cast(Same, in_place("exp", in_place("negative", cumulative)))


def mean_decay(fall: Same) -> Same:
    """(1 - exp(-x)) / x: the mean of exp(-y) as y runs evenly from 0 to x = `fall`."""
    xp, flat = namespace(fall), fall == 0
    exponent = xp.where(flat, 1, -fall)
    return xp.where(flat, 1 - fall / 2, xp.expm1(exponent) / exponent)


class Hazards:
    """The hazards of some subjects, each known to be alive at a time of its own.

    Methods take times (T,), counted from `zero`, and return arrays (T, subjects, draws).

    Args:
        rates: (J, subjects, draws) the hazard in each interval. The last one continues forever.
        edges: (J + 1,) the interval ends.
        alive: (subjects,) the times at which the subjects are known to be alive.
        zero: (subjects,) the times, no later than those, at which their clocks start.
        frailty: the law, at `alive`, of a factor on the rates. Every method averages over it.
    """

    def __init__(
        self, rates: Array, edges: Array, alive: Array, zero: Array, frailty: Law | None = None
    ) -> None:
        self.rates, self.edges, self.frailty = rates, edges, frailty
        self.alive, self.zero = alive, zero
        self._xp = namespace(rates, edges, alive, zero)
        lefts = edges[:-1, None]
        self.starts = self._xp.where(lefts > alive[None], lefts, alive[None])  # (J, subjects)
        self.widths = (self.starts[1:] - self.starts[:-1])[..., None]  # (J - 1, subjects, 1)

    def on(self, edges: Array) -> "Hazards":
        """The same hazards over a finer partition."""
        rates = self.rates[self._xp.searchsorted(self.edges[1:-1], edges[:-1], side="right")]
        return Hazards(rates, edges, self.alive, self.zero, self.frailty)

    def hazard(self, times: Array) -> Array:
        rates = self.rates[self.locate(times)[0]]
        return rates if self.frailty is None else rates * self.frailty.given(self._sum(times)).mean

    def cumulative_hazard(self, times: Array) -> Array:
        return self.averaged(self._sum(times))

    def survival(self, times: Array) -> Array:
        return to_survival(self.cumulative_hazard(times))

    def restricted_mean(self, times: Array) -> Array:
        """The area under the survival curve up to each time."""
        where, elapsed = self.locate(times)
        rest = _area(self.at_starts[where], self.rates[where], elapsed, self.frailty)
        return self.certain(times) + self._areas_at_starts[where] + rest

    def time_to_survival(self, probabilities: Array) -> Array:
        """The time at which survival has fallen to each probability."""
        xp, (_, num_subjects, num_draws) = self._xp, self.rates.shape
        target = -xp.log(probabilities)[:, None, None]
        if self.frailty is not None:
            target = self.frailty.hazard_for(target)
        interval = (self.at_starts[1:, None] < target[None]).sum(axis=0)
        subject, draw = xp.arange(num_subjects)[None, :, None], xp.arange(num_draws)[None, None]
        where = interval, subject, draw
        rest = (target - self.at_starts[where]) / self.rates[where]
        return self.starts[interval, subject] - self.zero[subject] + rest

    def averaged(self, total: Array) -> Array:
        """The cumulative hazard of a population, from that at a frailty of 1."""
        return total if self.frailty is None else self.frailty.cumulative_hazard(total)

    def certain(self, times: Array) -> Array:
        """How much of each time the subjects are known to have lived."""
        return self._xp.minimum(times[:, None], (self.alive - self.zero)[None])[..., None]

    def locate(self, times: Array) -> tuple[tuple[Array, Array], Array]:
        """An index of each time's interval and subject, and the time spent in that interval."""
        xp, clock = self._xp, times[:, None] + self.zero[None]
        where = interval_of(clock, self.edges), xp.arange(len(self.zero))[None]
        elapsed = clock - self.starts[where]
        return where, xp.where(elapsed < 0, 0, elapsed)[..., None]

    @cached_property
    def at_starts(self) -> Array:
        """The cumulative hazard at a frailty of 1, as each interval starts."""
        return running_total(self.rates[:-1] * self.widths)

    @cached_property
    def _areas_at_starts(self) -> Array:
        return running_total(_area(self.at_starts[:-1], self.rates[:-1], self.widths, self.frailty))

    def _sum(self, times: Array) -> Array:
        """H, the cumulative hazard at a frailty of 1."""
        xp, (where, elapsed) = self._xp, self.locate(times)
        if len(times) > FEW_TIMES:
            total = in_place("multiply", self.rates[where], elapsed)
            return in_place("add", total, self.at_starts[where])
        ahead = xp.arange(len(self.starts), dtype=where[0].dtype)[:, None, None] - where[0][None]
        whole = xp.concatenate([self.widths[..., 0], self.starts[-1:]])  # the last is never picked
        spent = xp.where(ahead < 0, whole[:, None], xp.where(ahead == 0, elapsed[None, ..., 0], 0))
        # Not a matrix product: on a busy machine, BLAS threads make small ones far slower.
        return xp.einsum("jts,jsd->tsd", spent, self.rates)


def _area(before: Array, rates: Array, widths: Array, frailty: Law | None) -> Array:
    """The area under the survival curve over pieces at whose starts H is `before`."""
    xp = namespace(before, rates, widths)
    if frailty is None:
        return xp.exp(-before) * -xp.expm1(-rates * widths) / rates
    if isinstance(frailty, Mixture):
        first, *others = (
            mass * _area(before * factor, rates * factor, widths, gamma)
            for mass, factor, gamma in frailty.parts
        )
        return sum(others, first)
    shape, rate = frailty.given(before)
    growth = xp.log1p(rates * widths / rate)
    area = growth * mean_decay((shape - 1) * growth) / rates
    return xp.exp(-frailty.cumulative_hazard(before)) * rate * area
