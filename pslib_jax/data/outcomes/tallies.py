"""Weighted counts of times."""

import numpy as np

from pslib_jax.data.outcomes.times import ROUNDING


def ordered(times: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times in order, with their weights."""
    if len(times) == 0 or weights.min() == weights.max():  # sorting alone is far quicker
        return np.sort(times), weights
    order = np.argsort(times)
    return times[order], weights[order]


def tally(times: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the weight up to and including each."""
    times, weights = ordered(times, weights)
    ends_tie = np.diff(times, append=np.inf) > ROUNDING * times
    return times[ends_tie], np.cumsum(weights)[ends_tie]


def weight_from(times: np.ndarray, weights: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The weight of the times that are at, or later than, each of `at`."""
    times, weights = ordered(times, weights)
    later = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
    return later[np.searchsorted(times, at * (1 - ROUNDING))]
