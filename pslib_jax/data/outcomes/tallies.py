"""Weighted counts of times."""

import numpy as np
import pandas as pd

from pslib_jax.data.outcomes.times import ROUNDING

_SAMPLE, _TIED_SHARE = 2000, 0.1  # so many ties in a sample mean under 10,000 distinct times


def _ordered(times: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times in order, with their weights. Equal times may have been merged."""
    if len(times) > 10 * _SAMPLE:
        sample = times[:: len(times) // _SAMPLE]
        if len(pd.unique(sample)) < (1 - _TIED_SHARE) * len(sample):  # counting is quicker
            codes, times = pd.factorize(times, use_na_sentinel=False)
            weights = np.bincount(codes, weights)
    if len(times) == 0 or weights.min() == weights.max():  # sorting alone is far quicker
        return np.sort(times), weights
    order = np.argsort(times)
    return times[order], weights[order]


def tally(times: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the weight up to and including each."""
    times, weights = _ordered(times, weights)
    ends_tie = np.diff(times, append=np.inf) > ROUNDING * times
    return times[ends_tie], np.cumsum(weights)[ends_tie]


def weight_from(times: np.ndarray, weights: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The weight of the times that are at, or later than, each of `at`."""
    times, weights = _ordered(times, weights)
    later = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
    return later[np.searchsorted(times, at * (1 - ROUNDING))]


def time_up_to(times: np.ndarray, weights: np.ndarray, at: np.ndarray) -> np.ndarray:
    """For each t of `at`, the weighted sum of min(times, t)."""
    times, weights = _ordered(times, weights)
    ended = np.searchsorted(times, at)
    spent, gone = (np.append(0.0, np.cumsum(it)) for it in (weights * times, weights))
    return np.asarray(spent[ended] + at * (gone[-1] - gone[ended]))


def spread(
    lower: np.ndarray, upper: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `tally`, with each weight spread evenly over its (lower, upper]. Both ends are times."""
    wide = upper - lower > 1e-6 * upper  # narrower spans would cost the sums their precision
    if not wide.any():
        return tally(upper, weights)
    exact, totals = tally(upper[~wide], weights[~wide])
    lower, upper, weights = lower[wide], upper[wide], weights[wide]
    ends = np.concatenate([exact, np.unique(lower), np.unique(upper)])
    times = tally(ends, np.ones(len(ends)))[0]
    density = weights / (upper - lower)
    passed = time_up_to(upper, density, times) - time_up_to(lower, density, times)
    passed += np.append(0.0, totals)[np.searchsorted(exact, times, "right")]
    return times, np.maximum.accumulate(np.maximum(passed, 0.0))
