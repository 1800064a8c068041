"""Drawing from the proposal: a map from standard normal noise to the scales and the unknowns.

First each scale is drawn, as a ratio rho to its mode. Then the blocks follow, one by one. Given the
blocks before it, the Gaussian fit says that an unknown of the next block is N(m, sd^2) under the
prior N(0, 1). Under the particle's own prior N(0, rho^2), and the same stand-in, it is

    N(k m, k sd^2),        k = 1 / (1 - sd^2 + sd^2 / rho^2).

The value that is drawn from there is turned back into the fit's innovation, (value - m) / sd, which
gives the next blocks their m. Unknowns with no scale of their own come last. Fine unknowns, if
there are any, come before all the blocks, and are drawn by the same formula.

That lets a block's scale move the later blocks, but it should move the earlier ones too. If it
alone changed, the mean of all u would move by V f, where f is 0 but for the block's own unknowns:

    f = -x m / (1 + x v),        x = 1 / rho^2 - 1,

for their fitted means m and variances v. So the earlier innovations *lean*, by their part of L' f.

The map is triangular, so the proposal's density is the noise's over the product of the slopes.
Under an excess hazard, `skew.py` bends the noise before all this.
"""

import math
from typing import NamedTuple

from pslib_jax.inference.dense.fine import FineGaussian
from pslib_jax.inference.dense.proposal import Proposal
from pslib_jax.inference.dense.scale_posterior import shrinkage_under
from pslib_jax.inference.dense.skew import skewed
from pslib_jax.inference.dense.widening import widen
from pslib_jax.model.blocks import log_scale_prior
from pslib_jax.model.frailty import frailty_variance
from pslib_jax.smc import monotone
from pslib_jax.smc.arrays import Array, add_at, fold, namespace

HALF_LOG_2PI = math.log(2 * math.pi) / 2
_MOST_VARIANCE = 0.95  # bounds the lean that a very large scale gives


class Particles(NamedTuple):
    """K draws of the model's parameters, along every last axis."""

    deviations: Array  # (J, P, K), of the paths from the proposal's centre
    log_scales: Array  # (C, K)
    frailty_variance: Array | None  # (K,)
    strata: Array | None = None  # (R, G, K), see `indexed/`


class UnderStandIn(NamedTuple):
    """K draws as the Gaussian fit sees them, for `pulls.py`.

    Under these weights, and given the scales and the fine unknowns, the joint unknowns have the log
    density -|e|^2 / 2 - the sum over blocks of (1 / rho^2 - 1) |u|^2 / 2.
    """

    log_weights: Array  # (K,), with the stand-in for the likelihood, up to a constant
    innovations: Array  # (D, K), e, without the shift by what was drawn earlier
    unknowns: Array  # (D, K), u, in the rotated axes


class _Partial(NamedTuple):
    """Particles while they are being drawn."""

    innovations: Array  # (D, K); a block that is still to come has only its shifts
    unknowns: Array  # (D, K), 0 for those that are still to come
    log_ratio: Array  # (K,), of the prior to the proposal, so far
    log_stand_in: Array  # (K,), the part of a frailty's variance and the fine unknowns


def path_deviations(proposal: Proposal, innovations: Array) -> Array:
    """(J, P, K)."""
    count, width, size = proposal.to_path.shape
    return (proposal.to_path.reshape(-1, size) @ innovations).reshape(count, width, -1)


def _lean(proposal: Proposal, log_rhos: Array) -> Array:
    """(D, K): the innovations' shift, for all scales' ratios (C, K)."""
    xp = namespace(proposal, log_rhos)
    assert proposal.to_lean is not None
    extra_precision, forces = xp.expm1(-2 * log_rhos)[:, None], []
    for places in proposal.blocks:
        own, extra_precision = extra_precision[: len(places)], extra_precision[len(places) :]
        variance = xp.minimum((proposal.root[places] ** 2).sum(axis=2), _MOST_VARIANCE)[..., None]
        force = -own * proposal.mean[places][..., None] / (1 + own * variance)
        forces.append(force.reshape(places.size, -1))
    return proposal.to_lean @ xp.concatenate(forces)


def _draw_block(
    proposal: Proposal, so_far: _Partial, places: Array, noise: Array, log_rho: Array
) -> _Partial:
    """Draw the B unknowns at `places`, given their scale's ratio (K,) to its mode."""
    xp = namespace(noise)
    mean = proposal.mean[places][:, None] + proposal.root[places] @ so_far.innovations
    sd, prior_precision = proposal.root[places, places][:, None], xp.exp(-2 * log_rho)
    variance = xp.minimum(sd**2, 1)  # the data cannot make it larger than the prior's
    shrinkage = shrinkage_under(variance, prior_precision)
    scaled_noise = noise[places] * xp.sqrt(shrinkage)
    value = mean * shrinkage + sd * scaled_noise
    # (value - mean) / sd, without the cancellation where sd is small.
    innovation = scaled_noise - mean * shrinkage * (prior_precision - 1) * (variance / sd)
    by_unknown = xp.log(shrinkage) - prior_precision * value**2
    log_ratio = by_unknown.sum(axis=0) / 2 - len(places) * log_rho
    return so_far._replace(
        innovations=add_at(so_far.innovations, places, innovation),
        unknowns=add_at(so_far.unknowns, places, value),
        log_ratio=so_far.log_ratio + log_ratio,
    )


