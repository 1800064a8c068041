"""A first layer of the proposal, for a likelihood that levels off as a hazard vanishes.

Under an excess hazard, the data of a late interval set a ceiling to its log hazard and hardly any
floor. A Gaussian has too light a tail on the left and too heavy a one on the right. So the noise is
bent before it is used, once for each interval.

An interval's *level* is the mean log hazard of its rows. In its standard deviations it is about
y = a' noise, for a unit vector a. Let r(y) be the interval's log-likelihood along that level, less
the closest quadratic, which the Gaussian fit has already. The map phi turns N(0, 1) into the law
N(y; 0, 1) exp(r(y)), and the interval's step is

    noise <- noise + a (phi(y) - y),        whose Jacobian is phi'(y).

To first order in the r, the steps together give the right density, however the levels are
correlated. The weights correct the rest, so nothing here needs to be exact but the Jacobian.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.inference.dense.gaussian import DenseGaussian
from pslib_jax.model.likelihood import span_hazards, span_terms
from pslib_jax.model.passes.expectations import Moments, expected_row_hazards, interval_moments
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc import monotone
from pslib_jax.smc.arrays import Array, namespace, scan, segment_sum

_LEVELS = np.linspace(-10, 6, 49)  # where r is computed
_TABLE = np.linspace(-10, 6, 385)  # where the density is read, with r linear in between
_TO_TABLE = np.array([np.interp(_TABLE, _LEVELS, row) for row in np.eye(len(_LEVELS))])
# Neighbouring levels fall together, which lengthens the tail beyond what their steps give it. A
# tail that is too long costs far less than one that is too short.
_GAIN = 1.35
_MOST_FLATTENED = 0.9  # the share of the Gaussian's fall that r may undo
_MOST_TOGETHER, _FAR_LEFT = 0.8, -4.0  # that which all the steps may, at this value of a level
_LARGEST_LOG_GROWTH = 30.0
_TINY = 1e-30


def _less_quadratic() -> np.ndarray:
    """The matrix that takes the closest quadratic under N(0, 1) off values at `_LEVELS`."""
    powers = np.vander(_LEVELS, 3)
    weighted = powers * np.exp(-(_LEVELS**2) / 2)[:, None]
    return np.eye(len(_LEVELS)) - weighted @ np.linalg.solve(powers.T @ weighted, powers.T)


class Skew(NamedTuple):
    """For J intervals, and the first N rows of the noise."""

    directions: Array  # (J, N), a
    maps: monotone.Monotone  # phi


def build_skew(data: SurvivalData, gaussian: DenseGaussian, response: Array) -> Skew:
    """The layer, for data with spans.

    Args:
        response: (J, P, N) the path's change for a unit of each row of the noise.
    """
    xp = namespace(gaussian)
    moments = gaussian.survived or interval_moments(data.survived, gaussian.marginals)
    mean_rows = moments.first / xp.maximum(moments.total, _TINY)[:, None]
    directions = xp.einsum("jp,jpn->jn", mean_rows, response)
    # Frailties take up a change in all the levels at once. So do the random effects of `indexed/`,
    # whose fit is the one that keeps no moments.
    if data.groups is not None or gaussian.survived is None:
        directions -= (moments.total / moments.total.sum() @ directions)[None]
    sds = xp.linalg.norm(directions, axis=1)
    # An interval with nobody at risk has no level, and any direction will do for its identity.
    directions = xp.where(sds[:, None] > 0, directions, 1)
    directions /= xp.linalg.norm(directions, axis=1, keepdims=True)

    remainders = _along_levels(data, gaussian, moments, sds) @ xp.asarray(
        _less_quadratic(), sds.dtype
    )
    fall = xp.asarray(_TABLE**2 / 2, sds.dtype)[None]
    gains = _GAIN * remainders @ xp.asarray(_TO_TABLE, sds.dtype)
    gains -= gains[:, np.searchsorted(_TABLE, 0), None]
    gains /= _overshoot(gains, directions)[:, None]
    log_density = xp.minimum(gains, _MOST_FLATTENED * fall + 1) - fall
    maps = monotone.from_density(xp.asarray(_TABLE, sds.dtype), log_density)
    return Skew(directions, maps)


def _overshoot(gains: Array, directions: Array) -> Array:
    """(J,) the factor, at least 1, by which each interval's r must shrink.

    Each step undoes a share c of the Gaussian's fall along its own level, and c rho^2 along a level
    with the correlation rho. Where these add up to 1, the steps throw the noise out by tens of sds.
    """
    xp = namespace(gains, directions)
    shares = gains[:, np.searchsorted(_TABLE, _FAR_LEFT)] / (_FAR_LEFT**2 / 2)
    together = (directions @ directions.T) ** 2 @ shares.clip(0, _MOST_FLATTENED)
    return xp.maximum(together / _MOST_TOGETHER, 1)


def _along_levels(
    data: SurvivalData, gaussian: DenseGaussian, moments: Moments, sds: Array
) -> Array:
    """(J, `_LEVELS`) the log-likelihood, less a linear term. A span counts where it ends."""
    assert data.spans is not None
    xp, sets = namespace(gaussian), data.spans.sets
    log_growth = xp.outer(sds, xp.asarray(_LEVELS, sds.dtype)) - sds[:, None] ** 2 / 2
    growth = xp.exp(log_growth.clip(-_LARGEST_LOG_GROWTH, _LARGEST_LOG_GROWTH))
    interval = xp.maximum(sets.rows.last.ravel(), 0)
    at_fit = expected_row_hazards(sets, gaussian.marginals).mean.reshape(-1, 1)
    hazards, weights, _, law = span_hazards(data, at_fit * growth[interval])
    of_deaths = segment_sum(span_terms(hazards, weights, law), interval, len(sds))
    return of_deaths - moments.total[:, None] * growth


def skewed(layer: Skew, noise: Array) -> tuple[Array, Array]:
    """The noise after all the steps, and the log of their Jacobian (K,)."""
    xp, (directions, maps) = namespace(layer, noise), layer
    own, rest = xp.split(noise, [directions.shape[1]])
    correlations = directions @ directions.T

    def step(levels: Array, interval: int) -> tuple[Array, tuple[Array, Array]]:
        own_map = monotone.Monotone(*(it[interval][None] for it in maps))
        bent, slope = monotone.evaluate(own_map, levels[interval][None])
        change = bent[0] - levels[interval]
        return levels + xp.outer(correlations[interval], change), (change, slope[0])

    _, (changes, slopes) = scan(step, directions @ own, len(directions))
    return xp.concatenate([own + directions.T @ changes, rest]), xp.log(slopes).sum(axis=0)
