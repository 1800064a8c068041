"""Posterior mean curves of very many subjects, from the mean and covariance of the draws.

Where a subject's log hazards are known closely, its cumulative hazard is log-normal up to terms in
the cube of their sd. Those are far below the Monte Carlo error, and no draw need be visited.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction import bulk
from pslib_jax.analysis.prediction.blocks import map_blocks, split
from pslib_jax.analysis.prediction.predictor import path_width
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.prediction.tight.moments import LARGEST_SD, MISSED, ROWS_A_BLOCK, Moments
from pslib_jax.model.curves.intervals import exposure

NODES, WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6  # Gauss-Hermite


class Limits(NamedTuple):
    """Which subjects need no draws."""

    sd: float  # the largest of any log hazard that is used
    spread: float  # the largest sd of log survival, unless the error is `negligible`
    negligible: float  # about ten times the error in survival
    missed: float  # as `Moments.variance_along` takes it


FOR_PREDICTIONS = Limits(sd=0.12, spread=0.12, negligible=1e-5, missed=1e-3)
FOR_SCORES = Limits(sd=LARGEST_SD, spread=0.5, negligible=1e-3, missed=MISSED)


def mean_curves(
    query: Query, quantity: str, times: np.ndarray, limits: Limits = FOR_PREDICTIONS
) -> np.ndarray:
    """(T, subjects) the posterior means, with NaN for the subjects that need the draws."""
    values = np.full((len(times), len(query.rows)), np.nan)
    if query.frailty is not None or not len(times) or not bulk.suits(query, quantity):
        return values
    edges, width = query.fit.edges, path_width(query.fit) + bool(query.rows.offset.any())
    count = np.searchsorted(edges[1:-1], times.max() + query.zero.max()) + 1
    if len(times) * count * width**2 > 10 * query.num_draws * (width + 30) or count * width > 3000:
        return values  # the draws are quicker
    moments = Moments(query.fit, query.rows, query.draws)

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
                found = _mean_survival(found, variance, limits)
            values[place, rows[known]] = found

    def quietly(block: slice) -> None:
        with np.errstate(all="ignore"):  # a wild subject gets NaN
            fill(block)

    map_blocks(quietly, split(len(query.rows), 1, ROWS_A_BLOCK), blocks_a_thread=1)
    return values


def _mean_survival(hazard: np.ndarray, variance: np.ndarray, limits: Limits) -> np.ndarray:
    """From the mean of a cumulative hazard and the variance of its logarithm, or else NaN."""
    factors = np.exp(NODES[:, None] * np.sqrt(variance) - variance / 2)
    survival, spread = WEIGHTS @ np.exp(-hazard * factors), hazard * np.sqrt(variance)
    known = (spread <= limits.spread) | (survival * np.expm1(spread) ** 3 < limits.negligible)
    return np.where(known, survival, np.nan)
