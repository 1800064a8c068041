"""The posterior of the coefficients as a tidy table."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pslib_jax.analysis.prediction.bands import check_probability, credible_interval
from pslib_jax.analysis.record import NORMAL_SCORES, FitRecord


def summary(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the posterior, one row for each term and interval.

    Args:
        level: the probability inside the equal-tailed credible intervals.

    Returns:
        A frame with the columns `term`, `interval` (numbered from 1), `start`, `end`, `mean`,
        `sd`, `lower`, `upper`, and the exponentials of the mean and of the interval's ends:
        `hazard_ratio`, `hazard_ratio_lower`, `hazard_ratio_upper`. For `Intercept` those three
        are the hazard itself when every covariate is 0.
    """
    num_intervals, num_terms = fit.mean.shape
    lower, upper = path_interval(fit, level).transpose(0, 2, 1).reshape(2, -1)
    mean = fit.mean.T.ravel()
    with np.errstate(over="ignore"):
        return pd.DataFrame(
            {
                "term": [name for name in fit.names for _ in range(num_intervals)],
                "interval": np.tile(np.arange(1, num_intervals + 1), num_terms),
                "start": np.tile(fit.edges[:-1], num_terms),
                "end": np.tile(fit.edges[1:], num_terms),
                "mean": mean,
                "sd": fit.sd.T.ravel(),
                "lower": lower,
                "upper": upper,
                "hazard_ratio": np.exp(mean),
                "hazard_ratio_lower": np.exp(lower),
                "hazard_ratio_upper": np.exp(upper),
            }
        )


def path_interval(fit: FitRecord, level: float) -> np.ndarray:
    """(2, J, p) the ends of the intervals, from the sampler's finer quantiles if they reach."""
    check_probability(level, "level")
    score = ndtri((1 + level) / 2)
    if fit._quantiles is None or score > NORMAL_SCORES[-1]:
        return credible_interval(np.moveaxis(fit.paths, 0, -1), level)
    weights = [np.interp([-score, score], NORMAL_SCORES, it) for it in np.eye(len(NORMAL_SCORES))]
    return np.einsum("qe,qjk->ejk", weights, fit._quantiles)
