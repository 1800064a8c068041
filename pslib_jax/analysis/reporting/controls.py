"""The ends of intervals from pulled draws (see `inference/dense/pulls.py`).

A plain 97.5% quantile of 2,000 draws errs by 0.06 sd or more. A control variate takes most of that
off (Glasserman 2004, Monte Carlo Methods in Financial Engineering, section 4.1).

Given a draw's scales, a quantity f is nearly normal, with a mean m and the variance s^2 = b' S c,
where b, S and c are those of `pulls.py`. Put t = (f - m) / s. Let Phi be a distribution function
close to the normal, phi its density, and psi = -phi' / phi. For a cut at t = x, the function

    h(t) = Phi(min(t, x)) (1 - Phi(max(t, x))) / phi(t)

has h' = psi h + [t <= x] - Phi(x). By Stein's identity, therefore,

    control = [t <= x] - Phi(x) + h(t) (psi(t) + c' pull / s)

has a mean of exactly 0 under the surrogate. The pull nearly cancels psi, so taking the control off
the weight below the cut replaces each draw's 0 or 1 by nearly its Phi(x), which hardly varies.

An end is interpolated between two cuts, one on either side of the plain quantile. Where only a
few draws lie beyond it, the control is too noisy to keep the ends in the order of their levels. So
from there on an end moves outward as the plain quantile does.

There are N quantities and K draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pslib_jax.analysis.prediction.bands import quantiles
from pslib_jax.inference.dense.pulls import PulledDraws

# Phi(t) is the logistic function of this cubic in t. It is within 0.0002 of the normal's, and far
# quicker to compute.
_LINEAR, _CUBIC = 1.5976, 0.070566
_FARTHEST = 8.0  # beyond this t, the odds of Phi would overflow a float32
_LEAST_VARIANCE = 0.01  # scales that make s^2 a smaller share of its mean get no control
_RIDGE = 1e-4  # for the regression of m on s^2, which may not vary
_REACH = 0.15  # the normal scores from an end to its cuts
_MOST_REACHES = 4  # how far from the middle of its cuts an end may lie
_LEAST_BEYOND = 10  # draws beyond the farthest end that has a control
_USUAL_TAIL = 0.025  # the ends of a 95% interval have one however few the draws
_NUMBERS_IN_CACHE = 2**15
_SIDES = np.array([-1.0, 1.0])


class _Standardised(NamedTuple):
    """Each is (N, K)."""

    t: np.ndarray
    mean: np.ndarray  # m
    per_sd: np.ndarray  # 1 / s
    # Below the cut the control is 1 - Phi(x) times the first, and above it Phi(x) times the second.
    if_below: np.ndarray
    if_above: np.ndarray
    surrogate: np.ndarray  # the controls' weights


def controlled_ends(
    pulled: PulledDraws,
    values: np.ndarray,
    directions: np.ndarray,
    fields: np.ndarray,
    score: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles (2, N) at the normal scores -`score` and `score`, and their errors.

    Args:
        values: (N, K) f.
        directions, fields: (N, D) b and c.
    """
    farthest = -float(ndtri(min(_LEAST_BEYOND / len(pulled.weights), _USUAL_TAIL)))
    ends, errors = _with_controls(pulled, values, directions, fields, min(score, farthest))
    if score <= farthest:
        return ends, errors
    resampled = _resampled(values, np.asarray(pulled.weights))
    probabilities = ndtr(np.outer([farthest, score], _SIDES))
    inner, outer = quantiles(resampled, list(probabilities.ravel())).reshape(2, 2, -1)
    return ends + (outer - inner), np.maximum(errors, _plain_error(resampled, score))


def _plain_error(draws: np.ndarray, score: float) -> np.ndarray:
    """(N,) that of a quantile of normal draws, which can lie no farther out than the last draw."""
    count = draws.shape[1]
    tail = min(max(ndtr(-score), 1 / count), 0.5)
    return np.asarray(draws.std(axis=1) * np.sqrt(tail / count) / _normal_density(ndtri(tail)))


def _normal_density(score: float) -> float:
    return float(np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))


