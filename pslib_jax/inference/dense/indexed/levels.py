"""Drawing a group's level u, given all else. With d events and a cumulative hazard H at u = 0,

    log p(u) = d u - H exp(u) - u^2 / (2 v) + constant.

Its mode is v d - w, where w + log w = log(v H) + v d. Let the data have the share b = w / (1 + w)
of the curvature there, let s^2 = v / (1 + w), and write u = mode + s y. Then -log p rises by

    r^2 / 2,        r = y sqrt(1 + b (g(s y) - 1)),        g(x) = 2 (exp(x) - 1 - x) / x^2.

The *signed root* r has the density N(r; 0, 1) dy/dr, and log(dy/dr) is very nearly a parabola in r.
So r is drawn from the Gaussian that this parabola gives, and Newton's method finds its y. The map
rises, has the posterior's tails, and has a slope in closed form.
"""

import math
from typing import NamedTuple

from pslib_jax.smc.arrays import Array, in_place, namespace

_NEWTON_STEPS = 3
_SERIES_BELOW = 0.25  # here the first term that `_excess` leaves out is under 2e-8
_SERIES = 1 / 2520, 1 / 360, 1 / 60, 1 / 12, 1 / 3
_MOST_BEND = 0.25  # at most doubles the variance
_PROBE = math.sqrt(3)  # the parabola goes through y = 0 and about these values of r
_LARGEST_LOG, _TINY = 60.0, 1e-30


class LevelMap(NamedTuple):
    """From standard normal noise to each level. The fields broadcast against the noise."""

    mode: Array
    sd: Array  # s
    share: Array  # b
    root_mean: Array  # of r
    root_sd: Array


def _excess(x: Array) -> Array:
    """(g(x) - 1) / x, which is 1 / 3 at 0."""
    xp = namespace(x)
    # NumPy works in place, since this runs five times for each group of each particle.
    near = xp.clip(x, -_SERIES_BELOW, _SERIES_BELOW)
    series = _SERIES[0] * near
    for coefficient in _SERIES[1:-1]:
        series += coefficient
        series *= near
    series += _SERIES[-1]
    far = in_place("copysign", in_place("maximum", xp.abs(x), _SERIES_BELOW), x)
    # The closed form, (2 (exp(x) - 1 - x) / x^2 - 1) / x, serves where x is far from 0.
    exact = in_place("exp", xp.minimum(far, _LARGEST_LOG))
    exact -= 1 + far
    exact /= far * far / 2
    exact -= 1
    exact /= far
    exact -= series
    exact *= (near != x).astype(x.dtype)
    exact += series
    return exact


def _signed_root(y: Array, sd: Array, share: Array) -> tuple[Array, Array]:
    """r, and dy/dr."""
    x = sd * y
    above_one = x * _excess(x)  # g - 1
    stretch = namespace(y).sqrt(1 + share * above_one)
    return y * stretch, stretch / (1 + share * x * (1 + above_one) / 2)


def _first_guess(root: Array, sd: Array, share: Array) -> Array:
    """About the y of a signed root: its series, or the bound that the exponential alone sets."""
    xp = namespace(root)
    skew = share * sd * root / 6
    in_data = xp.abs(root) * sd / xp.sqrt(share + _TINY)
    bound = xp.log(1 + in_data * (1 + in_data / 2)) / sd
    return xp.minimum(root * (1 - skew / (1 + xp.abs(skew))), bound)


def level_map(events: Array, hazards: Array, variance: Array) -> LevelMap:
    """The map for d, H and v."""
    xp = namespace(hazards)
    log_product = xp.log(xp.maximum(variance * hazards, _TINY))
    total = xp.maximum(log_product + variance * events, -_LARGEST_LOG)
    # log(1 + exp(total)) is within a third of w, and Newton's steps for w converge from there.
    w = xp.maximum(total, 0) + xp.log1p(xp.exp(-xp.abs(total)))
    for _ in range(2):
        w = w / (1 + w) * (1 + total - xp.log(w))
    # A last step in the mode itself mends the cancellation that many events bring.
    mode = variance * events - w
    w = xp.exp(log_product + mode)
    mode += (variance * events - w - mode) / (1 + w)
    sd, share = xp.sqrt(variance / (1 + w)), w / (1 + w)

    roots, chords = [], []
    for side in (-_PROBE, _PROBE):
        root, slope = _signed_root(side / (1 + side * share * sd / 6).clip(0.5, None), sd, share)
        roots.append(root)
        chords.append(xp.log(slope) / root)
    bend = (chords[1] - chords[0]) / (roots[1] - roots[0])
    root_variance = 1 / (1 - 2 * xp.minimum(bend, _MOST_BEND))
    root_mean = (chords[0] - bend * roots[0]) * root_variance
    return LevelMap(mode, sd, share, root_mean, xp.sqrt(root_variance))


def log_integral(events: Array, hazards: Array, variance: Array) -> tuple[Array, Array]:
    """The log of the integral of p(u), up to a term in v alone, and about the mean of exp(u)."""
    xp, maps = namespace(hazards), level_map(events, hazards, variance)
    at_mode = events * maps.mode - hazards * xp.exp(maps.mode) - maps.mode**2 / (2 * variance)
    log_width = xp.log(maps.sd * maps.root_sd) + (maps.root_mean / maps.root_sd) ** 2 / 2
    return at_mode + log_width, xp.exp(maps.mode + (1 - maps.share) * maps.sd**2 / 2)


def levels_from(maps: LevelMap, noise: Array) -> tuple[Array, Array]:
    """The levels, and their slopes in the noise."""
    wanted = maps.root_mean + maps.root_sd * noise
    y = _first_guess(wanted, maps.sd, maps.share)
    for _ in range(_NEWTON_STEPS):
        root, slope = _signed_root(y, maps.sd, maps.share)
        y = y + (wanted - root) * slope
    return maps.mode + maps.sd * y, maps.sd * slope * maps.root_sd
