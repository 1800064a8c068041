"""The log-likelihood's gradient and Hessian in the joint unknowns, with the groups integrated out.

The gradient is the posterior mean of the usual one (Louis 1982, JRSS B 44). For minus the Hessian,
let A be the usual one, and let group g's unknowns have the covariance V_g and the *coupling* N_g
with the path. Then the groups absorb a part of A, of which a sum of zero gives some back:

    precision = A  -  sum of N_g' V_g N_g  +  S' (sum of V_g)^-1 S,        S = sum of V_g N_g.

A frailty is integrated out first, which takes a part off both A and N_g. That it ties the groups
together is left out.
"""

from typing import NamedTuple

from pslib_jax.inference.dense.averaging import Belief
from pslib_jax.inference.dense.expansion import Expansion
from pslib_jax.inference.dense.indexed.conditional import (
    Conditional,
    Guess,
    conditional,
    log_evidence,
    response_to,
)
from pslib_jax.inference.dense.indexed.counts import Counted, counted
from pslib_jax.inference.dense.indexed.dependence import dependence
from pslib_jax.inference.dense.indexed.sums import (
    GroupedData,
    GroupedTile,
    expected_hazards,
    gradient_products,
    products,
    profile_products,
    sums_by,
)
from pslib_jax.model.frailty import frailty_variance
from pslib_jax.model.likelihood import event_term
from pslib_jax.model.passes import gradients
from pslib_jax.model.passes.expectations import precise_moments
from pslib_jax.model.risk import only_tiles
from pslib_jax.smc.arrays import (
    Array,
    Index,
    can_skip,
    for_each_matrix,
    mostly_empty_product,
    namespace,
    segment_sum,
    set_at,
)


class Shared(NamedTuple):
    """Of the F frailties."""

    gradients: Array  # (F, J x X), of the hazard that shares each, times its mean
    variances: Array  # (F,), of its log
    steps: Array  # (F,), by which its log would move, now that the groups have


class Expanded(NamedTuple):
    """The groups' posterior under a belief about the joint unknowns, and what it was found from."""

    belief: Belief
    counted: Counted
    scales: Array  # (R,)
    found: Conditional
    shared: Shared | None
    added_variances: Array  # (G, R), see `dependence.py`


def with_groups(
    data: GroupedData, basis: Array, belief: Belief, profiles: Array, scales: Array, guess: Guess
) -> Expanded:
    counts, design = counted(data, belief, profiles, guess), data.design(profiles)
    dependent = dependence(counts, design.scaled(scales), data.entries(basis), belief.cov)
    guess = guess._replace(from_dependence=dependent.log_factors)
    found, shared = conditional(counts.counts, design, scales, guess), None
    if counts.frailties is not None:
        variance, events = frailty_variance(belief.mean[:1]), counts.frailties.events
        sums = sum(
            sums_by(frailties, len(events), rows, belief.marginals, found.factors, weights)
            for frailties, rows, weights in zip(
                data.frailty_groups, data.parts, counts.weights, strict=True
            )
        )
        assert not isinstance(sums, int)
        means = counts.frailties.means(variance)[:, 0]
        variances = variance / (means + variance * sums[..., 0].sum(axis=1))
        steps = variances * (1 / variance + events) - 1
        shared = Shared(sums[..., 1:].reshape(len(events), -1), variances, steps)
    return Expanded(belief, counts, scales, found, shared, dependent.variances)


def change_in_slopes(data: GroupedData, at: Expanded, factors: Array) -> tuple[Array, Array]:
    """What other factors (U, J) add to the gradient in the path's entries, once the frailties have
    followed; and how far those move (F,), in sds."""
    xp, change = namespace(factors), factors - at.found.factors
    slopes = -xp.einsum("gj,gjp->jp", change, at.counted.hazard_sums).ravel()
    if at.shared is None:
        return slopes, xp.zeros(0, slopes.dtype)
    added = xp.zeros_like(at.shared.variances)
    for frailties, rows, weights in zip(
        data.frailty_groups, data.parts, at.counted.weights, strict=True
    ):
        assert weights is not None
        hazards = expected_hazards(rows, at.belief.marginals, change) * weights
        added += segment_sum(hazards.ravel(), frailties.ravel(), len(added))
    regained = (added * at.shared.variances) @ at.shared.gradients
    return slopes + regained, added * xp.sqrt(at.shared.variances)


def responses(data: GroupedData, profiles: Array, at: Expanded) -> tuple[Array, Array]:
    """N, and how far the groups' means fall as the path rises. Both are (G, R, J x X)."""
    xp, (belief, counts, scales, found, shared, _) = namespace(profiles), at
    scaled, marginals = profiles * scales[None], belief.marginals
    sums = found.factors[..., None] * counts.hazard_sums
    if counts.counts.spread is not None and counts.span_event_sums is not None:
        sums -= counts.span_event_sums
    coupling = sums.reshape(len(sums), 1, -1) * xp.repeat(scaled.T, sums.shape[2], axis=1)[None]

    if counts.counts.spread is not None and counts.spans is not None:

        def of_spans(tile: GroupedTile, _: Index) -> Array:
            blank = xp.zeros((len(scaled), *tile.columns.shape), scaled.dtype)
            whole = set_at(blank, tile.active, tile.rates[:, None] * tile.columns[None])
            return whole.reshape(-1, blank.shape[2]).T

        weights = counts.spans.power / counts.spans.hazards**2
        arguments = data.parts[1], marginals, counts.factors, weights
        coupling = profile_products(*arguments, scaled, of_spans, coupling)

    if shared is not None:
        absorbed = -shared.variances[:, None] * shared.gradients
        for place, (rows, weights) in enumerate(zip(data.parts, counts.weights, strict=True)):

            def of_frailties(_: GroupedTile, index: Index, place: int = place) -> Array:
                return absorbed[data.frailty_groups[place][index]]

            arguments = rows, marginals, found.factors, weights
            coupling = profile_products(*arguments, scaled, of_frailties, coupling)

    design = data.design(scaled)
    coupling = design.by_group(design.loaded(coupling))
    return coupling, response_to(design, found.gaussian_cov, coupling)


