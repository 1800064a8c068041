"""One hazard ratio for each coefficient: its path, averaged as Cox's estimate would average it."""

from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment import variation
from pslib_jax.analysis.prediction.queries import read_times
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.ends import average_ends
from pslib_jax.analysis.reporting.information import period_weights


def hazard_ratios(fit: FitRecord, level: float = 0.95, periods: Any = None) -> pd.DataFrame:
    """Tabulate one hazard ratio for each coefficient but the intercept.

    Where an effect changes, its log hazard ratio is averaged over time, with each interval
    weighted by the information that it holds about the coefficient: roughly, its events times the
    covariate's variance among those at risk. Cox's estimate takes the same average. For `s(x)`
    the row is the linear part alone.

    Args:
        level: the probability inside the equal-tailed credible intervals.
        periods: times that cut follow-up into periods, for an average over each: `[1, 5]` gives
            up to 1, 1 to 5, and after 5.

    Returns:
        A frame indexed by coefficient, and then by period if there are any, with `hazard_ratio`
        (the exponential of the posterior mean), `lower`, `upper`, and `probability_varying`,
        which `time_variation` gives for the coefficient's term.
    """
    table = averaged_ratios(fit, level, periods)
    each = len(table) // max(len(fit.names) - 1, 1)
    return table.assign(probability_varying=np.repeat(probabilities(fit), each))


def averaged_ratios(fit: FitRecord, level: float, periods: Any = None) -> pd.DataFrame:
    """`hazard_ratios` without its last column, which costs a Gaussian fit."""
    bounds = _read_periods(fit, periods)
    weights = period_weights(fit, bounds)
    mean = np.einsum("jk,ajk->ka", fit.mean[:, 1:], weights)
    ends = average_ends(fit, level, weights.transpose(2, 0, 1)).values
    index = pd.Index(fit.names[1:], name="term")
    if periods is not None:
        index = pd.MultiIndex.from_product([index, pd.IntervalIndex.from_breaks(bounds)])
        index = index.set_names(["term", "period"])
    with np.errstate(over="ignore"):
        values = np.exp([mean, *ends]).reshape(3, -1).T
    return pd.DataFrame(values, index, ["hazard_ratio", "lower", "upper"])


def averaged_draws(fit: FitRecord) -> np.ndarray:
    """(draws, p - 1) each log hazard ratio, averaged over all of follow-up."""
    (weights,) = period_weights(fit, _read_periods(fit, None))
    return np.einsum("djk,jk->dk", fit.paths[..., 1:], weights)


def _read_periods(fit: FitRecord, periods: Any) -> np.ndarray:
    start, end = fit._study.entry.min(), fit.edges[-1]
    cuts = np.empty(0) if periods is None else read_times(fit, periods, "periods")
    inside = cuts[(cuts > start) & (cuts < end)]  # the outer ends may be given too
    if (np.diff(cuts) <= 0).any() or max(np.sum(cuts <= start), np.sum(cuts >= end)) > 1:
        raise DataError(
            f"periods must be increasing times within the follow-up, {start:.6g} to {end:.6g}."
        )
    return np.concatenate([[start], inside, [end]])


def probabilities(fit: FitRecord) -> np.ndarray:
    """(p - 1,) the probability that each coefficient's term varies in time."""
    result = np.full(len(fit.names), np.nan)
    if len(fit.names) > 1:
        by_term = variation.time_variation(fit)["probability_varying"]
        for term, columns in fit._study.schema.terms.items():
            result[list(columns)] = by_term.get(term, np.nan)
    return result[1:]
