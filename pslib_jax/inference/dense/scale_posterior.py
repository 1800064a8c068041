"""The posterior of one block's scale under the Gaussian stand-in, with the other scales held.

Along a principal axis of the block, let the unknown over its modal scale have the posterior
N(m, v). Its prior was N(0, 1). Multiplying the scale by a ratio rho changes the prior's precision
by e = 1 / rho^2 - 1, and the Gaussian integral then changes the log evidence by

    -log rho  -  log(1 + v e) / 2  -  m^2 e / (2 (1 + v e)).

The axes are independent, so their terms add up.

A stand-in holds only near where it was fitted. An event that was not expected gives it a slope with
next to no curvature, which promises a boundless gain to a large scale. So m^2 v / (1 - v), which is
an axis's squared z score where the data say little, is bounded. And well above the mode, the
density is made to fall.
"""

from typing import NamedTuple

from pslib_jax.model.blocks import log_scale_prior
from pslib_jax.smc.arrays import Array, for_each_matrix, namespace

_LARGEST_Z = 5.0
# Above this log ratio, the log density must fall with a slope that steepens at a given rate.
_TRUSTED_LOG_RATIO, _STEEPENING, _STEEPEST = 0.5, 1.5, 4.0


def shrinkage_under(variance: Array, prior_precision: Array) -> Array:
    """k: a posterior N(m, v) under the prior N(0, 1) is N(k m, k v) under this prior precision."""
    return 1 / ((1 - variance) + variance * prior_precision)


class Spectrum(NamedTuple):
    """The posterior of C blocks along their principal axes. Each field is (C, B)."""

    mean: Array  # m
    variance: Array  # v

    def at_ratios(self, log_ratios: Array) -> "Spectrum":
        """The posterior of the unknowns over their new scales, for one log rho (C,) each."""
        xp = namespace(self)
        ratio, variance = xp.exp(log_ratios)[:, None], xp.clip(self.variance, 0, 1)
        shrinkage = shrinkage_under(variance, 1 / ratio**2)
        return Spectrum(self.mean * shrinkage / ratio, variance * shrinkage / ratio**2)


def own_parts(matrix: Array, places: Array) -> Array:
    """(C, B, B): each block's square on the diagonal. LAPACK must not see a failed fit's NaN."""
    return namespace(matrix).nan_to_num(matrix[places[:, :, None], places[:, None]])


def spectrum_of(mean: Array, cov: Array, places: Array) -> Spectrum:
    """Of the blocks at `places` (C, B) among unknowns that are N(mean, cov)."""
    variance, axes = for_each_matrix(namespace(cov).linalg.eigh, own_parts(cov, places))
    return Spectrum((mean[places][:, None] @ axes)[:, 0], variance)


def log_evidence_change(mean: Array, variance: Array, log_ratios: Array) -> Array:
    """(C, grid): the change in the log evidence at each value (grid,) of log rho.

    `mean` and `variance` (C, B) are m and v.
    """
    xp = namespace(mean)
    extra_precision = xp.expm1(-2 * log_ratios)[None, None]
    variance = xp.clip(variance, 0, 1 / (1 + (mean / _LARGEST_Z) ** 2))
    narrowing = 1 + variance[..., None] * extra_precision
    by_axis = xp.log(narrowing) + mean[..., None] ** 2 * extra_precision / narrowing
    return -by_axis.sum(axis=1) / 2 - mean.shape[1] * log_ratios[None]


def log_scale_posterior(
    log_evidence: Array, log_modes: Array, log_ratios: Array, tail: Array
) -> Array:
    """(C, grid): the log density of each log scale, less the log evidence at its mode.

    Args:
        log_evidence: (C, grid) from `log_evidence_change`.
        log_modes: (C,) the log scales at which the Gaussian was fitted.
        log_ratios: (grid,) rising values of log rho.
    """
    xp = namespace(log_evidence)
    density = log_scale_prior(log_modes[:, None] + log_ratios[None], tail) + log_evidence

    beyond = log_ratios[1:] - _TRUSTED_LOG_RATIO
    largest_rise = -xp.minimum(_STEEPENING * beyond, _STEEPEST) * xp.diff(log_ratios)
    excess = xp.where(beyond > 0, xp.maximum(xp.diff(density, axis=1) - largest_rise, 0), 0)
    return density - xp.pad(xp.cumsum(excess, axis=1), ((0, 0), (1, 0)))
