"""The groups' cumulative hazards H_g without a visit to their rows, for data with a frailty.

Let u_g be group g's mean frailty at the centre. Its log-likelihood is

    F(H_g) = -u_g H_g + (F(H_g) + u_g H_g).

The first terms sum to a plain hazard with weights u, which a sample of the rows estimates. The
second hardly changes with H_g, so `GroupTrends` in `model/likelihood.py` is close enough for it.
A few particles that visit every row measure how close.
"""

from jax.typing import DTypeLike

from pslib_jax.inference.dense.samples.picks import Population
from pslib_jax.inference.dense.transport import Particles
from pslib_jax.model.frailty import integrate_frailty
from pslib_jax.model.likelihood import GroupTrends, by_group, group_follow_up, nonlinear_term
from pslib_jax.model.passes.cells import hazards_under
from pslib_jax.model.passes.expectations import Marginals, interval_moments, known_path
from pslib_jax.model.passes.gradients import free_entries, group_hazards
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, namespace


def _span_hazards(data: SurvivalData, paths: Array) -> Array | None:
    return None if data.spans is None else hazards_under(data.spans.sets, paths)


def group_trends(
    data: SurvivalData, marginals: Marginals, variance: Array, dtype: DTypeLike
) -> tuple[GroupTrends, Population]:
    """The trends for particles of this type, and the rows weighted by their frailties.

    Args:
        variance: the frailty's, at the centre.
    """
    assert data.groups is not None
    xp, sets, (of_rows, events) = namespace(marginals), data.survived, data.groups
    total, gradient = group_hazards(sets, known_path(marginals.mean), of_rows, len(events))
    follow_up = group_follow_up(
        data, total[:, None], _span_hazards(data, marginals.mean[..., None])
    )
    frailties = integrate_frailty(follow_up, variance[None]).as_gamma().mean[:, 0].astype(dtype)

    rows, own = sets.rows, frailties.astype(sets.rows.weight.dtype)[of_rows]
    rows = rows._replace(
        first_exposure=own * rows.first_exposure,
        last_exposure=own * rows.last_exposure,
        weight=own * rows.weight,
    )
    weighted = sets._replace(rows=rows)
    trends = GroupTrends(
        at_centre=total.astype(dtype)[:, None],
        slopes=(gradient / xp.where(total > 0, total, 1)[:, None]).astype(dtype),
        frailties=frailties,
    )
    return trends, Population.of(weighted, marginals, interval_moments(weighted, marginals))


def error_of_trends(
    data: SurvivalData, centre: Array, trends: GroupTrends, probes: Particles
) -> Array:
    """The root mean square of the error in log L at some particles, given the weighted hazard."""
    assert probes.frailty_variance is not None
    xp, dtype = namespace(centre), centre.dtype
    deviations, variance = probes.deviations.astype(dtype), probes.frailty_variance.astype(dtype)
    trends, paths = (
        GroupTrends(*(it.astype(dtype) for it in trends)),
        centre[..., None] + deviations,
    )
    exact = by_group(data, hazards_under(data.survived, paths)).astype(dtype)
    guessed = trends.hazards(free_entries(data.survived, deviations), trends.frailties @ exact)
    spans = _span_hazards(data, paths)
    errors = nonlinear_term(data, guessed, spans, variance) - nonlinear_term(
        data, exact, spans, variance
    )
    return xp.sqrt((errors**2).mean())
