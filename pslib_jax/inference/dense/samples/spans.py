"""A sample of the spans, for data with no frailty.

A span inside one interval has the log-likelihood f(y) = w log(1 - exp(-H exp(y))), where y is
N(0, 2h) as in `survived.py`. The quadratic that is closest to it is

    E f  +  E f' y  +  E f'' (y^2 / 2 - h).

For a short span f = w (log H + y - H exp(y) / 2 + ...), so the remainder is that of a survived
hazard of w H / 2, and it gets the same chance. A span that crosses an edge is always in the sample.
A death that may have another cause has a convex f, and a remainder of about its curvature's size.
"""

from typing import NamedTuple

import jax

from pslib_jax.inference.dense.averaging import MIDDLE, mean_at, span_points
from pslib_jax.inference.dense.samples.picks import (
    TILE,
    chances,
    gathered,
    inverse_chances,
    systematic,
    variance_of_rounding,
    variance_of_sum,
)
from pslib_jax.inference.dense.slopes import SpanFactors, slopes_at, span_factors
from pslib_jax.model.follow_up import safe_hazards
from pslib_jax.model.likelihood import CentredLikelihood, SpanSample, span_hazards
from pslib_jax.model.passes.cells import cells_at, row_hazards
from pslib_jax.model.passes.expectations import Marginals, expected_row_hazards, precise_moments
from pslib_jax.model.passes.gradients import summed_gradient
from pslib_jax.model.risk import RiskSets, reach_of
from pslib_jax.model.survival import Spans, SurvivalData
from pslib_jax.smc.arrays import Array, Key, namespace, true_places, uniform

_LEVELS_OFF_AT = 2.0  # the H beyond which the remainder grows no more
_LEAST_PICKS = 512  # fewer would carry weights that magnify their rounding


class PickedSpans(NamedTuple):
    """All spans under the Gaussian fit. Each array is (tiles, T)."""

    is_picked: Array
    chances: Array
    expected: Array  # E H
    half_variances: Array  # h
    at_zero: Array  # the quadratic's value at y = 0
    factors: SpanFactors


def pick_spans(key: Key, data: SurvivalData, marginals: Marginals, densities: Array) -> PickedSpans:
    assert data.spans is not None
    xp, (sets, weights, _, law) = namespace(densities), data.spans
    hazards = expected_row_hazards(sets, marginals)
    points = span_points(hazards)
    slopes = slopes_at(data, points)[1]
    assert slopes is not None and points.spans is not None
    factors = span_factors(data, points, slopes)
    at_points = span_hazards(data, points.spans[:, MIDDLE])
    logs = at_points.law.log_probability(at_points.safe())
    half = (hazards.spread / xp.where(hazards.mean > 0, hazards.mean, 1)) ** 2 / 2
    at_zero = weights * mean_at(MIDDLE, logs).reshape(weights.shape)
    at_zero += factors.within * hazards.mean * half

    of_length = weights * xp.minimum(hazards.mean, _LEVELS_OFF_AT) / 2 * law.lengths(weights)
    like_survived = xp.maximum(of_length, -factors.within * hazards.mean)
    chance = chances(densities[sets.rows.last], like_survived, half)
    chance = xp.clip(chance, (_LEAST_PICKS * weights / weights.sum()).astype(chance.dtype), 1)
    chance = xp.where(sets.rows.first < sets.rows.last, 1, chance)
    is_picked = systematic(chance, uniform(key, chance.shape[:1], "float32"))
    return PickedSpans(is_picked, chance, hazards.mean, half, at_zero, factors)


def _as_risk_sets(sets: RiskSets, places: Array) -> RiskSets:
    xp, rows = namespace(places), gathered(sets.rows, places)
    first, last = (
        xp.where(places < 0, sets.num_intervals, rows.first),
        xp.where(places < 0, -1, rows.last),
    )
    rows = rows._replace(first=first, last=last)
    return sets._replace(rows=rows, reach=reach_of(rows), products=None)


def with_sampled_spans(
    likelihood: CentredLikelihood,
    spans: Spans,
    marginals: Marginals,
    picked: PickedSpans,
    size: int,
    probes: Array,
) -> tuple[CentredLikelihood, Array]:
    """Add the spans to a sampled likelihood. Also gives the variance of the error that they add.

    Args:
        size: the room for the picked spans, a multiple of `TILE`.
        probes: deviations (J, P, K) in the particles' type, over which the variance is averaged.
    """
    xp, dtype = namespace(probes), probes.dtype
    places = true_places(picked.is_picked, size)

    def of_sample(values: Array) -> Array:
        return xp.where(places < 0, 0, values.ravel()[places])[:, None]

    # The sample gives its spans' whole terms, so the quadratic is left to stand for the others.
    others = 1 - xp.where(picked.is_picked, inverse_chances(picked.chances), 0)
    slope = summed_gradient(spans.sets, marginals, others * picked.factors.slope)
    curvature = precise_moments(spans.sets, marginals, others * picked.factors.within).second
    cells, _ = cells_at(_as_risk_sets(spans.sets, places.reshape(-1, TILE)), marginals.mean, dtype)
    weights, chance = of_sample(spans.weights), of_sample(picked.chances)
    law = jax.tree.map(of_sample, spans.law)
    likelihood = likelihood._replace(
        constant=likelihood.constant + (others * picked.at_zero).sum(),
        slope=likelihood.slope + slope.astype(dtype),
        curvature=curvature.astype(dtype),
        spans=cells,
        span_sample=SpanSample((weights * inverse_chances(chance)).astype(dtype), law),
    )

    hazards = safe_hazards(row_hazards(cells, probes), weights).astype(weights.dtype)
    expected = of_sample(picked.expected)
    y = xp.log(hazards / xp.where(expected > 0, expected, 1)) + of_sample(picked.half_variances)
    slope, within = of_sample(picked.factors.slope), of_sample(picked.factors.within)
    quadratic = of_sample(picked.at_zero) + expected * y * (slope - within / 2 * y)
    terms = weights * law.log_probability(hazards)
    variance = variance_of_sum(chance[:, 0], terms - quadratic).astype(dtype)
    return likelihood, variance + variance_of_rounding(
        (terms * inverse_chances(chance))[:, 0].astype(dtype)
    )
