"""A gamma frailty: what it does to survival, and the integral of a unit's likelihood over it.

The frailty u multiplies all the hazards of a unit. It is gamma with mean 1 and variance 1 / k
(Vaupel, Manton and Stallard 1979, Demography 16). A unit with d exact events, which survived the
cumulative hazard H, and had events in spans of cumulative hazards H_s and weights w_s, has

    L = E[u^d exp(-u H) g(u)],    g(u) = product over s of (1 - exp(-u H_s))^w_s,

times its hazards at the exact events. Without spans g = 1, the posterior of u is Gamma(k + d,
k + H), and

    L = M(d, H) = Gamma(k + d) / Gamma(k) * k^k / (k + H)^(k + d).

With spans, g(u) is matched near the posterior's mode by a multiple of u^a exp(-b u). Then

    L = M(d + a, H + b) * E[g(u) u^-a exp(b u)]    under    u ~ Gamma(k + d + a, k + H + b),

for any a and b. The last integrand is nearly constant, so a few nodes give its mean. They are those
of the Gauss-Hermite rule in z, after the change of variable

    log(u / mode) = s - s^2 / 6 + s^3 / 36,    s = z / sqrt(k + d + a),

under which that gamma law is nearly the standard normal.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pslib_jax.model.follow_up import FollowUp, SpanHazards, least_hazard
from pslib_jax.smc.arrays import Array, Same, fold, in_place, namespace, scan, special

LEAST_VARIANCE = 1e-10
_LEAST_MATCHED_SHAPE = 2.0  # under a flatter gamma, the nodes would step over the bends of g
_MAX_LOG_STEP = 20.0  # from the mode to a node on its right
_MAX_GROWTH = 300.0  # the exponential of this, and its square, are finite in float64


class _Effort(NamedTuple):
    """How hard the integral works."""

    nodes: int  # Q, an even number
    matching_steps: int
    stirling_from: int  # the least argument at which Stirling's series is trusted


_EFFORTS: dict[type, _Effort] = {
    np.float32: _Effort(nodes=12, matching_steps=2, stirling_from=3),
    np.float64: _Effort(nodes=40, matching_steps=8, stirling_from=16),
}


class Gamma(NamedTuple):
    """The law of a frailty. The fields broadcast against the hazards that it is given."""

    shape: Array
    rate: Array

    @classmethod
    def with_variance(cls, variance: Array) -> "Gamma":
        """The law in a new group, whose mean is 1."""
        precision = 1 / namespace(variance).maximum(variance, LEAST_VARIANCE)
        return cls(precision, precision)

    @property
    def mean(self) -> Array:
        return self.shape / self.rate

    def given(self, hazard: Array) -> "Gamma":
        """The law among those who survived this much cumulative hazard."""
        return Gamma(self.shape, self.rate + hazard)

    def cumulative_hazard(self, hazard: Same) -> Same:
        """Minus the log of the mean survival, given the cumulative hazard at a frailty of 1."""
        return self.shape * namespace(self, hazard).log1p(hazard / self.rate)

    def hazard_for(self, cumulative: Array) -> Array:
        """The inverse of `cumulative_hazard`."""
        xp = namespace(self, cumulative)
        return self.rate * xp.expm1(xp.minimum(cumulative / self.shape, _MAX_GROWTH))


class FrailtyPosterior(NamedTuple):
    """Each unit's likelihood, and Q weighted nodes that stand for its frailty's posterior.

    The nodes of a unit with no span lie one standard deviation either side of its mean, so they
    give the exact mean and variance, and the lower may be negative.
    """

    log_likelihood: Array  # (U, K) log L
    nodes: Array  # (Q, U, K)
    masses: Array  # broadcasts to the nodes, and sums to 1 over Q

    def as_gamma(self) -> Gamma:
        """(U, K) the gamma law with this mean and variance: without spans, the posterior itself."""
        mean = (self.masses * self.nodes).sum(axis=0)
        apart = in_place("subtract", self.nodes / mean[None], 1)
        shape = 1 / in_place("multiply", in_place("square", apart), self.masses).sum(axis=0)
        return Gamma(shape, shape / mean)


class _Match(NamedTuple):
    """The factor u^power exp(-rate u) that stands in for each unit's spans. Both are (U, K)."""

    power: Array
    rate: Array

    def applied_to(self, law: Gamma) -> Gamma:
        return Gamma(law.shape + self.power, law.rate + self.rate)


