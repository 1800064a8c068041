"""A first layer of the proposal, for the tails that a frailty gives the posterior.

With few groups the frailty's variance is vague, and what only differences between groups can show
(the baseline's level, a covariate that is constant within groups) has a variance that grows with
it. This layer lengthens the tails of the first and lets the others' noise follow it. With tiny
groups it is the path's mean that follows, and in proportion to the variance, not to its score.
"""

import math
from typing import NamedTuple

from pslib_jax.model.families import frailty_variance
from pslib_jax.smc.arrays import Array, namespace, special

_STRETCH = 0.4


class Widening(NamedTuple):
    """For the first row of the noise, and for F rows that belong to the fixed block."""

    mean: Array  # of the variance's normal score
    sd: Array
    shares: Array  # (F, 1), of each row's variance, that the frailty accounts for
    stretches: Array  # (1 + F, 1)


def build_widening(mean: Array, sd: Array, shares: Array, num_groups: int) -> Widening:
    xp, shares = namespace(mean, shares), shares.clip(0, 0.999)[:, None]
    skew = xp.sqrt(frailty_variance(mean) / num_groups) * shares
    stretches = xp.concatenate([0 * shares[:1] + _STRETCH, skew.clip(1e-3, _STRETCH)])
    return Widening(mean, sd, shares, stretches)


def _parts(layer: Widening, noise: Array) -> tuple[Array, ...]:
    xp, bent = namespace(layer, noise), layer.stretches * noise
    stretched = xp.sinh(bent) / layer.stretches
    score = layer.mean + layer.sd * stretched[0]
    grown = layer.shares * (frailty_variance(score) / frailty_variance(layer.mean))
    return bent, stretched, score, 1 - layer.shares + grown


def _slope(score: Array) -> Array:
    """Of `frailty_variance`."""
    xp = namespace(score)
    tail = special(xp).log_ndtr(-score)
    return -2 * tail * xp.exp(-(score**2) / 2 - tail) / math.sqrt(2 * math.pi)


def widen(layer: Widening, noise: Array) -> tuple[Array, Array, Array]:
    """Innovations (1 + F, K), the variance's score, and the log of the Jacobian."""
    xp, (bent, stretched, score, variance) = namespace(layer, noise), _parts(layer, noise)
    log_jacobian = xp.log(xp.cosh(bent)).sum(axis=0) + xp.log(variance).sum(axis=0) / 2
    lead = (frailty_variance(score) - frailty_variance(layer.mean)) / (
        _slope(layer.mean) * layer.sd
    )
    return xp.concatenate([lead[None], stretched[1:] * xp.sqrt(variance)]), score, log_jacobian


def widen_gradient(layer: Widening, noise: Array, by_result: Array, by_score: Array) -> Array:
    """The gradient in the noise of the log Jacobian plus a function with these gradients."""
    xp, (bent, stretched, score, variance) = namespace(layer, noise), _parts(layer, noise)
    by_rest = by_result[1:] * xp.sqrt(variance)
    by_variance = ((by_rest * stretched[1:] + 1) * layer.shares / variance).sum(axis=0)
    by_variance /= 2 * frailty_variance(layer.mean)
    by_variance += by_result[0] / (_slope(layer.mean) * layer.sd)
    by_first = layer.sd * (by_score + by_variance * _slope(score))
    by_stretched = xp.concatenate([by_first[None], by_rest])
    return by_stretched * xp.cosh(bent) + layer.stretches * xp.tanh(bent)
