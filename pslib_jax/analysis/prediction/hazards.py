"""Closed forms for piecewise constant hazards, for every subject and posterior draw at once."""

from functools import cached_property

import numpy as np
from scipy.special import exprel

from pslib_jax.analysis.prediction.gamma import Gamma
from pslib_jax.data.study.partition import snap

LOG_RATE_LIMIT = 300.0  # far beyond any real hazard; its products and squares stay finite
FEW_TIMES = 4  # up to this many, a direct sum for each time beats the running totals


def interval_of(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The index of the interval (a, b] that holds each time. The last interval has no end."""
    snapped = snap(np.ravel(times), edges).reshape(np.shape(times))
    return np.searchsorted(edges[1:-1], snapped, side="left")


def exposure(entry: np.ndarray, exit: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(..., J, rows) the time each row spends in each interval. The last interval has no end."""
    ends = np.append(edges[1:-1], np.inf)
    return np.maximum(np.minimum(exit, ends[:, None]) - np.maximum(entry, edges[:-1, None]), 0)


def to_rates(log_rates: np.ndarray) -> np.ndarray:
    """Exponentiate in place, to rates that are neither zero nor infinite."""
    np.clip(log_rates, -LOG_RATE_LIMIT, LOG_RATE_LIMIT, out=log_rates)
    return np.exp(log_rates, out=log_rates)


def to_survival(cumulative: np.ndarray) -> np.ndarray:
    """From cumulative hazards, in place."""
    return np.exp(np.negative(cumulative, out=cumulative), out=cumulative)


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
        self,
        rates: np.ndarray,
        edges: np.ndarray,
        alive: np.ndarray,
        zero: np.ndarray,
        frailty: Gamma | None = None,
    ) -> None:
        self.rates, self.edges, self.frailty = rates, edges, frailty
        self.alive, self.zero = alive, zero
        self.starts = np.maximum(edges[:-1, None], alive)
        self.widths = np.diff(self.starts, axis=0)[..., None]

    def on(self, edges: np.ndarray) -> "Hazards":
        """The same hazards over a finer partition."""
        rates = self.rates[np.searchsorted(self.edges[1:-1], edges[:-1], side="right")]
        return Hazards(rates, edges, self.alive, self.zero, self.frailty)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        rates = self.rates[self.locate(times)[0]]
        return rates if self.frailty is None else rates * self.frailty.given(self._sum(times)).mean

    def cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return self.averaged(self._sum(times))

    def survival(self, times: np.ndarray) -> np.ndarray:
        return to_survival(self.cumulative_hazard(times))

    def restricted_mean(self, times: np.ndarray) -> np.ndarray:
        """The area under the survival curve up to each time."""
        where, elapsed = self.locate(times)
        rest = self._area(self.at_starts[where], self.rates[where], elapsed)
        return self.certain(times) + self._areas_at_starts[where] + rest

    def time_to_survival(self, probabilities: np.ndarray) -> np.ndarray:
        """The time at which survival has fallen to each probability."""
        target = -np.log(probabilities)[:, None, None]
        if self.frailty is not None:
            target = self.frailty.hazard_for(target)
        interval = (self.at_starts[1:, None] < target).sum(axis=0)
        subject, draw = np.ogrid[: self.rates.shape[1], : self.rates.shape[2]]
        where = interval, subject, draw
        rest = (target - self.at_starts[where]) / self.rates[where]
        return self.starts[interval, subject] - self.zero[:, None] + rest

    def averaged(self, total: np.ndarray) -> np.ndarray:
        """The cumulative hazard of a population, from that at a frailty of 1."""
        return total if self.frailty is None else self.frailty.cumulative_hazard(total)

    def certain(self, times: np.ndarray) -> np.ndarray:
        """How much of each time the subjects are known to have lived."""
        return np.minimum(times[:, None], self.alive - self.zero)[..., None]

    def locate(self, times: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """An index of each time's interval and subject, and the time spent in that interval."""
        clock = times[:, None] + self.zero
        where = interval_of(clock, self.edges), np.arange(len(self.zero))
        return where, np.maximum(clock - self.starts[where], 0)[..., None]

    @cached_property
    def at_starts(self) -> np.ndarray:
        """The cumulative hazard at a frailty of 1, as each interval starts."""
        return running_total(self.rates[:-1] * self.widths)

    @cached_property
    def _areas_at_starts(self) -> np.ndarray:
        return running_total(self._area(self.at_starts[:-1], self.rates[:-1], self.widths))

    def _sum(self, times: np.ndarray) -> np.ndarray:
        if len(times) <= FEW_TIMES:
            spent = exposure(self.alive, times[:, None, None] + self.zero, self.edges)
            # Not a matrix product: on a busy machine, BLAS threads make small ones far slower.
            return np.einsum("tjs,jsd->tsd", spent, self.rates)
        where, elapsed = self.locate(times)
        total = self.rates[where]
        total *= elapsed
        total += self.at_starts[where]
        return total

    def _area(self, before: np.ndarray, rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
        if self.frailty is None:
            return np.exp(-before) * -np.expm1(-rates * widths) / rates
        shape, rate = self.frailty.given(before)
        growth = np.log1p(rates * widths / rate)
        area = growth * exprel((1 - shape) * growth) / rates
        return np.exp(-self.averaged(before)) * rate * area


def running_total(steps: np.ndarray) -> np.ndarray:
    """Zero, then the cumulative sums over the first axis, which `np.cumsum` does not vectorise."""
    total = np.empty((len(steps) + 1, *steps.shape[1:]))
    total[0] = 0
    for index, step in enumerate(steps):
        np.add(total[index], step, out=total[index + 1])
    return total
