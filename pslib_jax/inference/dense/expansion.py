"""The expected log-likelihood's gradient and Hessian in the unknowns, under a Gaussian belief.

Write log L = event term + f(H), for the cumulative hazards H of the rows. By the chain rule,

    gradient = sum of the events' columns + sum of f' grad H
    Hessian  = sum of f' Hess H  +  sum of f'' grad H grad H'.

In the paper's model f' = -1 and f'' = 0. The sums with f' split by interval, and come from
`model/passes/expectations.py`. Those with f'' tie the intervals together, unless H lies within one,
and come from `model/passes/gradients.py`. `slopes.py` gives f' and f'', at the points of
`averaging.py`.

A frailty's variance is one more unknown, the first. Its derivatives are differences between the
points at which it is low and high.
"""

from typing import NamedTuple

from pslib_jax.inference.dense.averaging import (
    HIGH,
    LOW,
    MIDDLE,
    TILTED,
    Belief,
    Points,
    average,
    mean_at,
    nonlinear_term_at,
    points_under,
)
from pslib_jax.inference.dense.slopes import (
    GroupSlopes,
    SpanFactors,
    SpanSlopes,
    slopes_at,
    span_factors,
)
from pslib_jax.model.frailty import frailty_variance
from pslib_jax.model.likelihood import event_term
from pslib_jax.model.passes.expectations import (
    Marginals,
    Moments,
    interval_moments,
    precise_moments,
)
from pslib_jax.model.passes.gradients import (
    free_entries,
    gradient_products,
    group_hazards,
    in_path,
    summed_gradient,
)
from pslib_jax.model.risk import RiskSets, only_tiles
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, can_skip, mostly_empty_product, namespace

# Far from the optimum, the curvature in the frailty's variance can have the wrong sign. It may
# then take away at most this much of the prior's precision, which is 1.
_MOST_NEGATIVE_CURVATURE = 0.3
_LONGEST_STEP = 1.0  # in that variance's score, whose log-likelihood is far from quadratic


class Expansion(NamedTuple):
    """E log L with its derivatives, and by-products that later steps use."""

    value: Array
    gradient: Array  # (D,)
    precision: Array  # (D, D), minus the Hessian
    survived: Moments | None = None  # of the time survived, weighted by -f'
    # (G, D), a root of the precision that comes from comparing groups, which a larger frailty
    # variance would take away.
    between_groups: Array | None = None
    slopes: Array | None = None  # (J, P), the gradient in the path
    curvatures: Array | None = None  # (J, P, P), the part of minus the Hessian within intervals
    # (J, P, D), minus the whole Hessian, once in the path and once in the unknowns.
    coupling: Array | None = None


