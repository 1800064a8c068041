"""Posterior mean curves of very many subjects, from the mean and covariance of the draws.

Where a subject's log hazards are known closely, its cumulative hazard is log-normal up to terms in
the cube of their sd. Those are far below the Monte Carlo error, and no draw need be visited.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction import bulk
from pslib_jax.analysis.prediction.blocks import map_with_progress, split
from pslib_jax.analysis.prediction.predictor import path_width
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.prediction.tight.moments import LARGEST_SD, ROWS_A_BLOCK, Moments
from pslib_jax.analysis.record import FRAILTY_VARIANCE
from pslib_jax.model.curves.intervals import exposure
from pslib_jax.model.frailty import Gamma

NODES, WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6  # Gauss-Hermite
NUM_BINS = 16  # of the draws of a frailty's variance
# The moments are used while times x intervals x P^2, which measures their cost for a subject, is at
# most this multiple of draws x (P + EXPONENTIAL_COST), the cost of the draws in one interval.
MOST_COST_RATIO, EXPONENTIAL_COST = 10, 30
MOST_COEFFICIENTS = 3000  # intervals x P, which bounds the side of a covariance matrix


class Limits(NamedTuple):
    """Which subjects need no draws."""

    sd: float  # the largest of any log hazard that is used
    spread: float  # the largest sd of log survival, unless the error is `negligible`
    negligible: float  # about ten times the error in survival
    missed: float  # the share of a subject's slopes that `Moments.variance_along` may miss
    new_groups: bool  # whether subjects with the frailty of a new group are among them


FOR_PREDICTIONS = Limits(sd=0.12, spread=0.12, negligible=1e-5, missed=1e-3, new_groups=False)
FOR_SCORES = Limits(sd=LARGEST_SD, spread=0.5, negligible=1e-3, missed=0.05, new_groups=True)


def mean_curves(
    query: Query, quantity: str, times: np.ndarray, limits: Limits = FOR_PREDICTIONS
) -> np.ndarray:
    """(T, subjects) the posterior means, with NaN for the subjects that need the draws."""
    values = np.full((len(times), len(query.rows)), np.nan)
    if not len(times) or not bulk.suits(query, quantity):
        return values
    is_new = quantity == "survival" and (query.enrolled == query.alive).all()
    is_new = is_new and not query.has_new_groups  # the shortcut knows only a gamma frailty
    if query.frailty is not None and not (limits.new_groups and is_new):
        return values
    edges, width = query.fit.edges, path_width(query.fit) + bool(query.rows.offset.any())
    count = np.searchsorted(edges[1:-1], times.max() + query.zero.max()) + 1
    cost_ratio = len(times) * count * width**2 / (query.num_draws * (width + EXPONENTIAL_COST))
    if cost_ratio > MOST_COST_RATIO or count * width > MOST_COEFFICIENTS:
        return values  # the draws are quicker
    moments = Moments(query.fit, query.rows, query.draws)
    frailty = None if query.frailty is None else _Frailty.of(query, moments)

    def fill(block: slice) -> None:
        rows = np.arange(block.start, block.stop)
        means, variances = moments.in_intervals(rows, count)
        rates = np.exp(means + variances / 2)
        for place, time in enumerate(times):
            parts = exposure(query.alive[block], time + query.zero[block], edges)[:count]
            reached = np.flatnonzero(parts.any(axis=1))
            parts *= rates
            total = parts.sum(axis=0)
            known = (variances[reached] <= limits.sd**2).all(axis=0) & np.isfinite(total)
            found = total[known]
            if quantity == "survival":
                stop = reached.max(initial=0) + 1  # later intervals add nothing
                shares = parts[:stop, known] / np.maximum(found, 1e-300)
                variance = moments.variance_along(rows[known], shares, limits.missed)
                if frailty is None:
                    survival = WEIGHTS @ np.exp(-_nodes(found, variance))
                else:
                    slopes = frailty.slopes[:stop] @ moments.design[:, rows[known]]
                    survival = frailty.survival(found, variance, (shares * slopes).sum(axis=0))
                found = _within(limits, survival, found * np.sqrt(variance))
            values[place, rows[known]] = found

    def quietly(block: slice) -> None:
        with np.errstate(all="ignore"):  # a wild subject gets NaN
            fill(block)

    map_with_progress(quietly, split(len(query.rows), 1, ROWS_A_BLOCK), blocks_a_thread=1)
    return values


class _Frailty(NamedTuple):
    """The draws of the frailty's variance in bins of equal size, and how the paths move with it."""

    variances: np.ndarray  # (bins,) the mean of each
    scores: np.ndarray  # (bins,) the same, standardised
    slopes: np.ndarray  # (J, P) the covariances of the paths with the standardised variance

    @classmethod
    def of(cls, query: Query, moments: Moments) -> "_Frailty":
        draws = query.fit._hyperparameters[FRAILTY_VARIANCE][query.draws]
        bins = np.sort(draws).repeat(NUM_BINS).reshape(NUM_BINS, -1).mean(axis=1)
        slopes = moments.deviations @ _standardised(draws).astype(moments.dtype) / len(draws)
        return cls(bins, _standardised(bins), slopes)

    def survival(self, hazard: np.ndarray, variance: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """`slope` is that of the log hazard in the score, and explains a part of its `variance`."""
        rest, total = np.maximum(variance - slope**2, 0), np.zeros(len(hazard))
        for own, score in zip(self.variances, self.scores, strict=True):
            given = hazard * np.exp(slope * score - slope**2 / 2)
            total += WEIGHTS @ np.exp(
                -Gamma.with_variance(own).cumulative_hazard(_nodes(given, rest))
            )
        return total / NUM_BINS


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std() if np.ptp(values) else np.zeros(len(values))


def _nodes(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(3, n) those of a log-normal law, from its mean and the variance of its logarithm."""
    return np.asarray(mean * np.exp(NODES[:, None] * np.sqrt(variance) - variance / 2))


def _within(limits: Limits, survival: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """`survival`, but NaN where the sd of its logarithm is too large."""
    known = (spread <= limits.spread) | (survival * np.expm1(spread) ** 3 < limits.negligible)
    return np.where(known, survival, np.nan)
