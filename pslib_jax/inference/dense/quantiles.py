"""Quantiles of weighted draws, with the Gaussian fit as a control variate. It runs on the host."""

import numpy as np
from scipy.special import ndtr

_END = 1.959964


def controlled_quantiles(
    draws: np.ndarray, weights: np.ndarray, gaussian: np.ndarray, sd: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles (grid, N) at normal scores, and the larger error (N,) of a 95% interval's ends.

    Each of `draws` (N, K) has a twin in `gaussian`, made from the same noise, whose distribution
    is exactly N(0, sd^2). The twins' own sampling error is known, and is taken off.
    """
    scores, size = np.append(grid, [-_END, _END]), len(weights)
    levels, rows = ndtr(scores), np.arange(len(draws))[:, None]
    order = np.argsort(draws, axis=1)
    mass = weights[order]
    # Shifting each row by its number makes one rising sequence, for one interpolation.
    below = (np.cumsum(mass, axis=1) - mass / 2 + rows).ravel()
    wanted = np.clip(levels + rows, below[::size, None], below[size - 1 :: size, None])
    own = np.interp(wanted, below, np.take_along_axis(draws, order, axis=1).ravel())
    rank = np.clip(levels * size - 0.5, 0, size - 1)
    ordered = np.sort(gaussian, axis=1)
    low, high = ordered[:, np.floor(rank).astype(int)], ordered[:, np.ceil(rank).astype(int)]
    twins = low + rank % 1 * (high - low)
    quantiles = own - (twins - sd[:, None] * scores)

    errors, table = [], np.sort(quantiles[:, :-2], axis=1)
    small, tail = weights.astype(draws.dtype), draws.dtype.type(ndtr(-_END))
    slopes = np.gradient(table, grid, axis=1)
    for end, beyond in ((-2, np.less), (-1, np.greater)):
        terms = (beyond(draws, own[:, end, None].astype(draws.dtype)) - tail) * small
        terms -= (beyond(gaussian, twins[:, end, None].astype(draws.dtype)) - tail) / size
        near = np.abs(grid - scores[end]) < 0.45
        density = np.exp(-(_END**2) / 2) / np.sqrt(2 * np.pi)
        errors.append(
            np.sqrt(np.einsum("nk,nk->n", terms, terms)) * slopes[:, near].mean(axis=1) / density
        )
    return table.T, np.maximum(*errors)
