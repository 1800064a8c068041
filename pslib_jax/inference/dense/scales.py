"""The posterior of one block's scale under the Gaussian stand-in, with the others held."""

from pslib_jax.model.blocks import log_scale_prior
from pslib_jax.smc.arrays import Array, namespace

_LARGEST_Z = 5.0
_TRUSTED, _FALL, _STEEPEST = 0.5, 1.5, 4.0


def log_scale_posterior(
    mean: Array, variance: Array, log_modes: Array, log_ratios: Array, tail: Array
) -> Array:
    """(C, grid): the density of the log scale at `log_ratios` from its mode, up to the stand-in's
    evidence there.

    `mean` and `variance` (C, B) are the posterior's, along each block's principal axes and over
    the modal scale. A stand-in holds only near where it was fitted: an event that was not expected
    gives it a slope with next to no curvature, which promises a boundless gain to a large scale.
    So each axis has a bounded z score, and well above the mode the density must fall.
    """
    xp = namespace(mean)
    extra = xp.expm1(-2 * log_ratios)[None, None]
    precision = 1 + xp.clip(variance, 0, 1 / (1 + (mean / _LARGEST_Z) ** 2))[..., None] * extra
    terms = xp.log(precision) + mean[..., None] ** 2 * extra / precision
    density = log_scale_prior(log_modes[:, None] + log_ratios[None], tail)[0]
    density -= terms.sum(axis=1) / 2 + mean.shape[1] * log_ratios[None]
    beyond = log_ratios[1:] - _TRUSTED
    most = -xp.minimum(_FALL * beyond, _STEEPEST) * xp.diff(log_ratios)
    excess = xp.where(beyond > 0, xp.maximum(xp.diff(density, axis=1) - most, 0), 0)
    return density - xp.pad(xp.cumsum(excess, axis=1), ((0, 0), (1, 0)))
