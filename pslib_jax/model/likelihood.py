"""The log-likelihood of a study (Munezero, arXiv:1806.07048, section 2.1).

With weights w, log hazards eta and cumulative hazards H,

    log L = sum over the exact events of w_i eta_i(exit)  +  sum over units of log L_unit(H).

The first term, the *event term*, is linear in the path. In the paper's model the second is minus
the sum of all rows' w H, and log L is then a sum over the intervals. `unit_likelihood.py` has the
second term for spans and frailties. Under an excess hazard the deaths count as spans: see
`excess.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from pslib_jax.model.follow_up import FollowUp, SpanHazards, SpanLaw, safe_hazards
from pslib_jax.model.passes.cells import Cells, cells_at, hazards_under, row_hazards, summed_hazard
from pslib_jax.model.passes.gradients import free_entries
from pslib_jax.model.risk import RiskSets, one_interval
from pslib_jax.model.survival import (
    Data,
    SurvivalData,
    as_risk_sets,
    as_survival_data,
    letting_all_change,
)
from pslib_jax.model.unit_likelihood import log_likelihood_by_unit
from pslib_jax.smc.arrays import Array, in_place, namespace, segment_sum, working_precision
from pslib_jax.smc.loops import compiled
from pslib_jax.smc.shapes import assert_shape


@compiled()
def log_likelihood(data: Data, path: Array, frailty_variance: ArrayLike | None = None) -> jax.Array:
    """The log-likelihood of all the data under one path of the coefficients.

    Differentiable in forward and in reverse mode, in every argument. Use `vmap` for several paths.

    Args:
        data: the study, from `risk_sets`, `survival_data` or `prepare`.
        path: (intervals, coefficients) the coefficients in each interval.
        frailty_variance: the variance of the gamma frailty, a scalar. It is needed if the data have
            groups, whose frailties are integrated out.

    Returns:
        The log-likelihood, a scalar.

    Raises:
        TypeError: if the data have groups and `frailty_variance` is missing, or the reverse.

    Examples:
        >>> print(f"{model.log_likelihood(data, path):.1f}")
        -121.0
    """
    data = letting_all_change(as_survival_data(data))
    sets, dtype = data.survived, data.survived.widths.dtype
    path = jnp.asarray(path, dtype)
    assert_shape(path, (data.num_intervals, data.num_coefficients))
    if data.groups is not None and frailty_variance is None:
        raise TypeError("These data have a frailty, so their likelihood needs frailty_variance.")
    if data.groups is None and frailty_variance is not None:
        raise TypeError("These data have no groups, so there is no use for frailty_variance.")
    survived = hazards_under(sets, path[..., None])
    spans = None if data.spans is None else hazards_under(data.spans.sets, path[..., None])
    if data.groups is None:
        total = nonlinear_term(data, None, spans, None) - survived.sum(axis=0)
    else:
        variance = jnp.asarray(frailty_variance, dtype).reshape(1)
        total = nonlinear_term(data, by_group(data, survived), spans, variance)
        total = jnp.where(variance < 0, jnp.nan, total)
    return jnp.asarray(event_term(sets, path) + total[0])


def with_constants_held(sets: RiskSets, array: Array) -> Array:
    """An array (J, P, ...) in which the constant columns keep their first interval's values."""
    xp, (changing, constant, _) = namespace(array), (it.shape[1] for it in sets.rows.columns)
    if not constant:
        return array
    before, own, after = xp.split(array, [changing, changing + constant], axis=1)
    return xp.concatenate([before, xp.broadcast_to(own[:1], own.shape), after], axis=1)


def event_term(sets: RiskSets, path: Array) -> Array:
    return (sets.event_sums * path).sum() + sets.event_offsets.sum()


def by_group(data: SurvivalData, by_row: Array) -> Array:
    """The sums (G, ...) of each group's entries in an array (tiles x T, ...)."""
    assert data.groups is not None
    return segment_sum(by_row, data.groups.of_rows.ravel(), len(data.groups.events))


