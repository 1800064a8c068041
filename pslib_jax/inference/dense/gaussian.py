"""The Gaussian fit of all unknowns at once, together with the mode of their scales."""

from typing import NamedTuple

import numpy as np

from pslib_jax.inference.dense.sites import expand, pull_back
from pslib_jax.model.blocks import BlockPrior, block_indices, log_scale_prior, whole_basis
from pslib_jax.model.expectations import Marginals, Moments, interval_moments
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, fold, invert, namespace
from pslib_jax.smc.ascent import Evaluation, ascend
from pslib_jax.smc.loops import Progress

TOLERANCE = 2e-2  # adds about this much to the variance of the log-weights
MAX_ITERATIONS = 300
_SLACK = 2.0  # the objective is exact only for the plain family, so a step may lose this much


class Position(NamedTuple):
    """The factor exp(shift'x - x'precision x / 2) that stands in for the likelihood."""

    shift: Array  # (D,)
    precision: Array  # (D, D)
    log_scales: Array  # (C,)


class Whitened(NamedTuple):
    """The Gaussian of the unknowns over their scales, whose prior is standard normal."""

    scales: Array  # (D,)
    mean: Array
    cov: Array
    divergence: Array  # Kullback-Leibler, from the prior


class DenseGaussian(NamedTuple):
    position: Position
    whitened: Whitened
    marginals: Marginals
    survived: Moments  # under the marginals
    between: Array  # see `Expansion`
    converged: Array
    num_iterations: Array


def num_leading(data: SurvivalData) -> int:
    """The unknowns of the likelihood itself, which come before the path's."""
    return int(data.groups is not None)


def _owners(data: SurvivalData, prior: BlockPrior, size: int) -> np.ndarray:
    """(C, D): 1 where a scale governs an unknown."""
    blocks = [row for places in block_indices(prior, num_leading(data)) for row in places]
    owners = np.zeros((len(blocks), size), np.float32)
    for number, places in enumerate(blocks):
        owners[number, places] = 1
    return owners


def _condition(position: Position, owners: Array) -> Whitened:
    xp = namespace(position)
    scales = xp.exp(position.log_scales @ owners)
    identity = xp.eye(len(scales), dtype=scales.dtype)
    cov, log_det = invert(identity + position.precision * xp.outer(scales, scales))
    mean = cov @ (scales * position.shift)
    return Whitened(scales, mean, cov, (mean @ mean + xp.trace(cov) - len(mean) + log_det) / 2)


def _apart(cov: Array, precision: Array) -> Array:
    """The covariance of the path given the frailty's variance, and of that given the path.

    The two can lie along a long, curved ridge, across which alone the likelihood is averaged.
    """
    xp = namespace(cov)
    unit = (xp.arange(len(cov)) == 0).astype(cov.dtype)
    rest = cov - xp.outer(cov[0], cov[0]) / cov[0, 0]
    return rest + xp.outer(unit, unit) / (1 + xp.maximum(precision, 0))


def _scale_step(fit: Whitened, log_scales: Array, owners: Array, tail: Array) -> tuple[Array, ...]:
    """A step in the log scales, its squared length in sds, and the information behind it.

    The gradient is `up - down`. The log of their ratio has the same sign and root, and is close
    to a Newton step whether the data say much or little about a scale.
    """
    xp = namespace(fit)
    up = owners @ fit.mean**2 + 1
    down = (
        xp.maximum(owners @ (1 - xp.diagonal(fit.cov)), 0)
        + 1
        - log_scale_prior(log_scales, tail)[1]
    )
    step = xp.clip(0.7 * xp.log(up / down), -1, 1)
    return step, (up - down) @ step, up.sum() + 1


