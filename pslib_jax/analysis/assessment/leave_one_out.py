"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, for many units at once.

Without unit i, draw k has the weight w_k = 1 / L_ik. The largest weights are replaced by the
quantiles of a generalised Pareto law that is fitted to them (Vehtari et al. 2024), which gives v_k:

    log p(unit i | the others) = log sum of v_k L_ik - log sum of v_k.

Outside the tail v_k L_ik is 1, so only the tail needs sorting. In a large study most subjects'
weights are so even that they need no smoothing, and the result is -log mean(1 / L_ik). That
follows from the cumulants of log L, with no visit to the draws.
"""

import math

import numpy as np
from scipy.special import ndtri

from pslib_jax.analysis.assessment.cumulants import cumulants_from_moments, log_mean_power
from pslib_jax.analysis.assessment.pointwise import reduce_log_likelihood
from pslib_jax.analysis.prediction.tight.moments import LARGEST_SD
from pslib_jax.analysis.prediction.units import FittedUnits
from pslib_jax.smc.tails import LEAST_TAIL, fit_pareto, tail_size

LEAST_LOG_WEIGHT = math.log(np.finfo(float).tiny)
NUM_TABULATED_SDS = 9  # at which the Pareto k of log-normal weights is computed


def leave_one_out(units: FittedUnits) -> np.ndarray:
    """(units, 3) the log density without the unit, that with it, and the weights' Pareto k."""
    cumulants, weights = cumulants_from_moments(units), units.weights
    sd = weights * np.sqrt(cumulants[:, 1])
    densities = -log_mean_power(cumulants, -weights), log_mean_power(cumulants, weights)
    values = np.column_stack([*densities, sd])
    if (is_even := sd <= LARGEST_SD).any():
        values[is_even, 2] = _shape_if_normal(sd[is_even], len(units.fit.paths))
    if len(rest := np.flatnonzero(~is_even)):
        values[rest] = reduce_log_likelihood(units, _from_draws, rest, weighted=True)
    return values


def _shape_if_normal(sd: np.ndarray, num_draws: int) -> np.ndarray:
    """The k that a fit finds in the quantiles of log-normal weights, for each sd of their logs."""
    sds = np.linspace(1e-3, 1, NUM_TABULATED_SDS) * LARGEST_SD
    scores = ndtri((np.arange(num_draws) + 0.5) / num_draws)
    return np.asarray(np.interp(sd, sds, _from_draws(np.outer(sds, scores))[:, 2]))


def _from_draws(log_likelihood: np.ndarray) -> np.ndarray:
    """From (units, draws). The k is infinite where ties leave too few weights for a fit."""
    num_draws = log_likelihood.shape[1]
    size = tail_size(num_draws)
    lowest, highest = log_likelihood.min(axis=1), log_likelihood.max(axis=1)
    fitted = highest + np.log(np.exp(log_likelihood - highest[:, None]).mean(axis=1))

    log_weights = lowest[:, None] - log_likelihood
    log_weights.partition(-size - 1, axis=1)
    body = np.exp(log_weights[:, : -size - 1]).sum(axis=1)
    largest = np.exp(np.maximum(np.sort(log_weights[:, -size - 1 :], axis=1), LEAST_LOG_WEIGHT))
    lengths = (largest > largest[:, :1]).sum(axis=1)
    smoothed, shapes = largest.copy(), np.full(len(body), np.inf)
    for length in np.unique(lengths[lengths >= LEAST_TAIL]):
        own = lengths == length
        smoothed[own, -length:], shapes[own] = _smoothed(largest[own, -length:], largest[own, :1])
    products = num_draws - size - 1 + (smoothed / largest).sum(axis=1)
    left_out = lowest + np.log(products) - np.log(body + smoothed.sum(axis=1))
    return np.column_stack([left_out, fitted, shapes])


def _smoothed(tail: np.ndarray, cutoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising weights (units, M) above a cutoff as the fitted law spaces them, and its shape."""
    levels = (np.arange(tail.shape[1]) + 0.5) / tail.shape[1]
    with np.errstate(all="ignore"):  # weights that differ only by rounding have no fit
        shape, scale = (np.asarray(it)[:, None] for it in fit_pareto(tail - cutoff))
        quantiles = cutoff + scale * np.expm1(-shape * np.log1p(-levels)) / shape
    return np.where(np.isnan(quantiles), tail, np.minimum(quantiles, tail[:, -1:])), shape[:, 0]
