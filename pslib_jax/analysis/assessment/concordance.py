"""Harrell's concordance index."""

import numpy as np

from pslib_jax._errors import DataError


def concordance(
    event: np.ndarray, time: np.ndarray, risk: np.ndarray, weights: np.ndarray | None = None
) -> float:
    """The share of comparable pairs in which the higher risk has the earlier event.

    Equal risks count a half, two events at one time are not comparable, and a row counts as often
    as its weight says.
    """
    weights = np.ones(len(risk)) if weights is None else weights
    # Row j outlives an event i if its place is later; at one time, the censored come last.
    place = 2 * np.unique(time, return_inverse=True)[1] + ~event
    rank = np.unique(risk, return_inverse=True)[1]
    counted = weights * event
    pairs = counted @ _later(np.zeros_like(rank), place, weights)
    if pairs <= 0:
        raise DataError("Concordance needs an event that another subject is known to outlive.")
    agreed = counted @ _later(rank, place, weights) / 2
    # Of two unequal ranks, the higher has a 1 at the first bit where they differ.
    for bit in range(int(rank.max()).bit_length()):
        high = (rank >> bit) % 2 == 1
        agreed += (counted * high) @ _later(rank >> (bit + 1), place, weights * ~high)
    return float(agreed / pairs)


def _later(group: np.ndarray, place: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the weight of the rows of its group that have a later place."""
    stride = place.max() + 1
    key = group * stride + place
    order = np.argsort(key)
    before = np.concatenate([[0], np.cumsum(weights[order])])
    first, end = np.searchsorted(key[order], [key + 1, (group + 1) * stride])
    return before[end] - before[first]
