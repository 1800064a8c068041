"""A gamma frailty: what it does to survival, and what a group's follow-up says about it."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, exprel, gammaln

NEWTON_STEPS = 8
# The trapezoid rule over log frailty, stretched to the left, where the tail is only exponential.
_STEPS = np.arange(-7.2, 4.1, 0.4)
NODES, LOG_WEIGHTS = 2 * np.sinh(_STEPS / 2), np.log(0.4 * np.cosh(_STEPS / 2))


class Gamma(NamedTuple):
    """The law of a frailty. The fields broadcast against (subjects, draws)."""

    shape: np.ndarray
    rate: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.shape / self.rate

    def given(self, hazard: np.ndarray) -> "Gamma":
        """The law among those who survived this much cumulative hazard."""
        return Gamma(self.shape, self.rate + hazard)

    def cumulative_hazard(self, hazard: np.ndarray) -> np.ndarray:
        """Minus the log of the mean survival, given the cumulative hazard at a frailty of 1."""
        return self.shape * np.log1p(hazard / self.rate)

    def hazard_for(self, cumulative: np.ndarray) -> np.ndarray:
        """The inverse of `cumulative_hazard`."""
        return self.rate * np.expm1(np.minimum(cumulative / self.shape, 300))


class Evidence(NamedTuple):
    """The follow-up of some units (subjects or groups), at a frailty of 1. Sums are weighted."""

    log_rates: np.ndarray  # (units, draws), summed over the exact events
    events: np.ndarray  # (units, 1), the exact ones
    survived: np.ndarray  # (units, draws) cumulative hazard
    spans: np.ndarray  # (spans, draws) cumulative hazard of each span that holds an event
    weights: np.ndarray  # (spans, 1)
    owners: np.ndarray  # (spans,) their units, in order

    def log_likelihood(self) -> np.ndarray:
        """(units, draws) with no frailty."""
        within = sum_by(self.weights * _log_event(self.spans), self.owners, len(self.events))
        return self.log_rates - self.survived + within


def sum_by(values: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """Add up the rows of each of `count` owners, which are in order."""
    total = np.zeros((count, *values.shape[1:]))
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    total[owners[firsts]] = (
        values if len(firsts) == len(owners) else np.add.reduceat(values, firsts)
    )
    return total


def span_score(hazard: np.ndarray) -> np.ndarray:
    """H / (e^H - 1): one event less the hazard expected before it, given that a span holds it."""
    return 1 / exprel(hazard)


def integrate(evidence: Evidence, precision: np.ndarray) -> tuple[np.ndarray, Gamma]:
    """Each group's log likelihood over a frailty of variance 1 / `precision`, and its posterior.

    Both are closed forms for exact events. With spans the likelihood comes from quadrature, and
    the posterior is the gamma law with the right mean and variance.
    """
    events, survived = evidence.events, evidence.survived
    shape, rate = precision + events, precision + survived
    some = np.where(events > 0, events, 1)
    rising = np.where(events > 0, gammaln(some) - betaln(precision, some), 0)
    total = evidence.log_rates + rising - events * np.log(precision)
    total -= shape * np.log1p(survived / precision)
    if len(evidence.owners):
        at, owners = np.unique(evidence.owners, return_inverse=True)
        extra, (shape[at], rate[at]) = _over_spans(
            Gamma(shape[at], rate[at]), evidence.spans, evidence.weights, owners
        )
        total[at] += extra
    return total, Gamma(shape, rate)


def _over_spans(
    law: Gamma, spans: np.ndarray, weights: np.ndarray, owners: np.ndarray
) -> tuple[np.ndarray, Gamma]:
    """The log mean under `law` of the chance of an event in every span, and the law given that."""
    shape, rate = law

    def summed(values: np.ndarray) -> np.ndarray:
        return sum_by(weights * values, owners, len(rate))

    # The integrand is log-concave in log frailty: centre the rule on its mode.
    mode = (shape + summed(np.ones_like(spans))) / (rate + summed(np.minimum(spans, 2) / 2))
    for _ in range(NEWTON_STEPS):
        hazard = spans * mode[owners]
        score = span_score(hazard)
        curvature = rate * mode + summed(score * np.maximum(hazard + score - 1, 0))
        mode = mode * np.exp(np.clip((shape - rate * mode + summed(score)) / curvature, -1.5, 1.5))
    width, hazard = np.minimum(curvature**-0.5, 1.5), spans * mode[owners]
    peak = summed(_log_event(hazard))
    moments = np.zeros((3, *rate.shape))
    for node, log_weight in zip(NODES, LOG_WEIGHTS, strict=True):
        step = np.expm1(width * node)
        log_ratio = summed(_log_event(hazard * np.exp(width * node)[owners])) - peak
        mass = np.exp(log_weight + log_ratio + shape * width * node - rate * mode * step)
        moments += mass, mass * step, mass * step**2
    density = shape * np.log(rate * mode) - rate * mode - gammaln(shape)
    shift = moments[1] / moments[0]
    new_shape = (1 + shift) ** 2 / (moments[2] / moments[0] - shift**2)
    given = Gamma(new_shape, new_shape / (mode * (1 + shift)))
    return density + peak + np.log(width * moments[0]), given


def _log_event(hazard: np.ndarray) -> np.ndarray:
    return np.log(-np.expm1(-np.maximum(hazard, 1e-300)))