def _resampled(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(N, K) draws of equal weight."""
    evenly = (np.arange(len(weights)) + 0.5) / len(weights)
    return values.take(np.searchsorted(weights.cumsum(), evenly), axis=1, mode="clip")


def _with_controls(
    pulled: PulledDraws,
    values: np.ndarray,
    directions: np.ndarray,
    fields: np.ndarray,
    score: float,
) -> tuple[np.ndarray, np.ndarray]:
    variance, pull = (directions * fields) @ pulled.variances, fields @ pulled.pulls
    own, surrogate = np.array([pulled.weights, pulled.surrogate_weights], values.dtype)
    size, parts = max(_NUMBERS_IN_CACHE // len(own), 1), []
    with np.errstate(all="ignore"):  # an end that fails stays at the plain quantile
        for at in (slice(start, start + size) for start in range(0, len(values), size)):
            cuts = _cuts(values[at], own, score)
            standardised = _standardised(values[at], variance[at], pull[at], own, surrogate)
            parts.append((cuts, *_tail_weights(standardised, cuts, own)))
        cuts, tails, errors = (np.concatenate(it, axis=-1) for it in zip(*parts, strict=True))
        return _interpolated(cuts.astype(np.float64), tails.astype(np.float64), errors, score)


def _cuts(values: np.ndarray, weights: np.ndarray, score: float) -> np.ndarray:
    """(2, 2, N): for each end, a cut below and a cut above where the weighted draws put it."""
    resampled = _resampled(values, weights)
    probabilities = ndtr(np.add.outer(_SIDES * score, _SIDES * _REACH))
    found = quantiles(resampled, list(probabilities.ravel())).reshape(2, 2, -1)
    # Copies of one draw can fill the whole gap.
    half = np.maximum(np.diff(found, axis=1) / 2, _REACH * resampled.std(axis=1))
    return (found.mean(axis=1, keepdims=True) + _SIDES[:, None] * half).astype(values.dtype)


def _odds(t: np.ndarray) -> np.ndarray:
    """Phi / (1 - Phi)."""
    t = t.clip(-_FARTHEST, _FARTHEST)
    return np.exp(t * (_LINEAR + _CUBIC * t * t))


def _standardised(
    values: np.ndarray,
    variance: np.ndarray,
    pull: np.ndarray,
    own: np.ndarray,
    surrogate: np.ndarray,
) -> _Standardised:
    # The mean may depend on a draw only through its scales. A scale shrinks the mean as it shrinks
    # the variance, so the pulled values are regressed on that.
    pulled, typical = values + pull, (variance @ own)[:, None]
    change, least = variance / typical - 1, _LEAST_VARIANCE * typical
    slope = (change * pulled) @ own / ((change * change) @ own + _RIDGE)
    mean = (pulled @ own)[:, None] + slope[:, None] * change
    per_sd = 1 / np.sqrt(np.maximum(variance, least))
    t = (values - mean) * per_sd

    # With `steepness` the slope of the log odds, phi = Phi (1 - Phi) steepness.
    odds, steepness = _odds(t), _LINEAR + 3 * _CUBIC * t * t
    psi = steepness * (odds - 1) / (odds + 1) - 6 * _CUBIC * t / steepness
    left = (psi + pull * per_sd) / steepness * (1 + odds)
    return _Standardised(t, mean, per_sd, left + 1, left / odds - 1, (variance > least) * surrogate)


def _tail_weights(
    standardised: _Standardised, cuts: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probability (2, 2, N) beyond each cut, and the error (2, N) of its mean over an end's."""
    t, mean, per_sd, if_below, if_above, surrogate = standardised
    plain, controls = np.empty((2, *cuts.shape, len(own)), t.dtype)
    for end, cut in np.ndindex(2, 2):
        x = (cuts[end, cut, :, None] - mean) * per_sd
        odds, is_below = _odds(x), t <= x
        control = np.where(is_below, if_below, odds * if_above) / (1 + odds)
        plain[end, cut], controls[end, cut] = (~is_below, -control) if end else (is_below, control)
    tails = plain @ own

    # Each draw's part in the errors of the two sums. The true posterior is not the surrogate, so
    # one is regressed on the other.
    ours = (plain.sum(axis=1) - tails.sum(axis=1)[..., None]) * own
    theirs = controls.sum(axis=1) * surrogate
    slope = (np.vecdot(ours, theirs).sum(axis=0) / np.vecdot(theirs, theirs).sum(axis=0)).clip(0, 1)
    left = ours - slope[:, None] * theirs
    return tails - slope * np.vecdot(controls, surrogate), np.sqrt(np.vecdot(left, left)) / 2


def _interpolated(
    cuts: np.ndarray, tails: np.ndarray, errors: np.ndarray, score: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ends (2, N) and their errors. Between cuts, a quantile is linear in its normal score."""
    scores = -_SIDES[:, None, None] * ndtri(tails)
    middle, half = cuts.mean(axis=1), np.diff(cuts, axis=1)[:, 0] / 2
    reach = np.diff(scores, axis=1)[:, 0] / 2
    # Far in a tail, or with few draws, noise can leave no rise between the cuts.
    rises = np.isfinite(reach) & (reach > 0)
    along = np.where(rises, (_SIDES[:, None] * score - scores.mean(axis=1)) / reach, 0)
    ends = middle + half * along.clip(-_MOST_REACHES, _MOST_REACHES)
    density = _normal_density(score) * reach / half
    errors = np.where(rises, errors / density, half / _REACH)
    is_crossed = ends[0] > ends[1]  # at a level near 0
    return np.where(is_crossed, ends[::-1], ends), np.where(is_crossed, errors[::-1], errors)
