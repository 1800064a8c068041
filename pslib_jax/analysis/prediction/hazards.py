"""Closed forms for piecewise constant hazards, for every subject and posterior draw at once."""

from functools import cached_property

import numpy as np

from pslib_jax.data.study.partition import snap

LOG_RATE_LIMIT = 300.0  # far beyond any real hazard; its products and squares stay finite
FEW_TIMES = 4  # up to this many, a direct sum for each time beats the running totals


def interval_of(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The index of the interval (a, b] that holds each time. The last interval has no end."""
    snapped = snap(np.ravel(times), edges).reshape(np.shape(times))
    return np.searchsorted(edges[1:-1], snapped, side="left")


def to_rates(log_rates: np.ndarray) -> np.ndarray:
    """Exponentiate in place, to rates that are neither zero nor infinite."""
    np.clip(log_rates, -LOG_RATE_LIMIT, LOG_RATE_LIMIT, out=log_rates)
    return np.exp(log_rates, out=log_rates)


class Hazards:
    """The hazards of some subjects, each known to be alive at a time of its own.

    Methods take times (T,), counted from that time, and return arrays (T, subjects, draws).

    Args:
        rates: (J, subjects, draws) the hazard in each interval. The last one continues forever.
        edges: (J + 1,) the interval ends.
        after: (subjects,) the times at which the subjects are known to be alive.
    """

    def __init__(self, rates: np.ndarray, edges: np.ndarray, after: np.ndarray) -> None:
        self.rates, self.edges, self.after = rates, edges, after
        self.starts = np.maximum(edges[:-1, None], after)
        self.widths = np.diff(self.starts, axis=0)[..., None]

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.rates[self._locate(times)[0]]

    def cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        if len(times) <= FEW_TIMES:
            clock = times[:, None, None] + self.after
            ends = np.append(self.edges[1:-1], np.inf)[:, None]
            spent = np.maximum(np.minimum(clock, ends) - self.starts, 0)
            # Not a matrix product: on a busy machine, BLAS threads make small ones far slower.
            return np.einsum("tjs,jsd->tsd", spent, self.rates)
        where, elapsed = self._locate(times)
        total = self.rates[where]
        total *= elapsed
        total += self._at_starts[where]
        return total

    def survival(self, times: np.ndarray) -> np.ndarray:
        total = self.cumulative_hazard(times)
        return np.exp(np.negative(total, out=total), out=total)

    def restricted_mean(self, times: np.ndarray) -> np.ndarray:
        """The area under the survival curve up to each time."""
        where, elapsed = self._locate(times)
        rest = _area(self._at_starts[where], self.rates[where], elapsed)
        return self._areas_at_starts[where] + rest

    def time_to_survival(self, probabilities: np.ndarray) -> np.ndarray:
        """The time at which survival has fallen to each probability."""
        target = -np.log(probabilities)[:, None, None]
        interval = (self._at_starts[1:, None] < target).sum(axis=0)
        subject, draw = np.ogrid[: self.rates.shape[1], : self.rates.shape[2]]
        where = interval, subject, draw
        rest = (target - self._at_starts[where]) / self.rates[where]
        return self.starts[interval, subject] - self.after[:, None] + rest

    @cached_property
    def _at_starts(self) -> np.ndarray:
        return _running_total(self.rates[:-1] * self.widths)

    @cached_property
    def _areas_at_starts(self) -> np.ndarray:
        return _running_total(_area(self._at_starts[:-1], self.rates[:-1], self.widths))

    def _locate(self, times: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """An index of each time's interval and subject, and the time spent in that interval."""
        clock = times[:, None] + self.after
        where = interval_of(clock, self.edges), np.arange(len(self.after))
        return where, np.maximum(clock - self.starts[where], 0)[..., None]


def _area(cumulative: np.ndarray, rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return np.exp(-cumulative) * -np.expm1(-rates * widths) / rates


def _running_total(steps: np.ndarray) -> np.ndarray:
    """Zero, then the cumulative sums over the first axis, which `np.cumsum` does not vectorise."""
    total = np.empty((len(steps) + 1, *steps.shape[1:]))
    total[0] = 0
    for index, step in enumerate(steps):
        np.add(total[index], step, out=total[index + 1])
    return total
