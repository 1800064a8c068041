"""Quantiles of weighted draws, with two control variates. It runs on the host.

Each draw has a twin, made from the same noise by the Gaussian fit alone. And most of what makes the
weights uneven is the log-likelihood's cubic term. The twins, weighted by one plus that term, have a
distribution function in closed form, so their sampling error is known and can be taken off.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from pslib_jax.inference.dense.draws import Draws
from pslib_jax.inference.dense.transport import Transport
from pslib_jax.smc.weights import normalize

_END, _REACH, _STEP = 1.959964, 0.4, 0.2
_CUTS = _STEP * np.arange(-35, 36)  # in sds


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _cubed(third: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """The sum over rows of r (z'x)^3, for paths x (J, p, K)."""
    total = np.zeros(paths.shape[2], paths.dtype)
    for tensor, x in zip(third.astype(paths.dtype), paths, strict=True):
        squares = (x[:, None] * x).reshape(-1, x.shape[1])
        total += ((tensor.reshape(len(x), -1) @ squares) * x).sum(axis=0)
    return total


def _below(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(N, cuts): the weight of each row's scores (N, K) that lie below each cut."""
    bins = np.clip(scores * (1 / _STEP) + (len(_CUTS) + 1) / 2, 0, len(_CUTS)).astype(np.intp)
    return np.cumsum([np.bincount(row, weights, len(_CUTS) + 1) for row in bins], axis=1)[:, :-1]


def _invert(below: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(N, scores): where each row of `_below` reaches some normal scores."""
    # Noise can make the far tails fall; sorting is the closest rising version.
    rows = ndtri(np.sort(below.clip(1e-9, 1 - 1e-9), axis=1))
    return np.array([np.interp(scores, row, _CUTS) for row in rows])


def controlled_quantiles(
    transport: Transport,
    draws: Draws,
    matrix: np.ndarray,
    third: np.ndarray | None,
    grid: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles (grid, J, m) of the deviations, and the larger error (J, m) of their 95% ends.

    Args:
        matrix: (m, at most p), from an interval's first coefficients to the quantities.
        third: (J, p, p, p), the sums of r z z z; None leaves the cubic term out.
        grid: the normal scores of the quantiles.
    """
    own, twins, roots = (
        (matrix.astype(it.dtype) @ it[:, : matrix.shape[1]]).reshape(-1, it.shape[2])
        for it in (draws.paths, draws.gaussian, transport.to_path)
    )
    weights, size = np.exp(normalize(draws.log_weights)[0]), own.shape[1]
    tiny = np.finfo(own.dtype).tiny
    centre, spread = own.mean(axis=1, keepdims=True), own.std(axis=1, keepdims=True)
    sd = np.linalg.norm(roots, axis=1, keepdims=True) + tiny
    own, twins = (own - centre) / (spread + tiny), twins / sd
    mimics, exact = np.full(size, 1 / size), ndtr(_CUTS)
    if third is not None:
        slope = np.einsum("jpqr,jqr->jp", third, transport.to_path @ transport.to_path.mT)
        cubic = (
            slope.ravel() @ draws.gaussian.reshape(-1, size) / 2 - _cubed(third, draws.gaussian) / 6
        )
        cubic -= cubic.mean()
        share = (weights @ cubic) * size / (cubic @ cubic + tiny)
        skew = share * _cubed(third, transport.to_path @ (roots / sd).T) / 6
        mimics, exact = (
            mimics * (1 + share * cubic),
            exact + np.outer(skew, (_CUTS**2 - 1) * _density(_CUTS)),
        )

    plain, control = _below(own, weights), _below(twins, mimics) - exact
    tail = own.dtype.type(ndtr(-_END))
    ends = _invert(plain, np.array([-_END, _END])).astype(own.dtype).T
    # A draw with scales of its own follows its twin only in part: regress one error on the other.
    products = np.zeros((2, 3, len(own)))
    for sums, end, beyond in zip(products, ends[..., None], (np.less, np.greater), strict=True):
        a = (beyond(own, end) - tail) * weights.astype(own.dtype)
        b = (beyond(twins, end) - tail) * mimics.astype(own.dtype)
        sums[:] = [np.einsum("nk,nk->n", *pair) for pair in ((a, a), (a, b), (b, b))]
    follows = np.clip(products[:, 1].sum(axis=0) / products[:, 2].sum(axis=0), 0, 1)
    variances = products[:, 0] - 2 * follows * products[:, 1] + follows**2 * products[:, 2]
    around = _END * np.array([-1, 1]) + np.array([[-_REACH], [_REACH]])
    found = _invert(plain - follows[:, None] * control, np.append(grid, around))
    slopes = (found[:, -2:] - found[:, -4:-2]).T / (2 * _REACH * _density(np.array(_END)))
    errors = (np.sqrt(variances.clip(0)) * slopes).max(axis=0)
    shape = len(transport.centre), len(matrix)
    quantiles = (centre + spread * found[:, : len(grid)]).T.reshape(-1, *shape)
    return quantiles, (errors * spread[:, 0]).reshape(shape)