def _with_long_spans(data: GroupedData, basis: Array, at: Expanded, curvatures: Array) -> Array:
    """(intervals, P, D): the `curvatures` times the basis, less the Hessian of the spans'
    `power` log H. That is convex in the path, for a span that crosses an edge."""
    xp, counts, marginals = namespace(basis), at.counted, at.belief.marginals
    if counts.spans is None:
        return curvatures @ basis
    rows, per_hazard = data.parts[1], counts.spans.power / counts.spans.hazards
    crosses = rows.sets.rows.first < rows.sets.rows.last
    if can_skip(crosses):
        return curvatures @ basis
    if data.has_one_period:
        sets, factors = (
            only_tiles(rows.sets, xp.any(crosses, axis=1)),
            counts.factors[rows.patterns, 0],
        )
        own = xp.where(crosses, per_hazard * factors, 0)
        within = curvatures - precise_moments(sets, marginals, own).second
        squares = own * factors / counts.spans.hazards
        return within @ basis + gradients.gradient_products(sets, marginals, basis, squares)
    # Within an interval that takes away about as much as the hazards give, and away from the
    # optimum it must not take more.
    arguments = rows, marginals, counts.factors
    values, axes = for_each_matrix(
        xp.linalg.eigh, xp.nan_to_num(curvatures - products(*arguments, per_hazard))
    )
    within = (axes * xp.maximum(values, 0)[:, None]) @ axes.mT
    across = gradient_products(*arguments, per_hazard / counts.spans.hazards)
    return within @ basis + xp.tensordot(across, basis, 2)


def expand(data: GroupedData, basis: Array, profiles: Array, at: Expanded) -> Expansion:
    xp, (belief, counts, scales, found, shared, _) = namespace(basis), at
    marginals, flat = belief.marginals, basis.reshape(-1, basis.shape[2])
    value = event_term(data.joint.survived, marginals.mean) + counts.offset
    value += log_evidence(counts.counts, data.design(profiles), scales, found)
    by_entry = -xp.einsum("gj,gjp->jp", found.factors, counts.hazard_sums).ravel()
    if counts.span_event_sums is not None:
        by_entry += counts.span_event_sums.sum(axis=0).ravel()
    curvatures, *of_spans = (
        products(rows, marginals, found.factors, weights)
        for rows, weights in zip(data.parts, counts.weights, strict=True)
    )
    curvatures = sum(of_spans, curvatures)
    kept: Array | float = 1.0
    if counts.spans is not None and counts.spans.given_up is not None:
        # The joint unknowns get that convexity back, and their ties weaken in proportion.
        given_up = products(data.parts[1], marginals, found.factors, counts.spans.given_up)
        kept = 1 - given_up[:, 0, 0].sum() / curvatures[:, 0, 0].sum()
        curvatures = curvatures - given_up

    entries = data.entries(basis).reshape(len(by_entry), -1)
    with_path, response = (it.reshape(-1, len(entries)) for it in responses(data, profiles, at))
    ties = -kept * xp.linalg.multi_dot([with_path.T, response, entries])
    if shared is not None:
        by_entry -= shared.steps @ shared.gradients
        ties -= shared.gradients.T @ (shared.variances[:, None] * (shared.gradients @ entries))
    slopes = data.joint.survived.event_sums + data.in_path(by_entry[:, None])[..., 0]
    coupling = _with_long_spans(data, basis, at, curvatures) + data.in_path(ties)
    precision = mostly_empty_product(flat.T, coupling.reshape(flat.shape))
    expansion = Expansion(
        value, slopes.ravel() @ flat, precision, None, None, slopes, curvatures, coupling
    )
    if shared is None:
        return expansion
    return _with_frailty_variance(expansion, data, basis, belief, counts, shared)


def _with_frailty_variance(
    expansion: Expansion,
    data: GroupedData,
    basis: Array,
    belief: Belief,
    counted: Counted,
    shared: Shared,
) -> Expansion:
    """Fill in what belongs to the score of the frailty's variance, by differences."""
    assert counted.frailties is not None and expansion.coupling is not None
    xp, sd = namespace(basis), belief.cov[0, 0] ** 0.5
    flat = data.entries(basis).reshape(-1, basis.shape[2])
    variances = frailty_variance(belief.mean[0] + sd * xp.arange(-1, 2, dtype=sd.dtype))
    low, middle, high = counted.frailties.log_likelihood(variances)
    means = counted.frailties.means(variances)
    in_path = (means[:, 2] - means[:, 0]) / (2 * sd * means[:, 1]) @ shared.gradients
    with_path = in_path @ flat
    # With the path integrated out, the score's precision must not be negative.
    own = xp.maximum((2 * middle - low - high) / sd**2, with_path @ belief.cov @ with_path)
    first = (xp.arange(len(with_path)) == 0).astype(with_path.dtype)
    border = xp.outer(first, own / 2 * first + with_path)
    from_prior = shared.variances / (1 + variances[1] * counted.frailties.hazards)
    return expansion._replace(
        value=expansion.value + (low + high) / 2 - middle,
        gradient=expansion.gradient + first * (high - low) / (2 * sd),
        precision=expansion.precision + border + border.T,
        coupling=expansion.coupling + data.in_path(xp.outer(in_path, first)),
        between_groups=xp.sqrt(from_prior)[:, None] * shared.gradients @ flat,
    )
