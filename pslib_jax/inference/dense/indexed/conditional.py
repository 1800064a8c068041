"""Each group's posterior, given the joint unknowns and the scales.

A group with d_j events, and the cumulative hazard E_j before its own alpha_j, has

    log L = sum over j of d_j alpha_j - E_j exp(alpha_j),        alpha = F u,

where F holds the profiles times their scales, and u ~ N(0, I). The closest Gaussian N(m, V) has

    V = (I + F' diag(r) F)^-1,    m = F' (d - r) + t,    r_j = E_j exp(F_j m + F_j V F_j' / 2).

All strata share the *tilt* t, a Lagrange multiplier that makes the means sum to zero. For random
effects t = 0, and j runs over the group's patterns.

Thousands of Gaussians, each a little off, would misjudge the scales. What a Gaussian misses lies
nearly all along one axis, the log of the group's whole hazard h = sum of r. If that has the error
e ~ N(0, c), the posterior is the Gaussian times

    exp(-h (exp(e - c / 2) - 1 - e - (e^2 - c) / 2)),

and the Gauss-Hermite rule gives the moments under this factor.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.inference.dense.indexed.small import inverse, invert_each
from pslib_jax.model.passes.patterns import GroupDesign
from pslib_jax.smc.arrays import Array, fold, for_each_matrix, namespace

_NEWTON_STEPS = 3
_NORM = 8  # stands for the largest of the steps of a group's patterns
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

    events: Array  # (U, J), d
    hazards: Array  # (U, J), E
    spread: Spread | None = None


class Guess(NamedTuple):
    """A Gaussian of each group's unknowns, in terms that hold for any scales."""

    mean: Array  # (G, R), of the scales times u
    half_variances: Array  # (U, J), of alpha
    from_dependence: Array  # (U, J), see `dependence.py`

    def log_factors(self, design: GroupDesign) -> Array:
        """(U, J): the log of the mean of exp(alpha)."""
        total = design.log_hazards(self.mean) + self.half_variances + self.from_dependence
        return namespace(total).clip(total, -_LARGEST_LOG, _LARGEST_LOG)


class Conditional(NamedTuple):
    """The posterior of u. The mean, the covariance and the factors have the correction."""

    guess: Guess
    gaussian_cov: Array  # (G, R, R), V
    mean: Array  # (G, R)
    cov: Array  # (G, R, R)
    factors: Array  # (U, J), the mean of exp(alpha)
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


def tilt_against(design: GroupDesign, cov: Array, total: Array) -> Array:
    """The tilt (R, ...) that takes this `total` off the sum of u, if that sum must be zero."""
    if not design.sums_to_zero:
        return namespace(total).zeros_like(total)
    return -inverse(cov.sum(axis=0)) @ total


def response_to(design: GroupDesign, cov: Array, pulls: Array) -> Array:
    """(G, R, X): how far u moves under each of X changes (G, R, X) in its gradient."""
    if design.sums_to_zero:
        total = namespace(cov).tensordot(cov, pulls, ((0, 1), (0, 1)))
        pulls = pulls + tilt_against(design, cov, total)[None]
    return cov @ pulls


def _inverse_of_difference(precision: Array, taken: Array) -> Array:
    """Away from the optimum, the difference need not be positive definite, so it has a floor."""
    xp = namespace(precision)
    values, axes = for_each_matrix(xp.linalg.eigh, xp.nan_to_num(precision - taken))
    floors = _LEAST_KEPT * ((precision @ axes) * axes).sum(axis=1)
    return (axes / xp.maximum(values, floors)[:, None]) @ axes.mT