def frailty_variance(score: Array) -> Array:
    """The variance at a normal score of its prior: the sd is exponential with mean 1."""
    xp = namespace(score)
    return xp.maximum(special(xp).log_ndtr(-score) ** 2, LEAST_VARIANCE)


def integrate_frailty(follow_up: FollowUp, variance: Array) -> FrailtyPosterior:
    """Integrate over a frailty whose variance is (K,), in the precision of the hazards."""
    xp, spans = namespace(follow_up, variance), follow_up.spans
    precision, events = _precision_and_events(follow_up, variance)
    law = Gamma(precision + events, precision + follow_up.survived)  # leaves out the spans
    mean, sd = law.mean, xp.sqrt(law.shape) / law.rate
    either_side = xp.stack([mean - sd, mean + sd])
    if spans is None:
        halves = xp.full((2, 1, 1), 0.5, sd.dtype)
        return FrailtyPosterior(log_marginal_likelihood(follow_up, variance), either_side, halves)

    log_likelihood, nodes, masses = _integrate_with_spans(follow_up, spans, variance)
    has_spans = spans.sum_by_unit(xp.ones((len(spans.units), 1), sd.dtype), len(sd))[None] > 0
    pairs = nodes.reshape(len(nodes) // 2, *either_side.shape)
    return FrailtyPosterior(
        log_likelihood,
        xp.where(has_spans[None], pairs, either_side[None]).reshape(nodes.shape),
        xp.where(has_spans, masses, 1 / len(nodes)),
    )


def log_marginal_likelihood(follow_up: FollowUp, variance: Array) -> Array:
    """(U, K) the `log_likelihood` of `integrate_frailty`, without the work for the posterior."""
    if follow_up.spans is None:
        return _log_moment(*_precision_and_events(follow_up, variance), follow_up.survived)
    return _integrate_with_spans(follow_up, follow_up.spans, variance).log_likelihood


def _precision_and_events(follow_up: FollowUp, variance: Array) -> tuple[Array, Array]:
    """k (1, K) and d (U, 1), in the type of the hazards."""
    dtype = follow_up.survived.dtype
    return Gamma.with_variance(variance.astype(dtype)[None]).shape, follow_up.events.astype(dtype)


def _integrate_with_spans(
    follow_up: FollowUp, spans: SpanHazards, variance: Array
) -> FrailtyPosterior:
    """The quadrature. A unit with no span has a = b = 0, and so gets its exact likelihood."""
    survived, (precision, events) = follow_up.survived, _precision_and_events(follow_up, variance)
    spans = spans._replace(hazards=spans.safe(), weights=spans.weights.astype(survived.dtype))
    law = Gamma(precision + events, precision + survived)
    match = _match_spans(law, spans)
    log_mean, nodes, masses = _mean_of_remainder(match.applied_to(law), match, spans)
    log_matched = _log_moment(precision, events + match.power, survived + match.rate)
    return FrailtyPosterior(log_matched + log_mean, nodes, masses)


def _match_spans(law: Gamma, spans: SpanHazards) -> _Match:
    """Match the slope and curvature of log g in log u at the mode, and move the mode, in turn.

    `law` is the posterior without the spans. Under a gamma law, the mode of log u is at the mean.
    """
    xp, count = namespace(law, spans), len(law.rate)
    ones = xp.ones_like(spans.weights)
    span_count = spans.sum_by_unit(ones * spans.law.needs_hazard(ones), count)

    def over_mode(values: Array, matched: Gamma) -> Array:
        return values / matched.shape * matched.rate  # the slope of 1 / mode could overflow

    def improve(match: _Match, _: int) -> _Match:
        matched = match.applied_to(law)
        slope, by_span = spans.law.match(matched.mean[spans.units] * spans.hazards)
        curvature = spans.sum_by_unit(xp.maximum(by_span, 0), count)
        return _Match(spans.sum_by_unit(slope, count) + curvature, over_mode(curvature, matched))

    # Begin as if each event came halfway through its span, or at a cumulative hazard of 1.
    halfway = spans.sum_by_unit(xp.minimum(spans.hazards * spans.law.lengths(ones) / 2, 1), count)
    start = _Match(xp.broadcast_to(spans.sum_by_unit(ones, count), halfway.shape), halfway)
    match = fold(improve, start, _effort(halfway).matching_steps)

    # Raise a small shape, keeping the mode. In the left tail g(u) falls only as u^span_count.
    wanted = xp.minimum(_LEAST_MATCHED_SHAPE - law.shape, span_count)
    extra = xp.maximum(wanted - match.power, 0)
    return _Match(match.power + extra, match.rate + over_mode(extra, match.applied_to(law)))


def _mean_of_remainder(
    matched: Gamma, match: _Match, spans: SpanHazards
) -> tuple[Array, Array, Array]:
    """log E[g(u) u^-a exp(b u)] (U, K) under `matched`, and the posterior's nodes and masses."""
    xp, dtype = namespace(matched, spans), matched.rate.dtype
    z, log_widths = (xp.asarray(it, dtype) for it in _hermite_rule(_effort(matched.rate).nodes))
    mode, scale = matched.mean, 1 / xp.sqrt(matched.shape)
    least = least_hazard(dtype) ** 1.25  # keeps the log finite where a product underflows

    def at_node(total_weight: Array, q: int) -> tuple[Array, tuple[Array, Array]]:
        s = z[q] * scale
        step = in_place("minimum", s * (1 - s * (1 / 6 - s * (1 / 36))), _MAX_LOG_STEP)
        node = mode * xp.exp(step)
        # The rule's weight under `matched`, up to a factor: d log u / ds, density and width.
        log_weight = in_place("log", 1 - s * (1 / 3 - s * (1 / 12)))
        log_weight += matched.shape * (step - xp.expm1(step)) + log_widths[q]

        hazards = in_place("multiply", node.take(spans.units, axis=0), spans.hazards)
        hazards += least
        log_mass = spans.sum_by_unit(spans.law.log_probability(hazards), len(node))
        log_mass += match.rate * node - match.power * step + log_weight  # mode^-a comes below
        return total_weight + in_place("exp", log_weight), (node, log_mass)

    total_weight, (nodes, log_masses) = scan(at_node, xp.zeros_like(mode), len(z))
    largest = log_masses.max(axis=0)
    masses = in_place("exp", in_place("subtract", log_masses, largest[None]))
    total = masses.sum(axis=0)
    log_mean = largest - match.power * xp.log(mode) + xp.log(total / total_weight)
    return log_mean, nodes, in_place("divide", masses, total[None])


@functools.cache
def _hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """(Q,) the nodes z, and the logs of their weights in an integral against dz."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights) + nodes**2 / 2


def _log_moment(precision: Array, events: Array, hazard: Array) -> Array:
    """log M(events, hazard), arranged so that nothing large cancels as the variance nears 0."""
    xp, shape = namespace(precision, hazard), precision + events
    log_rising = (shape - 0.5) * xp.log1p(events / precision) - events
    log_rising += _stirling_remainder(shape) - _stirling_remainder(precision)
    return log_rising - shape * xp.log1p(hazard / precision)


def _stirling_remainder(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula, (x - 1/2) log x - x + log(2 pi) / 2.

    A small x is first raised by n, with Gamma(x + n) = x (x + 1) ... (x + n - 1) Gamma(x).
    """
    xp, n = namespace(x), _effort(x).stirling_from
    is_small = x < n
    small = xp.where(is_small, x, n)
    lowering = (small + n - 0.5) * xp.log(small + n) - (small + 0.5) * xp.log(small) - n
    lowering -= xp.log(math.prod(small + step for step in range(1, n)))
    inverse = 1 / xp.where(is_small, x + n, x)
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square / 1260))
    return series + xp.where(is_small, lowering, 0)


def _effort(values: Array) -> _Effort:
    return _EFFORTS[values.dtype.type]