def span_hazards(data: SurvivalData, hazards: Array) -> SpanHazards:
    assert data.spans is not None
    weights = data.spans.weights.reshape(-1, 1).astype(hazards.dtype)
    law = jax.tree.map(lambda values: values.ravel(), data.spans.law)
    return SpanHazards(hazards, weights, data.spans.groups.ravel(), law)


def group_follow_up(data: SurvivalData, survived: Array, spans: Array | None) -> FollowUp:
    assert data.groups is not None
    in_spans = None if spans is None else span_hazards(data, spans)
    return FollowUp(data.groups.events[:, None].astype(survived.dtype), survived, in_spans)


def span_terms(hazards: Array, weights: Array, law: SpanLaw) -> Array:
    """(S, K) the spans' log-likelihoods with no frailty. `weights` is (S, 1)."""
    return in_place("multiply", law.log_probability(safe_hazards(hazards, weights)), weights)


def nonlinear_term(
    data: SurvivalData, survived: Array | None, spans: Array | None, variance: Array | None
) -> Array:
    """(K,) the part of log L that is not linear in H, summed in the data's precision.

    Args:
        survived: (G, K) each group's H. Without groups it is None: the caller subtracts their sum.
        spans: (S, K) each span's H, if there are spans.
        variance: (K,) the frailty's, if there are groups.
    """
    xp, dtype = namespace(data.survived.widths), data.survived.widths.dtype
    if survived is not None:
        terms = log_likelihood_by_unit(group_follow_up(data, survived, spans), variance)
    elif spans is not None:
        own = span_hazards(data, spans)
        terms = span_terms(spans, own.weights, own.law)
    else:
        terms = xp.zeros((1, 1), dtype)
    return terms.sum(axis=0, dtype=dtype)


class GroupTrends(NamedTuple):
    """Each group's survived H under a deviation d, to first order in its log:

        H_g(d) = c H_g(0) exp(slopes_g' d).

    The factor c, which all groups share, gives the sum of u_g H_g a value that is known.
    """

    at_centre: Array  # (G, 1)
    slopes: Array  # (G, F), in the path's free entries
    frailties: Array  # (G,), u

    def hazards(self, free: Array, weighted_sum: Array) -> Array:
        """(G, K), for the free entries (F, K) of some deviations."""
        hazards = in_place("multiply", in_place("exp", self.slopes @ free), self.at_centre)
        return in_place("multiply", hazards, (weighted_sum / (self.frailties @ hazards))[None])


class Unsampled(NamedTuple):
    """The hazard of the rows that a sample leaves out, under an interval's deviation d:

    exp(level' d) (constant + slope' d + d' curvature d / 2).
    """

    level: Array  # (J, P)
    constant: Array  # (J,)
    slope: Array  # (J, P)
    curvature: Array  # (J, P, P)

    def added_hazard(self, deviations: Array) -> Array:
        """(K,) what deviations (J, P, K) add to it."""
        xp = namespace(self, deviations)
        growth = xp.expm1(xp.einsum("jp,jpk->jk", self.level, deviations))
        mean_slopes = in_place("add", (self.curvature / 2) @ deviations, self.slope[..., None])
        change = xp.einsum("jpk,jpk->jk", mean_slopes, deviations)
        return (change + growth * (self.constant[:, None] + change)).sum(axis=0)


class SpanSample(NamedTuple):
    """What goes with the hazards of S spans that stand for all."""

    weights: Array  # (S, 1)
    law: SpanLaw


class CentredLikelihood(NamedTuple):
    """log L as a function of the deviations d (J, P) from a central path:

        log L = constant + slope' d - d' curvature d / 2
                - the hazard that d adds to `survived`, unless that is summed by group
                - the hazard that d adds to `unsampled`
                + the nonlinear term

    The first two fields are large, and in the data's precision. All else is in the particles'.
    """

    constant: Array
    hazard: Array  # the sum of all the hazard survived at the centre
    slope: Array  # (J, P)
    curvature: Array | None  # (J, P, P), for the spans that a sample leaves out
    survived: Cells
    spans: Cells | None
    span_sample: SpanSample | None = None  # if `spans` are a sample
    # With these, `survived` is a sample whose hazards are weighted by their groups' frailties.
    groups: GroupTrends | None = None
    unsampled: Unsampled | None = None  # if `survived` is a sample


