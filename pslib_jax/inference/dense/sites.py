"""The Gaussian stand-in for the likelihood: its expected gradient and Hessian under a Gaussian."""

from typing import NamedTuple

import numpy as np

from pslib_jax.model.expectations import (
    Marginals,
    Moments,
    gradient_products,
    group_gradients,
    interval_moments,
    row_moments,
)
from pslib_jax.model.families import Cumulative, family_slopes, frailty_variance, log_family
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, namespace, segment_sum

_MAX_SPREAD = 3.0

# A log-normal hazard is averaged at one sd on either side. The first six points do so for three
# values of the frailty's variance; the last two are tilted by the hazard itself, as its slope is.
_SIDE = np.array([1, -1] * 4)
_TILTED = np.arange(8) >= 6
_SCORE = np.array([-1, -1, 0, 0, 1, 1, 0, 0])


class Expansion(NamedTuple):
    """The expected log-likelihood, and its derivatives in the unknowns of a basis."""

    value: Array
    gradient: Array  # (D,)
    precision: Array  # (D, D), minus the Hessian
    survived: Moments
    between: Array = None  # (G, D), a root of the precision that a larger frailty would take away


def pull_back(basis: Array, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
    """Each interval's gradient (J, p) and Hessian (J, p, p), in the unknowns."""
    flat = basis.reshape(-1, basis.shape[2])
    return slopes.ravel() @ flat, flat.T @ (curvatures @ basis).reshape(flat.shape)


def _points(mean: Array, spread: Array) -> Array:
    xp = namespace(mean)
    spread = xp.minimum(spread / xp.where(mean > 0, mean, 1), _MAX_SPREAD)[:, None]
    # A large group's terms nearly cancel, so log H must average exactly, and 1 / H when tilted.
    shift = xp.where(_TILTED[None], xp.log(xp.cosh(spread)), -(spread**2) / 2)
    return mean[:, None] * xp.exp(spread * xp.asarray(_SIDE[None], mean.dtype) + shift)


def expand(
    data: SurvivalData, basis: Array, marginals: Marginals, mean: Array, cov: Array
) -> Expansion:
    """The expansion under N(mean, cov), whose path has these marginals.

    With a frailty, the first unknown is the normal score of its variance, and `cov` holds it
    apart from the others.
    """
    xp, survived, spans, groups = namespace(mean), data.survived, data.spans, data.groups
    sums = xp.asarray(survived.event_sums)
    value = (sums * marginals.mean).sum() + data.constant
    if groups is None:
        moments = interval_moments(survived, marginals)
        value -= moments.total.sum()
    if groups is None and spans is None:
        return Expansion(value, *pull_back(basis, sums - moments.first, moments.second), moments)

    hazards, variance = Cumulative(None, None), None
    if spans is not None:
        by_span = row_moments(spans.sets, marginals)
        hazards = hazards._replace(spans=_points(by_span[:, 0].ravel(), by_span[:, 1].ravel()))
    if groups is not None:
        by_row, ones = row_moments(survived, marginals)[:, 0], xp.ones(groups.of_rows.shape)
        total = segment_sum(by_row.ravel(), groups.of_rows.ravel(), len(groups.events))
        gradients = group_gradients(survived, marginals, basis, ones, groups.of_rows, total)
        spread = xp.sqrt(xp.maximum(((gradients @ cov) * gradients).sum(axis=1), 0))
        hazards, step = hazards._replace(groups=_points(total, spread)), xp.sqrt(cov[0, 0])
        variance = frailty_variance(mean[0] + step * xp.asarray(_SCORE, mean.dtype))
    low, middle, high, _ = log_family(data, hazards, variance).reshape(4, 2).mean(axis=1)
    slopes, curvature = family_slopes(data, hazards, variance, curved=True)
    assert curvature is not None

    def tilted(values: Array) -> Array:
        return values[:, 6:].mean(axis=1)

    if groups is not None:
        moments = interval_moments(survived, marginals, -tilted(slopes.groups)[groups.of_rows])
    first, second, precision = sums - moments.first, moments.second, 0
    if spans is not None:
        shape = spans.weights.shape
        own = interval_moments(spans.sets, marginals, tilted(slopes.spans).reshape(shape))
        first, second = first + own.first, second - own.second
        # Hazards at the tilted points are larger, and so are their gradients.
        growth = (hazards.spans / xp.maximum(by_span[:, 0].reshape(-1, 1), 1e-30))[:, 2:4]
        bends = (curvature.spans[:, 2:4] * growth**2).mean(axis=1).reshape(shape)
        precision = -gradient_products(spans.sets, marginals, basis, bends)
    gradient, by_interval = pull_back(basis, first, second)
    if groups is None:
        return Expansion(value + middle, gradient, precision + by_interval, moments)

    def across(values: Array) -> Array:
        return (values[:, 4:6] - values[:, :2]).mean(axis=1) / (2 * step)

    shared = tilted(curvature.shared.groups)[:, None] * gradients
    cross = across(slopes.groups) @ gradients
    if spans is not None:
        factors = tilted(curvature.shared.spans).reshape(shape)
        shared = shared + group_gradients(
            spans.sets, marginals, basis, factors, spans.groups, total
        )
        moved = interval_moments(spans.sets, marginals, across(slopes.spans).reshape(shape))
        cross = cross + pull_back(basis, moved.first, moved.second)[0]
    # Far from the optimum the variance's curvature can have the wrong sign.
    coupled = cross[1:] @ cov[1:, 1:] @ cross[1:]
    bend = xp.maximum((2 * middle - low - high) / step**2, coupled - 0.3)
    unit = (xp.arange(len(mean)) == 0).astype(mean.dtype)
    border = xp.outer(unit, bend / 2 * unit - cross)
    precision = precision + by_interval - shared.T @ shared + border + border.T
    gradient = gradient + unit * (high - low) / (2 * step)
    shrinkage = -tilted(curvature.shared.groups**2 / slopes.groups) / frailty_variance(mean[0])
    between = shared * xp.sqrt(shrinkage.clip(0, 1))[:, None]
    return Expansion(value + (low + high) / 2, gradient, precision, moments, between)