def _crude_start(data: SurvivalData, prior: BlockPrior, basis: Array) -> tuple[Array, Array]:
    """A factor that pulls every row's hazard to its interval's crude rate, in any unit of time."""
    xp, (count, size, _) = namespace(prior), basis.shape
    zeros = Marginals(*(xp.zeros((count, *(size,) * n), basis.dtype) for n in (1, 2)))
    time, first, second = interval_moments(data.survived, zeros)
    events = xp.asarray(data.survived.event_counts)
    if (spans := data.spans) is not None:
        own = interval_moments(spans.sets, zeros, spans.weights / 2)
        time, first, second = time + own.total, first + own.first, second + own.second
        events = events + xp.asarray(spans.sets.event_counts)
    rate = (events + 0.5) / xp.where(time > 0, time, 1)
    curvatures = rate[:, None, None] * second
    return pull_back(
        basis, (rate * xp.log(rate))[:, None] * first - curvatures @ prior.mean, curvatures
    )


def dense_gaussian(
    data: SurvivalData,
    prior: BlockPrior,
    *,
    start: DenseGaussian | None = None,
    scale_steps: int = 0,
    tolerance: float = TOLERANCE,
    progress: Progress | None = None,
) -> DenseGaussian:
    """Damped Newton steps of one data pass each, which also move the scales.

    Args:
        start: a fit to a sample of the rows, from which the first step is taken.
        scale_steps: steps in the scales after each pass, which pay where a pass is dear.
    """
    xp, basis = namespace(prior), whole_basis(prior, num_leading(data))
    owners = xp.asarray(_owners(data, prior, basis.shape[2]), basis.dtype)

    def toward(position: Position, fit: Whitened) -> tuple[Marginals, Array, Array, Array, tuple]:
        mean, cov = fit.scales * fit.mean, fit.cov * xp.outer(fit.scales, fit.scales)
        if num_leading(data):
            cov = _apart(cov, position.precision[0, 0])
        spread = (basis.reshape(-1, len(mean)) @ cov).reshape(basis.shape)
        marginals = Marginals(prior.mean[None] + basis @ mean, spread @ basis.mT)
        value, gradient, precision, *kept = expand(data, basis, marginals, mean, cov)
        return marginals, value, gradient + precision @ mean, precision, tuple(kept)

    def settled(position: Position) -> Position:
        def step(log_scales: Array, _: int) -> Array:
            fit = _condition(position._replace(log_scales=log_scales), owners)
            return log_scales + xp.nan_to_num(_scale_step(fit, log_scales, owners, prior.tail)[0])

        return position._replace(log_scales=fold(step, position.log_scales, scale_steps))

    def evaluate(_: None, position: Position) -> Evaluation:
        fit = _condition(position, owners)
        marginals, value, shift, precision, kept = toward(position, fit)
        change = (precision - position.precision) * xp.outer(fit.scales, fit.scales)
        residual = fit.scales * (shift - position.shift) - change @ fit.mean
        gap = residual @ fit.cov @ residual + ((change * fit.cov).sum(axis=1) ** 2).sum() / 2
        step, scale_gap, information = _scale_step(fit, position.log_scales, owners, prior.tail)
        # The scales' gradient is the objective's only once the factor is near its optimum.
        target = Position(shift, precision, position.log_scales + step / (1 + gap / information))
        value += log_scale_prior(position.log_scales, prior.tail)[0].sum() - fit.divergence
        return Evaluation(value, settled(target), gap + scale_gap, (fit, marginals, *kept))

    if start is None:
        first = Position(*_crude_start(data, prior, basis), 0 * owners[:, 0] - 0.5)
    else:
        first = settled(Position(*toward(*start[:2])[2:4], start.position.log_scales))
    result = ascend(
        evaluate,
        None,
        first,
        tolerance=tolerance,
        max_iterations=MAX_ITERATIONS,
        slack=_SLACK,
        stage="Gaussian fit",
        progress=progress,
    )
    fit, marginals, survived, between = result.evaluation.output
    return DenseGaussian(
        result.position, fit, marginals, survived, between, result.converged, result.iteration
    )
