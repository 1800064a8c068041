"""Quantiles of weighted draws, with a control variate (Glasserman 2004, Monte Carlo Methods in
Financial Engineering, section 4.1).

Each draw has a twin, which the Gaussian fit alone made from the same noise. The twins' distribution
function G is known, so the error of their empirical one is known too. That of the draws, F, shares
much of it:

    F(x)  <-  F(x) - b (empirical G(x) - G(x)),

where b regresses one error on the other at the ends of a 95% interval.

Under a given prior, most of what makes the weights uneven is the log-likelihood's cubic term c. The
twins then follow the draws more closely if they are weighted by 1 + a c, where a regresses the
weights on c. Their G is still known. It is the first term of an Edgeworth series,
Phi(z) + skew (z^2 - 1) phi(z), in which `skew` is minus a sixth of the third cumulant.

There are N quantities, each standardised, and distribution functions are tabulated at `_CUTS`.
"""

import math
from typing import NamedTuple

import numpy as np

from pslib_jax.inference.dense.draws import Draws
from pslib_jax.inference.dense.proposal import Proposal
from pslib_jax.smc.arrays import (
    Array,
    compiled_unless_numpy,
    fold,
    histograms,
    namespace,
    special,
)
from pslib_jax.smc.monotone import interpolate
from pslib_jax.smc.weights import normalize

_STEP = 0.2
_CUTS = _STEP * np.arange(-35, 36)  # in sds
_TAIL, _END = 0.025, 1.959964  # of a 95% interval, as a probability and as a normal score
_REACH = 0.4  # the scores either side of an end, from which its density is found
_LEAST_PROBABILITY = 1e-7


class Quantiles(NamedTuple):
    values: Array  # (scores, J, m)
    error: Array  # (J, m), the larger Monte Carlo error of the two ends of a 95% interval


class _Sample(NamedTuple):
    values: Array  # (N, K), standardised
    weights: Array  # (K,)

    def distribution(self) -> Array:
        """(N, cuts): the weight that lies below each cut."""
        xp, count = namespace(self), len(_CUTS)
        bins = xp.clip(self.values * (1 / _STEP) + (count + 1) / 2, 0, count).astype(int)
        return xp.cumsum(histograms(bins, self.weights, count + 1), axis=1)[:, :-1]

    def tail_errors(self, ends: Array, side: int) -> Array:
        """(N, K): each draw's part in the error of the weight beyond the ends (N,)."""
        dtype = self.values.dtype
        is_beyond = self.values > ends[:, None] if side > 0 else self.values < ends[:, None]
        return (is_beyond.astype(dtype) - _TAIL) * self.weights.astype(dtype)


def _normal_density(z: Array | float) -> np.ndarray:
    return np.exp(-np.square(z) / 2) / math.sqrt(2 * math.pi)


def _invert(distribution: Array, scores: Array) -> Array:
    """(N, scores): where each distribution function reaches some normal scores."""
    xp, dtype = namespace(distribution), distribution.dtype
    # Noise can make the far tails fall; sorting is the closest rising version.
    rising = xp.sort(distribution.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY), axis=1)
    return interpolate(
        xp.asarray(scores, dtype), special(xp).ndtri(rising), xp.asarray(_CUTS, dtype)
    )


def _cubed(third: Array, paths: Array) -> Array:
    """(K,): the sum over rows of r (x'd)^3, for deviations d (J, P, K)."""
    xp, tensors = namespace(paths), third.astype(paths.dtype)

    def add(total: Array, j: int) -> Array:
        path = paths[j]
        squares = (path[:, None] * path).reshape(-1, path.shape[1])
        return total + ((tensors[j].reshape(len(path), -1) @ squares) * path).sum(axis=0)

    return fold(add, xp.zeros(paths.shape[2], paths.dtype), len(paths))