def centre_likelihood(data: SurvivalData, centre: Array, dtype: DTypeLike) -> CentredLikelihood:
    """The likelihood around a path (J, P), for particles of this type."""
    sets = data.survived
    cells, hazard = cells_at(sets, centre, dtype)
    constant = event_term(sets, centre) - (hazard if data.groups is None else 0)
    spans = span_cells(data, centre, dtype)
    return CentredLikelihood(constant, hazard, sets.event_sums.astype(dtype), None, cells, spans)


def span_cells(data: SurvivalData, centre: Array, dtype: DTypeLike) -> Cells | None:
    return None if data.spans is None else cells_at(data.spans.sets, centre, dtype)[0]


def log_likelihood_change(
    data: SurvivalData, centred: CentredLikelihood, deviations: Array, variance: Array | None
) -> Array:
    """(K,) log L less `centred.constant`, for deviations (J, P, K), in the data's precision."""
    flat = deviations.reshape(centred.slope.size, -1)
    change = centred.slope.ravel() @ flat
    if centred.curvature is not None:
        change -= ((centred.curvature @ deviations) * deviations).sum(axis=(0, 1)) / 2
    if centred.unsampled is not None:
        change -= centred.unsampled.added_hazard(deviations)
    dtype, survived = centred.constant.dtype, None
    if data.groups is None or centred.groups is not None:
        change -= summed_hazard(centred.survived, deviations, less_centre=True)
    else:
        survived = by_group(data, row_hazards(centred.survived, deviations))
    change = change.astype(dtype)
    if centred.groups is not None:
        # The nonlinear term holds the weighted hazard too, so that is given back.
        of_events = data.survived.event_sums.astype(flat.dtype).ravel() @ flat
        weighted = centred.hazard + of_events.astype(dtype) - change
        free = free_entries(data.survived, deviations)
        survived = centred.groups.hazards(free, weighted.astype(free.dtype))
        change += (centred.groups.frailties[:, None] * survived).sum(axis=0, dtype=dtype)
    spans = None if centred.spans is None else row_hazards(centred.spans, deviations)
    if spans is not None and centred.span_sample is not None:
        return change + span_terms(spans, *centred.span_sample).sum(axis=0, dtype=dtype)
    return change + nonlinear_term(data, survived, spans, variance)


def centred_log_likelihood(
    data: RiskSets, interval: Array | int, centre: Array, deviations: Array
) -> tuple[jax.Array, jax.Array]:
    """One interval's log L_j(centre), and how much each of the deviations (K, p) adds to it."""
    single = as_survival_data(one_interval(data, interval))
    centred = centre_likelihood(single, centre[None], deviations.dtype)
    change = log_likelihood_change(single, centred, deviations.T[None], None)
    return jnp.asarray(centred.constant), jnp.asarray(change, deviations.dtype)


@compiled()
def interval_log_likelihood(data: Data, interval: Array | int, particles: Array) -> jax.Array:
    """The log-likelihood of one interval's data, under each of many values of its coefficients.

    Only the rows at risk in that interval are visited.

    Args:
        data: the study, from `risk_sets`, or from `survival_data` with no censoring intervals,
            groups or `expected` rates.
        interval: which interval, counted from 0.
        particles: (particles, coefficients) the values of that interval's coefficients.

    Returns:
        The log-likelihoods, of shape (particles,).

    Examples:
        >>> model.interval_log_likelihood(data, 0, jnp.zeros((5, 2))).shape
        (5,)
    """
    sets, dtype = one_interval(as_risk_sets(data), interval), working_precision(jnp, particles)
    particles = jnp.asarray(particles, dtype)
    assert_shape(particles, (None, sets.num_coefficients))
    exposures, _ = cells_at(sets, jnp.zeros_like(sets.event_sums), dtype)
    events = particles @ sets.event_sums[0].astype(dtype) + sets.event_offsets[0].astype(dtype)
    return jnp.asarray(events - summed_hazard(exposures, particles.T[None], less_centre=False))