def in_unknowns(basis: Array, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
    """The sums of each interval's vector (J, P) and matrix (J, P, P), in the unknowns."""
    flat = basis.reshape(-1, basis.shape[2])
    return slopes.ravel() @ flat, mostly_empty_product(
        flat.T, (curvatures @ basis).reshape(flat.shape)
    )


def expand(data: SurvivalData, basis: Array, belief: Belief) -> Expansion:
    """The expansion. With a frailty, `belief` must hold its variance apart from the path."""
    sets, marginals = data.survived, belief.marginals
    value, frailties, of_groups, of_spans = event_term(sets, marginals.mean), None, None, None
    if data.groups is not None or data.spans is not None:
        points = points_under(data, basis, belief)
        values, (of_groups, of_spans) = nonlinear_term_at(data, points), slopes_at(data, points)
        value += average(values)
    if data.groups is not None and of_groups is not None:
        frailties = -mean_at(TILTED, of_groups.slope)[data.groups.of_rows]

    survived = interval_moments(sets, marginals, frailties)
    if data.groups is None:
        value -= survived.total.sum()
    slopes, curvatures, ties = sets.event_sums - survived.first, survived.second, None
    if data.spans is not None and of_spans is not None:
        own, factors = data.spans.sets, span_factors(data, points, of_spans)
        slopes = slopes + summed_gradient(own, marginals, factors.slope)
        curvatures = curvatures + interval_moments(own, marginals, factors.within).second
        ties = _ties_of_spans(own, basis, marginals, factors)
    coupling = curvatures @ basis if ties is None else curvatures @ basis + ties

    flat = basis.reshape(-1, basis.shape[2])
    precision = mostly_empty_product(flat.T, coupling.reshape(flat.shape))
    expansion = Expansion(
        value, slopes.ravel() @ flat, precision, survived, None, slopes, curvatures, coupling
    )
    if of_groups is None:
        return expansion
    expansion = _with_shared_frailties(expansion, data, basis, belief, points, of_groups, of_spans)
    mixed = _variance_with_path(data, belief, points, of_groups, of_spans)
    return _with_variance(expansion, basis, belief, values, mixed)


def _ties_of_spans(
    sets: RiskSets, basis: Array, marginals: Marginals, factors: SpanFactors
) -> Array | None:
    """(J, P, D): the rest of the spans' precision, which only those that cross an edge have."""
    crosses = sets.rows.first < sets.rows.last
    if can_skip(crosses):
        return None
    xp = namespace(crosses)
    sets = only_tiles(sets, xp.any(crosses, axis=1))
    blocks = precise_moments(sets, marginals, xp.where(crosses, factors.within + factors.slope, 0))
    products = gradient_products(sets, marginals, basis, xp.where(crosses, factors.across, 0))
    return products - blocks.second @ basis


def _with_shared_frailties(
    expansion: Expansion,
    data: SurvivalData,
    basis: Array,
    belief: Belief,
    points: Points,
    of_groups: GroupSlopes,
    of_spans: SpanSlopes | None,
) -> Expansion:
    """Take away the precision that each group's unknown frailty absorbs: c c' of `slopes.py`."""
    assert points.group_gradients is not None and expansion.coupling is not None
    shared = mean_at(TILTED, of_groups.shared)[:, None] * points.group_gradients
    if data.spans is not None and of_spans is not None:
        sets, weights, groups, _ = data.spans
        factors = mean_at(TILTED, of_spans.shared).reshape(weights.shape)
        shared += group_hazards(sets, belief.marginals, groups, len(shared), factors).gradient
    absorbed = shared @ free_entries(data.survived, basis)
    # The share of a group's posterior frailty that is still the prior's: 1 / (1 + variance H).
    variance = frailty_variance(belief.mean[0])
    from_prior = -mean_at(TILTED, of_groups.shared**2 / of_groups.slope) / variance
    return expansion._replace(
        precision=expansion.precision - absorbed.T @ absorbed,
        coupling=expansion.coupling - in_path(data.survived, shared.T @ absorbed),
        between_groups=absorbed * namespace(basis).sqrt(from_prior.clip(0, 1))[:, None],
    )


def _slope_in_score(belief: Belief, values: Array) -> Array:
    """The derivative of values at the 8 points, in the normal score of the frailty's variance."""
    sd = namespace(belief).sqrt(belief.cov[0, 0])
    return (mean_at(HIGH, values) - mean_at(LOW, values)) / (2 * sd)


def _variance_with_path(
    data: SurvivalData,
    belief: Belief,
    points: Points,
    of_groups: GroupSlopes,
    of_spans: SpanSlopes | None,
) -> Array:
    """(J, P): the second derivative, once in the variance's score and once in the path."""
    assert points.group_gradients is not None
    free = _slope_in_score(belief, of_groups.slope) @ points.group_gradients
    mixed = in_path(data.survived, free[:, None])[..., 0]
    if data.spans is not None and of_spans is not None:
        factors = _slope_in_score(belief, of_spans.slope).reshape(data.spans.weights.shape)
        mixed += summed_gradient(data.spans.sets, belief.marginals, factors)
    return mixed


def _with_variance(
    expansion: Expansion, basis: Array, belief: Belief, values: Array, mixed: Array
) -> Expansion:
    """Fill in the first row and column, which belong to the score of the frailty's variance."""
    assert expansion.coupling is not None
    xp = namespace(belief)
    with_path = xp.tensordot(mixed, basis, 2)
    # The score's own precision is minus the second difference between LOW, MIDDLE and HIGH.
    own = 2 * (mean_at(MIDDLE, values) - average(values)) / belief.cov[0, 0]
    # Integrating the path out takes some of that away. What is left must not be too negative.
    taken_by_path = with_path[1:] @ belief.cov[1:, 1:] @ with_path[1:]
    own = xp.maximum(own, taken_by_path - _MOST_NEGATIVE_CURVATURE)
    # Nor may it be so small that the step leaps. At the optimum there is no pull, and so no change.
    slope = _slope_in_score(belief, values)
    pull = xp.abs(slope - belief.mean[0])
    own = xp.maximum(own, taken_by_path + pull / _LONGEST_STEP - 1)
    # The first row, with half of its diagonal entry, which adding the transpose doubles.
    first = (xp.arange(len(with_path)) == 0).astype(with_path.dtype)
    border = xp.outer(first, own / 2 * first - with_path)
    return expansion._replace(
        gradient=expansion.gradient + first * slope,
        precision=expansion.precision + border + border.T,
        coupling=expansion.coupling - mixed[..., None] * first[None, None],
    )
