"""The expected log-likelihood, when the unknowns are Gaussian.

Of the terms in `model/likelihood.py`, the event term and the time survived have expectations in
closed form (`model/passes/expectations.py`). What spans and a frailty add is a nonlinear function
f of some cumulative hazards H. Each H is close to log-normal, with a known mean mu and a log sd
sigma, so the two-point Gauss-Hermite rule gives

    E f(H)  ~  the mean of f at  mu exp(-sigma^2 / 2 + sigma)  and  mu exp(-sigma^2 / 2 - sigma).

A derivative in the coefficients brings out a factor H. E[H f'(H)] is mu times the mean of f' under
the law *tilted* by H, for which the two points are mu cosh(sigma) exp(+-sigma).

With a frailty, the first unknown is the normal score of its variance. The plain pair of points is
taken at that score's mean (MIDDLE) and at one sd either side (LOW and HIGH), and the tilted pair at
its mean: 8 points in all, along every last axis. LOW and HIGH give the expectation, and the others
serve its derivatives. Without a frailty, the three plain pairs are the same.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.model.frailty import frailty_variance
from pslib_jax.model.likelihood import by_group, event_term, nonlinear_term
from pslib_jax.model.passes.expectations import Marginals, expected_row_hazards
from pslib_jax.model.passes.gradients import group_gradients
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, namespace

# The pairs of points. The first three are named after the frailty's variance there.
LOW, MIDDLE, HIGH, TILTED = slice(0, 2), slice(2, 4), slice(4, 6), slice(6, 8)
_HAZARD_SIDE = np.array([1, -1, 1, -1, 1, -1, 1, -1])
_SCORE_SIDE = np.array([-1, -1, 0, 0, 1, 1, 0, 0])
_IS_TILTED = np.arange(8) >= TILTED.start

_LARGEST_LOG_SD = 3.0
_TINY = 1e-30


class Belief(NamedTuple):
    """A Gaussian of the unknowns, and what it implies for each interval's coefficients."""

    mean: Array  # (D,)
    cov: Array  # (D, D)
    marginals: Marginals


class Points(NamedTuple):
    """Where the nonlinear term is evaluated. A part that the data lack is None."""

    survived: Array | None  # (G, 8), each group's H
    spans: Array | None  # (S, 8)
    variance: Array | None  # (8,), the frailty's
    span_means: Array | None  # (S, 1), mu
    group_gradients: Array | None  # (G, J, P), of each group's mu


def belief_about(prior_mean: Array, basis: Array, mean: Array, cov: Array) -> Belief:
    """The belief that the unknowns of a basis (J, P, D) are N(mean, cov)."""
    with_unknowns = (basis.reshape(-1, len(mean)) @ cov).reshape(basis.shape)
    return Belief(mean, cov, Marginals(prior_mean[None] + basis @ mean, with_unknowns @ basis.mT))


def mean_at(pair: slice, values: Array) -> Array:
    return values[..., pair].mean(axis=-1)


def _log_normal_points(mean: Array, spread: Array) -> Array:
    """(N, 8) for N hazards. `spread` is mu sigma."""
    xp = namespace(mean)
    sigma = xp.minimum(spread / xp.where(mean > 0, mean, 1), _LARGEST_LOG_SD)[:, None]
    # A large group's terms nearly cancel, so log H must average exactly, and 1 / H when tilted.
    shift = xp.where(_IS_TILTED[None], xp.log(xp.cosh(sigma)), -(sigma**2) / 2)
    return mean[:, None] * xp.exp(sigma * xp.asarray(_HAZARD_SIDE[None], mean.dtype) + shift)


def points_under(data: SurvivalData, basis: Array, belief: Belief) -> Points:
    xp, points = namespace(belief), Points(None, None, None, None, None)
    if data.spans is not None:
        # A span's intervals are taken to err together.
        mean, spread = expected_row_hazards(data.spans.sets, belief.marginals)
        spans = _log_normal_points(mean.ravel(), spread.ravel())
        points = points._replace(spans=spans, span_means=mean.reshape(-1, 1))
    if data.groups is not None:
        # A group's sigma comes from the delta method.
        by_row = expected_row_hazards(data.survived, belief.marginals).mean
        mean, ones = by_group(data, by_row.ravel()), xp.ones_like(by_row)
        in_path = group_gradients(
            data.survived, belief.marginals, data.groups.of_rows, len(mean), ones
        )
        gradients = xp.tensordot(in_path, basis, 2)
        spread = xp.sqrt(xp.maximum(((gradients @ belief.cov) * gradients).sum(axis=1), _TINY))
        scores = belief.mean[0] + xp.sqrt(belief.cov[0, 0]) * xp.asarray(_SCORE_SIDE, mean.dtype)
        points = points._replace(
            survived=_log_normal_points(mean, spread),
            variance=frailty_variance(scores),
            group_gradients=in_path,
        )
    return points


def nonlinear_term_at(data: SurvivalData, points: Points) -> Array:
    """(8,)."""
    return nonlinear_term(data, points.survived, points.spans, points.variance)


def average(values: Array) -> Array:
    """The expectation, from the values at the 8 points."""
    return (mean_at(LOW, values) + mean_at(HIGH, values)) / 2


def expected_log_likelihood(data: SurvivalData, basis: Array, belief: Belief) -> Array:
    """E log L. `expansion.py` gives the same number, with derivatives that need no JAX."""
    total = event_term(data.survived, belief.marginals.mean)
    if data.groups is None:
        total -= expected_row_hazards(data.survived, belief.marginals).mean.sum()
    if data.groups is not None or data.spans is not None:
        total += average(nonlinear_term_at(data, points_under(data, basis, belief)))
    return total
