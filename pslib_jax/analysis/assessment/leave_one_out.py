"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, for many units at once.

Without unit i, draw k has the weight w_k = 1 / L_ik. The largest weights are replaced by the
quantiles of a generalised Pareto law that is fitted to them (Vehtari et al. 2024), which gives v_k:

    log p(unit i | the others) = log sum of v_k L_ik - log sum of v_k.

Outside the tail v_k L_ik is 1, so only the tail needs sorting.
"""

import math

import numpy as np

from pslib_jax.smc.tails import LEAST_TAIL, fit_pareto, tail_size

LEAST_LOG_WEIGHT = math.log(np.finfo(float).tiny)


def leave_one_out(log_likelihood: np.ndarray) -> np.ndarray:
    """(units, 3) the log density without the unit, that with it, and the weights' Pareto k.

    The k is infinite where ties leave too few weights for a fit.
    """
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