def _draw_blocks(
    proposal: Proposal, so_far: _Partial, places: Array, noise: Array, log_rhos: Array
) -> _Partial:
    """Draw the C blocks of one basis."""

    def step(so_far: _Partial, block: int) -> _Partial:
        return _draw_block(proposal, so_far, places[block], noise, log_rhos[block])

    return fold(step, so_far, len(places))


def _draw_fine(
    part: FineGaussian, so_far: _Partial, noise: Array, log_rhos: Array
) -> tuple[_Partial, Array]:
    """Draw some fine unknowns, given all scales' ratios (C, K). Also returns their path."""
    xp, size = namespace(noise), noise.shape[1]
    log_rho = part.blocks.owners @ log_rhos
    prior_precision, variance = xp.exp(-2 * log_rho)[None, :, None], part.variance[..., None]
    shrinkage = shrinkage_under(variance, prior_precision)
    value = xp.sqrt(variance * shrinkage) * noise.reshape(shrinkage.shape)
    value += part.mean[..., None] * shrinkage
    by_unknown = xp.log(shrinkage) - prior_precision * value**2
    per_block = part.mean.size // len(log_rho)
    log_ratio = by_unknown.reshape(-1, size).sum(axis=0) / 2 - per_block * log_rho.sum(axis=0)
    # The stand-in is the fit over the prior at the modal scales.
    stand_in = value**2 - (value - part.mean[..., None]) ** 2 / variance
    so_far = so_far._replace(
        innovations=so_far.innovations - part.coupling.T @ value.reshape(-1, size),
        log_ratio=so_far.log_ratio + log_ratio,
        log_stand_in=so_far.log_stand_in + stand_in.reshape(-1, size).sum(axis=0) / 2,
    )
    return so_far, part.blocks.path(value)


def transport(
    proposal: Proposal, noise: Array, shift: Array | None = None
) -> tuple[Particles, Array, UnderStandIn]:
    """The particles that noise (`noise_size`, K) leads to, and their log(prior / proposal).

    The log ratio (K,) leaves out the constant `proposal.log_det`. What was drawn earlier may
    `shift` the innovations' mean (D, K).
    """
    xp, size = namespace(proposal, noise), len(proposal.mean)
    num_leading = int(proposal.widening is not None)
    first_fixed = num_leading + sum(places.size for places in proposal.blocks)
    log_ratio = (noise**2).sum(axis=0) / 2  # minus the noise's log density
    if proposal.skew is not None:
        noise, log_jacobian = skewed(proposal.skew, noise)
        log_ratio += log_jacobian

    # Outside the blocks with drawn scales, the noise is the innovation, unless a frailty widens it.
    others, variance = xp.concatenate([noise[:num_leading], noise[first_fixed:size]]), None
    log_stand_in = xp.zeros_like(log_ratio)
    if proposal.widening is not None:
        others, score, log_jacobian = widen(proposal.widening, others)
        variance, log_ratio = frailty_variance(score), log_ratio + log_jacobian - score**2 / 2
        standard = (score - proposal.widening.mean) / proposal.widening.sd
        log_stand_in += (score**2 - standard**2) / 2
    to_come = xp.zeros_like(noise[num_leading:first_fixed])
    innovations = xp.concatenate([others[:num_leading], to_come, others[num_leading:]])

    log_scales = xp.tile(proposal.log_modes[:, None], (1, noise.shape[1]))
    log_rhos = xp.zeros_like(log_scales)
    if proposal.scale_maps is not None:
        log_rhos, slopes = monotone.evaluate(proposal.scale_maps, noise[size : proposal.num_joint])
        log_scales += log_rhos
        by_scale = log_scale_prior(log_scales, proposal.tail) + xp.log(slopes)
        log_ratio += (by_scale + HALF_LOG_2PI).sum(axis=0)
        innovations += _lean(proposal, log_rhos)

    shifted = innovations if shift is None else innovations + shift
    so_far = _Partial(shifted, xp.zeros_like(innovations), log_ratio, log_stand_in)
    fine_noise, fine_paths = noise[proposal.num_joint :], []
    for part in proposal.fine:
        own, fine_noise = fine_noise[: part.mean.size], fine_noise[part.mean.size :]
        so_far, path = _draw_fine(part, so_far, own, log_rhos)
        fine_paths.append(path)
    earlier_shift = so_far.innovations - innovations
    for places in proposal.blocks:
        own, log_rhos = log_rhos[: len(places)], log_rhos[len(places) :]
        so_far = _draw_blocks(proposal, so_far, places, noise, own)
    innovations, unknowns, log_ratio, log_stand_in = so_far

    # The unknowns with no scale of their own have the prior N(0, 1).
    fixed = proposal.mean[first_fixed:, None] + proposal.root[first_fixed:] @ innovations
    unknowns = add_at(unknowns, slice(first_fixed, None), fixed)
    log_ratio -= (fixed**2).sum(axis=0) / 2
    unshifted = innovations - earlier_shift
    log_stand_in += (unknowns**2 - unshifted**2)[num_leading:].sum(axis=0) / 2

    deviations = path_deviations(proposal, innovations)
    for path in fine_paths:
        deviations += path
    under_stand_in = UnderStandIn(log_ratio + log_stand_in, unshifted, unknowns)
    return Particles(deviations, log_scales, variance), log_ratio, under_stand_in
