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
serve its derivatives. Without a frailty there is no LOW or HIGH, which leaves 4 points.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.model.frailty import frailty_variance
from pslib_jax.model.likelihood import event_term, nonlinear_term
from pslib_jax.model.passes.expectations import Marginals, RowHazards, expected_row_hazards
from pslib_jax.model.passes.gradients import free_entries, group_hazards
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, mostly_empty_product, namespace

# The pairs of points. The plain ones are named after the frailty's variance there.
MIDDLE, TILTED, LOW, HIGH = slice(0, 2), slice(2, 4), slice(4, 6), slice(6, 8)
_HAZARD_SIDE = np.array([1, -1, 1, -1, 1, -1, 1, -1])
_SCORE_SIDE = np.array([0, 0, 0, 0, -1, -1, 1, 1])
_IS_TILTED = np.array([0, 0, 1, 1, 0, 0, 0, 0], bool)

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
    spans: Array | None  # (S, 8), or (S, 4)
    variance: Array | None  # (8,), the frailty's
    span_means: Array | None  # (S, 1), mu
    group_gradients: Array | None  # (G, F), of each group's mu, in the path's free entries


def belief_about(prior_mean: Array, basis: Array, mean: Array, cov: Array) -> Belief:
    """The belief that the unknowns of a basis (J, P, D) are N(mean, cov)."""
    with_unknowns = mostly_empty_product(basis.reshape(-1, len(mean)), cov).reshape(basis.shape)
    return Belief(mean, cov, Marginals(prior_mean[None] + basis @ mean, with_unknowns @ basis.mT))


def mean_at(pair: slice, values: Array) -> Array:
    return (values[..., pair.start] + values[..., pair.start + 1]) / 2


def _log_normal_points(mean: Array, spread: Array, count: int) -> Array:
    """(N, count): the first so many points for N hazards. `spread` is mu sigma."""
    xp = namespace(mean)
    sigma = xp.minimum(spread / xp.where(mean > 0, mean, 1), _LARGEST_LOG_SD)[None]
    # A large group's terms nearly cancel, so log H must average exactly, and 1 / H when tilted.
    shift = xp.where(_IS_TILTED[:count, None], xp.log(xp.cosh(sigma)), -(sigma**2) / 2)
    sides = xp.asarray(_HAZARD_SIDE[:count, None], mean.dtype)
    return (mean[None] * xp.exp(sigma * sides + shift)).T  # NumPy's loops then run along the N


def span_points(hazards: RowHazards, count: int = TILTED.stop) -> Points:
    """The points of the spans alone. A span's intervals are taken to err together."""
    at = _log_normal_points(hazards.mean.ravel(), hazards.spread.ravel(), count)
    return Points(None, at, None, hazards.mean.reshape(-1, 1), None)


def points_under(data: SurvivalData, basis: Array, belief: Belief) -> Points:
    xp, points = namespace(belief), Points(None, None, None, None, None)
    count = TILTED.stop if data.groups is None else HIGH.stop
    if data.spans is not None:
        points = span_points(expected_row_hazards(data.spans.sets, belief.marginals), count)
    if data.groups is not None:
        of_rows, events = data.groups
        mean, gradients = group_hazards(data.survived, belief.marginals, of_rows, len(events))
        # A group's sigma comes from the delta method.
        by_unknown = gradients @ free_entries(data.survived, basis)
        spread = xp.sqrt(xp.maximum(((by_unknown @ belief.cov) * by_unknown).sum(axis=1), _TINY))
        scores = belief.mean[0] + xp.sqrt(belief.cov[0, 0]) * xp.asarray(_SCORE_SIDE, mean.dtype)
        points = points._replace(
            survived=_log_normal_points(mean, spread, count),
            variance=frailty_variance(scores),
            group_gradients=gradients,
        )
    return points


def nonlinear_term_at(data: SurvivalData, points: Points) -> Array:
    """One value for each point."""
    return nonlinear_term(data, points.survived, points.spans, points.variance)


def average(values: Array) -> Array:
    """The expectation, from the values at the points."""
    if values.shape[-1] == TILTED.stop:
        return mean_at(MIDDLE, values)
    return (mean_at(LOW, values) + mean_at(HIGH, values)) / 2


def expected_log_likelihood(data: SurvivalData, basis: Array, belief: Belief) -> Array:
    """E log L. `expansion.py` gives the same number, with derivatives that need no JAX."""
    total = event_term(data.survived, belief.marginals.mean)
    if data.groups is None:
        total -= expected_row_hazards(data.survived, belief.marginals).mean.sum()
    if data.groups is not None or data.spans is not None:
        total += average(nonlinear_term_at(data, points_under(data, basis, belief)))
    return total