def _with_cubic_term(
    proposal: Proposal, draws: Draws, third: Array, directions: Array, weights: Array
) -> tuple[Array, Array]:
    """The twins' weights (K,), and each quantity's skew (N,) under them.

    `directions` (N, D) are the unit vectors along which the innovations move each quantity.
    """
    xp, size, dtype = namespace(weights), len(weights), weights.dtype
    cov = proposal.to_path @ proposal.to_path.mT
    # The Gaussian fit has already taken up the part of the cubic that a linear term can mimic.
    linear = xp.einsum("jpqr,jqr->jp", third.astype(cov.dtype), cov)
    cubic = linear.ravel() @ draws.twins.reshape(-1, size) / 2 - _cubed(third, draws.twins) / 6
    cubic = (cubic - cubic.mean()).astype(dtype)
    strength = size * (weights @ cubic) / (cubic @ cubic + xp.finfo(dtype).tiny)
    skew = strength * _cubed(third, proposal.to_path @ directions.T).astype(dtype) / 6
    return (1 + strength * cubic) / size, skew


def _regression(own: _Sample, twins: _Sample, ends: Array) -> tuple[Array, Array]:
    """b (N,), and the variance (2, N) that it leaves in the weight beyond each end (N, 2)."""
    xp, sums = namespace(ends), []
    for end, side in zip(ends.T, (-1, 1), strict=True):
        ours, theirs = own.tail_errors(end, side), twins.tail_errors(end, side)
        pairs = (ours, ours), (ours, theirs), (theirs, theirs)
        sums.append(xp.stack([xp.einsum("nk,nk->n", *pair) for pair in pairs]))
    own_variance, covariance, twin_variance = xp.stack(sums, axis=1).astype(own.weights.dtype)
    # A draw with scales of its own follows its twin only in part.
    slope = xp.clip(covariance.sum(axis=0) / twin_variance.sum(axis=0), 0, 1)
    return slope, own_variance - 2 * slope * covariance + slope**2 * twin_variance


@compiled_unless_numpy()
def controlled_quantiles(
    proposal: Proposal, draws: Draws, matrix: Array, third: Array | None, scores: Array
) -> Quantiles:
    """The quantiles of m linear functions of each interval's deviations.

    Args:
        matrix: (m, at most P), from an interval's first coefficients to the quantities.
        third: (J, P, P, P), from `third_moments`; None leaves the cubic term out.
        scores: the normal scores of the quantiles.
    """
    xp = namespace(draws)
    values, twin_values, directions = (
        (matrix.astype(it.dtype) @ it[:, : matrix.shape[1]]).reshape(-1, it.shape[2])
        for it in (draws.particles.deviations, draws.twins, proposal.to_path)
    )
    weights, tiny = xp.exp(normalize(draws.log_weights)[0]), xp.finfo(values.dtype).tiny
    centre, spread = values.mean(axis=1, keepdims=True), values.std(axis=1, keepdims=True)
    twin_sd = xp.linalg.norm(directions, axis=1, keepdims=True) + tiny
    own = _Sample((values - centre) / (spread + tiny), weights)
    twins = _Sample(twin_values / twin_sd, xp.full_like(weights, 1 / len(weights)))
    known = special(xp).ndtr(xp.asarray(_CUTS, weights.dtype))
    if third is not None:
        cubic_weights, skew = _with_cubic_term(
            proposal, draws, third, directions / twin_sd, weights
        )
        twins = twins._replace(weights=cubic_weights)
        edgeworth = xp.asarray((_CUTS**2 - 1) * _normal_density(_CUTS), weights.dtype)
        known = known + xp.outer(skew, edgeworth)

    plain, both_ends = own.distribution(), np.array([-_END, _END])
    slope, variances = _regression(own, twins, _invert(plain, both_ends).astype(values.dtype))
    controlled = plain - slope[:, None] * (twins.distribution() - known)

    # An end's error is that of the weight beyond it, over the density there.
    widths = _invert(controlled, both_ends + _REACH) - _invert(controlled, both_ends - _REACH)
    per_probability = widths.T / (2 * _REACH * float(_normal_density(_END)))
    errors = (xp.sqrt(variances.clip(0)) * per_probability).max(axis=0)
    centre, spread = centre.astype(weights.dtype), spread.astype(weights.dtype)
    quantiles, shape = centre + spread * _invert(controlled, scores), (-1, len(matrix))
    return Quantiles(
        quantiles.T.reshape(len(scores), *shape), (errors * spread[:, 0]).reshape(shape)
    )
