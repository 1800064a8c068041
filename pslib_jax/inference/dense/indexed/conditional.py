"""Each group's posterior, given the joint unknowns and the scales.

A group with d_j events, and the cumulative hazard E_j before its own alpha_j, has

    log L = sum over j of d_j alpha_j - E_j exp(alpha_j),        alpha = F u,

where F holds the profiles times their scales, and u ~ N(0, I). The closest Gaussian N(m, V) has

    V = (I + F' diag(r) F)^-1,    m = F' (d - r) + t,    r_j = E_j exp(F_j m + F_j V F_j' / 2).

All groups share the *tilt* t, a Lagrange multiplier that makes the means sum to zero.

Thousands of Gaussians, each a little off, would misjudge the scales. What a Gaussian misses lies
nearly all along one axis, the log of the group's whole hazard h = sum of r. If that has the error
e ~ N(0, c), the posterior is the Gaussian times

    exp(-h (exp(e - c / 2) - 1 - e - (e^2 - c) / 2)),

and the Gauss-Hermite rule gives the moments under this factor.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.inference.dense.indexed.small import inverse, invert_each
from pslib_jax.smc.arrays import Array, fold, for_each_matrix, namespace

_NEWTON_STEPS = 3
_LEAST_KEPT = 0.2  # of a precision, when the spread is taken off
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(16)
_LARGEST_LOG, _TINY = 30.0, 1e-20


class Spread(NamedTuple):
    """Where events lie in spans of several intervals, log L has a further term in a = the scales
    times u: (a - centre)' matrix (a - centre) / 2."""

    matrix: Array  # (G, R, R)
    centre: Array  # (G, R)


class GroupCounts(NamedTuple):
    """All that the groups' likelihood needs."""

    events: Array  # (G, J), d
    hazards: Array  # (G, J), E
    spread: Spread | None = None


class Guess(NamedTuple):
    """A Gaussian of each group's unknowns, in terms that hold for any scales."""

    mean: Array  # (G, R), of the scales times u
    half_variances: Array  # (G, J), of alpha
    from_dependence: Array  # (G, J), see `dependence.py`

    def log_factors(self, profiles: Array) -> Array:
        """(G, J): the log of the mean of exp(alpha)."""
        total = self.mean @ profiles.T + self.half_variances + self.from_dependence
        return namespace(total).clip(total, -_LARGEST_LOG, _LARGEST_LOG)


class Conditional(NamedTuple):
    """The posterior of u. The mean, the covariance and the factors have the correction."""

    guess: Guess
    gaussian_cov: Array  # (G, R, R), V
    mean: Array  # (G, R)
    cov: Array  # (G, R, R)
    factors: Array  # (G, J), the mean of exp(alpha)
    tilt: Array  # (R,)
    log_correction: Array  # the sum over the groups of the log of the factor's mean
    gap: Array  # the squared length of the last step, in sds


class _Step(NamedTuple):
    guess: Guess
    cov: Array
    tilt: Array
    gap: Array


def times(matrices: Array, vectors: Array) -> Array:
    """(G, R): each group's matrix times its vector."""
    return namespace(matrices).einsum("grs,gs->gr", matrices, vectors)


def _inverse_of_difference(precision: Array, taken: Array) -> Array:
    """Away from the optimum, the difference need not be positive definite, so it has a floor."""
    xp = namespace(precision)
    values, axes = for_each_matrix(xp.linalg.eigh, xp.nan_to_num(precision - taken))
    floors = _LEAST_KEPT * ((precision @ axes) * axes).sum(axis=1)
    return (axes / xp.maximum(values, floors)[:, None]) @ axes.mT


def _newton_step(counts: GroupCounts, profiles: Array, scales: Array, guess: Guess) -> _Step:
    xp, scaled, size = namespace(profiles), profiles * scales[None], len(scales)
    pairs = (scaled[:, :, None] * scaled[:, None]).reshape(len(scaled), -1)
    rates = counts.hazards * xp.exp(guess.log_factors(profiles))
    identity = xp.eye(size, dtype=rates.dtype)[None]
    precision, slope = identity + (rates @ pairs).reshape(-1, size, size), xp.zeros_like(guess.mean)
    if (spread := counts.spread) is None:
        cov = inverse(precision)
    else:
        cov = _inverse_of_difference(precision, spread.matrix * xp.outer(scales, scales)[None])
        slope = times(spread.matrix, guess.mean - spread.centre) * scales[None]
    guess = guess._replace(half_variances=cov.reshape(len(cov), -1) @ pairs.T / 2)

    mean, rates = guess.mean / scales[None], counts.hazards * xp.exp(guess.log_factors(profiles))
    slope += (counts.events - rates) @ scaled - mean
    tilt = -inverse(cov.sum(axis=0)) @ (mean + times(cov, slope)).sum(axis=0)
    step = times(cov, slope + tilt[None])
    # Newton's method overshoots where a log hazard must rise far.
    longest = xp.abs(step @ scaled.T).max(axis=1, keepdims=True)
    beyond = xp.maximum(longest, 1)
    mean = mean + step * (1 + xp.log(beyond)) / beyond
    gap = (step * (slope + tilt[None])).sum()
    return _Step(guess._replace(mean=mean * scales[None]), cov, tilt, gap)


