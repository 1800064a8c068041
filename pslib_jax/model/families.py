"""The part of the log-likelihood that is not linear in the cumulative hazards H.

A span that holds an event gives log(1 - exp(-H)). A group's frailty multiplies all its hazards
and is integrated out: in closed form, times a quadrature for what its spans add. Everything has a
last axis of B parameter values.
"""

from typing import Any, NamedTuple

import numpy as np

from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, fold, namespace, scan, segment_sum, special

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_TINY, _LEAST = 1e-25, 1e-37


class Cumulative(NamedTuple):
    """Cumulative hazards at a frailty of 1. A part that the data lack is None."""

    groups: Array  # (G, B), over the time that each group survived
    spans: Array  # (S, B)


class Curvature(NamedTuple):
    """The Hessian in H: `spans` on the diagonal, and within a group `shared` times itself."""

    spans: Array
    shared: Cumulative


def frailty_variance(score: Array) -> Array:
    """The variance at a normal score of its prior: the sd is exponential with mean 1."""
    xp = namespace(score)
    return xp.maximum(special(xp).log_ndtr(-score) ** 2, 1e-10)


def _stirling_remainder(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula, which stays exact in float32 for any x."""
    xp = namespace(x)
    small = xp.minimum(x, 8)
    y = xp.where(x < 8, small + 3, x)
    shift = (small + 2.5) * xp.log(small + 3) - (small + 0.5) * xp.log(small) - 3
    shift -= xp.log((small + 1) * (small + 2))
    return (1 / 12 - (1 / 360 - 1 / (1260 * y * y)) / (y * y)) / y + xp.where(x < 8, shift, 0)


def _log_gamma_mean(shape: Array, events: Array, hazard: Array) -> Array:
    """log E[w^events exp(-w hazard)] for a gamma frailty w of mean 1."""
    xp, total = namespace(hazard), shape + events
    rising = (total - 0.5) * xp.log1p(events / shape) - events
    rising += _stirling_remainder(total) - _stirling_remainder(shape)
    return rising - total * xp.log1p(hazard / shape)


def _span_rows(data: SurvivalData, hazards: Array) -> tuple[Array, Array, Array]:
    """Each span's weight (S, 1), group (S,) and a hazard that is safe where it is padding."""
    assert data.spans is not None
    xp, weights = namespace(hazards), data.spans.weights.reshape(-1, 1).astype(hazards.dtype)
    return weights, data.spans.groups.ravel(), xp.where(weights > 0, xp.maximum(hazards, _TINY), 1)


def _frailty_posterior(
    data: SurvivalData, hazards: Cumulative, variance: Array
) -> tuple[Array, Array, Array]:
    """Each group's log marginal likelihood (G, B), and nodes and weights (Q, G, B) for its frailty.

    Without spans two nodes give the posterior's mean and variance.
    """
    assert data.groups is not None
    xp, survived = namespace(hazards), hazards.groups
    shape, events = (1 / variance).astype(survived.dtype), data.groups.events[:, None]
    events = events.astype(survived.dtype)
    if data.spans is None:
        mean = (shape + events) / (shape + survived)
        sd = xp.sqrt(shape + events) / (shape + survived)
        nodes = xp.stack([mean - sd, mean + sd])
        return _log_gamma_mean(shape, events, survived), nodes, xp.full((2, 1, 1), 0.5, sd.dtype)

    weights, groups, spans = _span_rows(data, hazards.spans)

    def by_group(values: Array) -> Array:
        return segment_sum(weights * values, groups, len(events))

    # Match the spans by w^power exp(-rate w) at the mode, which leaves little to the quadrature.
    power, rate = by_group(xp.ones_like(spans)), by_group(spans / 2)
    for _ in range(2):
        mode = (shape + events + power) / (shape + survived + rate)
        x = xp.minimum(mode[groups] * spans, 30)
        slope = x / xp.expm1(x)
        bend = xp.maximum(slope * (slope + x - 1), 0)
        power, rate = by_group(slope + bend), by_group(bend) / mode
    total = shape + events + power
    # This change of variable makes a gamma density nearly normal.
    s = xp.asarray(_NODES, spans.dtype)[:, None, None] / xp.sqrt(total)
    u = xp.minimum(s * (1 - s * (1 / 6 - s / 36)), 20)
    rule = xp.asarray(np.log(_NODE_WEIGHTS) + _NODES**2 / 2, spans.dtype)[:, None, None]
    rule = rule + total * (u - xp.expm1(u)) + xp.log(1 - s * (1 / 3 - s / 12))
    log_nodes = xp.log(total / (shape + survived + rate)) + u
    nodes = xp.exp(log_nodes)

    def at_node(carry: Array, q: Any) -> tuple[Array, Array]:
        return carry, by_group(xp.log(_LEAST - xp.expm1(-nodes[q][groups] * spans)))

    rest = scan(at_node, shape, len(nodes))[1]
    rest += rule + rate * nodes - power * log_nodes
    top = rest.max(axis=0)
    masses = xp.exp(rest - top)
    correction = top + xp.log(masses.sum(axis=0) / xp.exp(rule).sum(axis=0))
    closed = _log_gamma_mean(shape, events + power, survived + rate)
    return closed + correction, nodes, masses / masses.sum(axis=0)


def log_family(data: SurvivalData, hazards: Cumulative, variance: Array) -> Array:
    """(B,), in the data's precision. Without a frailty it leaves out the time survived."""
    xp, dtype = namespace(hazards), data.constant.dtype
    if data.groups is not None:
        return _frailty_posterior(data, hazards, variance)[0].sum(axis=0, dtype=dtype)
    weights, _, spans = _span_rows(data, hazards.spans)
    return (weights * xp.log(-xp.expm1(-spans))).sum(axis=0, dtype=dtype)


def family_slopes(
    data: SurvivalData, hazards: Cumulative, variance: Array, curved: bool = False
) -> tuple[Cumulative, Curvature | None]:
    """The gradient of `log_family` in the hazards, and if asked nearly its Hessian.

    Both are moments over the frailty's posterior (Louis 1982).
    """
    xp = namespace(hazards)
    if data.groups is None:
        weights, _, spans = _span_rows(data, hazards.spans)
        score = 1 / xp.expm1(spans)
        bend = Curvature(-weights * score * (score + 1), Cumulative(None, None))
        return Cumulative(None, weights * score), bend
    _, nodes, masses = _frailty_posterior(data, hazards, variance)
    mean = (masses * nodes).sum(axis=0)
    sd = xp.sqrt((masses * (nodes - mean) ** 2).sum(axis=0)) + _TINY
    if data.spans is None:
        return Cumulative(-mean, None), Curvature(None, Cumulative(sd, None))
    weights, groups, spans = _span_rows(data, hazards.spans)

    def add(sums: tuple, q: Any) -> tuple:
        frailty = nodes[q][groups]
        x = xp.maximum(frailty * spans, _TINY)
        score = x / xp.expm1(x) / spans
        part = weights * masses[q][groups] * score
        if not curved:
            return (sums[0] + part,)
        apart = ((mean - nodes[q]) / sd)[groups]
        return sums[0] + part, sums[1] - part * (score + frailty), sums[2] + part * apart

    sums = fold(add, (0 * spans,) * (3 if curved else 1), len(nodes))
    curvature = Curvature(sums[1], Cumulative(sd, sums[2])) if curved else None
    return Cumulative(-mean, sums[0]), curvature
