"""The first two derivatives of the likelihood's nonlinear term, in the cumulative hazards.

The Gaussian fit runs on NumPy too, where `jax.grad` cannot follow, so these are in closed form.
At a known frailty u, a unit that survived the hazard H and had events in spans of hazards H_s has

    d log L / dH   = -u
    d log L / dH_s = w_s a_s,                  a_s = u / (exp(u H_s) - 1)
    d2 log L / dH_s^2 = -w_s a_s (a_s + u).

Those are for a span that has no other cause. Any `SpanLaw` gives its own a_s, and a factor c on the
last u.

With u integrated out, the slopes are the posterior means of those. The Hessian is the posterior
mean of that one, plus the posterior covariance of the slopes (Louis 1982, JRSS B 44). All slopes
of a group move with its one u, so their covariance is taken as c c', where c is the covariance of
the slopes with -u / sd(u).
"""

from typing import NamedTuple

from pslib_jax.inference.dense.averaging import MIDDLE, TILTED, Points, mean_at
from pslib_jax.model.frailty import integrate_frailty
from pslib_jax.model.likelihood import group_follow_up, span_hazards
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, fold, namespace

_TINY = 1e-25


class GroupSlopes(NamedTuple):
    """For each group's survived hazard, at each point: (G, 8)."""

    slope: Array
    shared: Array  # c


class SpanSlopes(NamedTuple):
    """For each span's hazard, at each point: (S, 8)."""

    slope: Array
    curvature: Array  # the Hessian's diagonal, apart from c c'
    shared: Array  # c


class SpanFactors(NamedTuple):
    """What multiplies each span's expected hazards r_j in the derivatives. Each is (tiles, T).

    With g_j = r_j x, the span adds `slope` g to the gradient, and to the precision

        within B  +  across g g'  -  (within + slope) B,        B = the blocks r_j x x'.

    The first term splits by interval, and is positive unless the events have another cause. The
    other two cancel for a span inside one interval, where g g' = H B.
    """

    slope: Array  # f'
    within: Array  # -f' - f'' H
    across: Array  # -f''


def span_factors(data: SurvivalData, points: Points, slopes: SpanSlopes) -> SpanFactors:
    assert data.spans is not None
    assert points.spans is not None and points.span_means is not None
    xp, slope = namespace(points), mean_at(TILTED, slopes.slope)
    # At each point, grad H is larger than its mean by the same factor as H is.
    growth = points.spans[:, MIDDLE] / xp.maximum(points.span_means, _TINY)
    across = -(slopes.curvature[:, MIDDLE] * growth**2).mean(axis=1)
    within = across * points.span_means[:, 0] - slope
    if data.spans.law.is_concave:
        within = xp.maximum(within, 0)
    return SpanFactors(*(it.reshape(data.spans.weights.shape) for it in (slope, within, across)))


def slopes_at(data: SurvivalData, points: Points) -> tuple[GroupSlopes | None, SpanSlopes | None]:
    xp = namespace(points)
    if points.survived is None or points.variance is None:
        assert points.spans is not None
        spans = span_hazards(data, points.spans)
        a = spans.law.slope(spans.safe())
        slope = spans.weights * a
        return None, SpanSlopes(slope, -slope * (a + spans.law.lengths(a)), xp.zeros_like(slope))

    follow_up = group_follow_up(data, points.survived, points.spans)
    _, nodes, masses = integrate_frailty(follow_up, points.variance)
    mean = (masses * nodes).sum(axis=0)
    sd = xp.sqrt((masses * (nodes - mean) ** 2).sum(axis=0)) + _TINY
    if follow_up.spans is None:
        return GroupSlopes(-mean, sd), None
    spans = follow_up.spans
    hazards, groups = spans.safe(), spans.units

    def add_node(sums: SpanSlopes, node: int) -> SpanSlopes:
        frailty = nodes[node][groups]
        a = spans.law.score(frailty * hazards) / hazards
        slope = spans.weights * masses[node][groups] * a
        return SpanSlopes(
            sums.slope + slope,
            sums.curvature - slope * (a + frailty * spans.law.lengths(a)),
            sums.shared + slope * ((mean - nodes[node]) / sd)[groups],
        )

    zeros = xp.zeros_like(hazards)
    return GroupSlopes(-mean, sd), fold(add_node, SpanSlopes(zeros, zeros, zeros), len(nodes))
