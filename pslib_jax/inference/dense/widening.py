"""A first layer of the proposal, for the tails that a frailty gives the posterior.

With few groups, the frailty's variance v is vague. What only differences between groups can show,
such as the baseline's level or a covariate that is constant within groups, then has a variance that
grows with v. So the layer maps standard normal noise z as follows:

    stretched  = sinh(a z) / a                        for every row, with a small stretch a
    score      = mean + sd * stretched                for the first row, which gives v
    innovation = stretched * sqrt(1 - b + b v / v_0)  for the others
    innovation = (v - v_0) / variance_sd              for the first row

Here v_0 is the variance at the mean score, and b is the share of a row's variance that the frailty
accounts for. The first innovation, which shifts the mean of the path, is linear in v and not in its
score, as the posterior is when groups are tiny. The map is triangular, so its Jacobian is the
product of the slopes above.
"""

from typing import NamedTuple

from pslib_jax.model.frailty import frailty_variance
from pslib_jax.smc.arrays import Array, namespace

_LEAST_STRETCH, _MOST_STRETCH = 1e-3, 0.4
_LARGEST_SHARE = 0.999
_SMALL_STEP = 0.01  # in the score


class Widening(NamedTuple):
    """For the first row of the noise, and for F rows that belong to the fixed block."""

    mean: Array  # of the variance's normal score
    sd: Array
    variance_sd: Array  # the change in v that one sd of the score makes, near its mean
    shares: Array  # (F, 1), b
    stretches: Array  # (1 + F, 1), a


class Widened(NamedTuple):
    innovations: Array  # (1 + F, K)
    score: Array  # (K,)
    log_jacobian: Array  # (K,), less log sd


def build_widening(mean: Array, sd: Array, shares: Array, num_groups: int) -> Widening:
    """The layer for a score of N(mean, sd^2), and shares (F,)."""
    xp, shares = namespace(mean, shares), shares.clip(0, _LARGEST_SHARE)[:, None]
    rise = frailty_variance(mean + _SMALL_STEP) - frailty_variance(mean - _SMALL_STEP)
    # The mean of G log frailties has a skew of about sqrt(v / G).
    skew = xp.sqrt(frailty_variance(mean) / num_groups) * shares
    stretches = xp.pad(skew, ((1, 0), (0, 0)), constant_values=_MOST_STRETCH)
    variance_sd = rise / (2 * _SMALL_STEP) * sd
    return Widening(mean, sd, variance_sd, shares, stretches.clip(_LEAST_STRETCH, _MOST_STRETCH))


def inflation_at(layer: Widening, variance: Array) -> Array:
    """(F, K): 1 - b + b v / v_0, for the frailty's variances (K,)."""
    return 1 - layer.shares + layer.shares * (variance / frailty_variance(layer.mean))


def widen(layer: Widening, noise: Array) -> Widened:
    """Apply the layer to noise (1 + F, K)."""
    xp = namespace(layer, noise)
    stretched = xp.sinh(layer.stretches * noise) / layer.stretches
    score = layer.mean + layer.sd * stretched[0]
    variance, usual = frailty_variance(score), frailty_variance(layer.mean)
    inflation = inflation_at(layer, variance)
    first = (variance - usual) / layer.variance_sd
    innovations = xp.concatenate([first[None], stretched[1:] * xp.sqrt(inflation)])
    log_slopes = xp.log(xp.cosh(layer.stretches * noise)).sum(axis=0)
    return Widened(innovations, score, log_slopes + xp.log(inflation).sum(axis=0) / 2)