def _newton_step(counts: GroupCounts, design: GroupDesign, scales: Array, guess: Guess) -> _Step:
    xp, scaled = namespace(scales), design.scaled(scales)
    rates = counts.hazards * xp.exp(guess.log_factors(design))
    identity = xp.eye(len(scales), dtype=rates.dtype)[None]
    precision, slope = identity + scaled.information(rates), xp.zeros_like(guess.mean)
    if (spread := counts.spread) is None:
        cov = inverse(precision)
    else:
        cov = _inverse_of_difference(precision, spread.matrix * xp.outer(scales, scales)[None])
        slope = times(spread.matrix, guess.mean - spread.centre) * scales[None]
    guess = guess._replace(half_variances=scaled.variances(cov) / 2)

    mean, rates = guess.mean / scales[None], counts.hazards * xp.exp(guess.log_factors(design))
    slope += scaled.sums(counts.events - rates) - mean
    tilt = tilt_against(design, cov, (mean + times(cov, slope)).sum(axis=0))
    step = times(cov, slope + tilt[None])
    # Newton's method overshoots where a log hazard must rise far.
    longest = xp.abs(scaled.log_hazards(step)).max(axis=1, keepdims=True)
    beyond = xp.maximum(design.by_group(longest**_NORM) ** (1 / _NORM), 1)
    mean = mean + step * (1 + xp.log(beyond)) / beyond
    gap = (step * (slope + tilt[None])).sum()
    return _Step(guess._replace(mean=mean * scales[None]), cov, tilt, gap)


def conditional(
    counts: GroupCounts, design: GroupDesign, scales: Array, guess: Guess
) -> Conditional:
    """A few steps from a guess, for the components' scales (R,)."""
    xp, scaled = namespace(scales), design.scaled(scales)

    def advance(last: _Step, _: int) -> _Step:
        return _newton_step(counts, design, scales, last.guess)

    first = _newton_step(counts, design, scales, guess)
    guess, cov, tilt, gap = fold(advance, first, _NEWTON_STEPS - 1)
    log_factors = guess.log_factors(design)
    rates = counts.hazards * xp.exp(log_factors)
    hazard = design.by_group(rates.sum(axis=1, keepdims=True))
    direction = scaled.sums(rates) / (hazard + _TINY)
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
    further_tilt = tilt_against(design, cov, mean.sum(axis=0))
    further = cov @ further_tilt
    return Conditional(
        guess=guess,
        gaussian_cov=cov,
        mean=mean + further,
        cov=cov + widening[:, :, None] * axis[:, None],
        factors=xp.exp(log_factors + scaled.log_hazards(further))
        * design.of_patterns(1 + mean_growth),
        tilt=tilt + further_tilt,
        log_correction=xp.log(total).sum(),
        gap=gap,
    )


def log_evidence(
    counts: GroupCounts, design: GroupDesign, scales: Array, found: Conditional
) -> Array:
    """The log of the likelihood's integral over all groups: the lower bound, corrected."""
    xp, guess, cov = namespace(scales), found.guess, found.gaussian_cov
    expected = counts.events * design.log_hazards(guess.mean)
    expected -= counts.hazards * xp.exp(guess.log_factors(design))
    log_dets = invert_each(cov)[1]
    squares = (guess.mean / scales[None]) ** 2 + xp.diagonal(cov, axis1=1, axis2=2) - 1
    divergence = (squares.sum() - log_dets.sum()) / 2
    # The density of the groups' sum at 0, in the posterior over that in the prior.
    of_sum = -invert_each(cov.mean(axis=0))[1] / 2 if design.sums_to_zero else 0
    if counts.spread is not None:
        apart = guess.mean - counts.spread.centre
        moments = apart[:, :, None] * apart[:, None] + cov * xp.outer(scales, scales)[None]
        divergence -= (counts.spread.matrix * moments).sum() / 2
    return expected.sum() - divergence + of_sum + found.log_correction


def informed_shares(found: Conditional) -> Array:
    """(G, R): how much of each unknown's variance under the prior the data take away."""
    return 1 - namespace(found).diagonal(found.cov, axis1=1, axis2=2)


def slopes_in_scales(design: GroupDesign, found: Conditional) -> Array:
    """(R,): the slope of the log evidence in each component's log scale, E sum of u^2 - G."""
    xp, cov = namespace(found), found.gaussian_cov
    slopes = (found.mean**2 - informed_shares(found)).sum(axis=0)
    if not design.sums_to_zero:
        return slopes
    # The sum of zero takes 1 off G, and V_g (sum of V)^-1 V_g off each group's covariance.
    taken = (cov.reshape(-1, cov.shape[2]) @ inverse(cov.sum(axis=0))).reshape(cov.shape) * cov
    return slopes + 1 - xp.sum(taken, axis=(0, 2))