def conditional(counts: GroupCounts, profiles: Array, scales: Array, guess: Guess) -> Conditional:
    """A few steps from a guess, for profiles (J, R) and their scales (R,)."""
    xp, scaled = namespace(profiles), profiles * scales[None]

    def advance(last: _Step, _: int) -> _Step:
        return _newton_step(counts, profiles, scales, last.guess)

    first = _newton_step(counts, profiles, scales, guess)
    guess, cov, tilt, gap = fold(advance, first, _NEWTON_STEPS - 1)
    log_factors = guess.log_factors(profiles)
    rates = counts.hazards * xp.exp(log_factors)
    hazard = rates.sum(axis=1, keepdims=True)
    direction = rates @ scaled / (hazard + _TINY)
    axis = times(cov, direction)
    variance = (axis * direction).sum(axis=1, keepdims=True) + _TINY
    axis = axis / xp.sqrt(variance)

    nodes, masses = (xp.asarray(it[None], rates.dtype) for it in (_NODES, _MASSES / _MASSES.sum()))
    error = xp.sqrt(variance) * nodes
    growth = xp.expm1(xp.minimum(error - variance / 2, _LARGEST_LOG))
    masses = masses * xp.exp(-hazard * (growth - error - (error**2 - variance) / 2))
    total = masses.sum(axis=1, keepdims=True)
    shift, square, mean_growth = (
        (masses * values).sum(axis=1, keepdims=True) / total for values in (nodes, nodes**2, growth)
    )
    widening = (square - shift**2 - 1) * axis

    # The tilt moves so that the means sum to zero again.
    mean = guess.mean / scales[None] + axis * shift
    further_tilt = -inverse(cov.sum(axis=0)) @ mean.sum(axis=0)
    further = cov @ further_tilt
    return Conditional(
        guess=guess,
        gaussian_cov=cov,
        mean=mean + further,
        cov=cov + widening[:, :, None] * axis[:, None],
        factors=xp.exp(log_factors + further @ scaled.T) * (1 + mean_growth),
        tilt=tilt + further_tilt,
        log_correction=xp.log(total).sum(),
        gap=gap,
    )


def log_evidence(counts: GroupCounts, profiles: Array, scales: Array, found: Conditional) -> Array:
    """The log of the likelihood's integral over all groups: the lower bound, corrected."""
    xp, guess, cov = namespace(profiles), found.guess, found.gaussian_cov
    expected = counts.events * (guess.mean @ profiles.T)
    expected -= counts.hazards * xp.exp(guess.log_factors(profiles))
    log_dets = invert_each(cov)[1]
    squares = (guess.mean / scales[None]) ** 2 + xp.diagonal(cov, axis1=1, axis2=2) - 1
    divergence = (squares.sum() - log_dets.sum()) / 2
    # The density of the groups' sum at 0, in the posterior over that in the prior.
    of_sum = -invert_each(cov.mean(axis=0))[1] / 2
    if counts.spread is not None:
        apart = guess.mean - counts.spread.centre
        moments = apart[:, :, None] * apart[:, None] + cov * xp.outer(scales, scales)[None]
        divergence -= (counts.spread.matrix * moments).sum() / 2
    return expected.sum() - divergence + of_sum + found.log_correction


def informed_shares(found: Conditional) -> Array:
    """(G, R): how much of each unknown's variance under the prior the data take away."""
    return 1 - namespace(found).diagonal(found.cov, axis1=1, axis2=2)


def slopes_in_scales(found: Conditional) -> Array:
    """(R,): the slope of the log evidence in each component's log scale, E sum of u^2 - (G - 1)."""
    xp, cov = namespace(found), found.gaussian_cov
    # The sum of zero takes V_g (sum of V)^-1 V_g off each group's covariance.
    taken = (cov.reshape(-1, cov.shape[2]) @ inverse(cov.sum(axis=0))).reshape(cov.shape) * cov
    return (found.mean**2 - informed_shares(found)).sum(axis=0) + 1 - xp.sum(taken, axis=(0, 2))
