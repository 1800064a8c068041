"""From weighted draws to the posterior, and the whole sampler as one pure function.

With weights W_k that sum to 1, a posterior mean is the sum of W_k x_k, and the effective sample
size is 1 / sum of W_k^2. The twins g_k of the draws have a mean of exactly 0, so the error of that
mean is estimated by the root of the sum of (W_k (x_k - mean) - g_k / K)^2.

Where the weights are too uneven for that, the draws can be resampled and then moved (Gilks and
Berzuini 2001, JRSS B 63). The moves leave the estimate of the evidence as it was.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from pslib_jax.inference.arguments import check_count
from pslib_jax.inference.dense.draws import (
    AnyTarget,
    Draws,
    batch_size,
    build_target,
    draw_noise,
    weigh,
    weighted_draws,
)
from pslib_jax.inference.dense.gaussian import MODE_TOLERANCE, TOLERANCE, dense_gaussian
from pslib_jax.inference.dense.indexed.gaussian import indexed_gaussian
from pslib_jax.inference.dense.indexed.proposal import with_precision
from pslib_jax.inference.dense.indexed.sums import grouped
from pslib_jax.inference.dense.indexed.transport import indexed_target
from pslib_jax.inference.dense.indexed.trial import after_trial
from pslib_jax.inference.dense.proposal import Proposal, build_proposal
from pslib_jax.inference.dense.transport import Particles
from pslib_jax.inference.posterior import SmootherDiagnostics
from pslib_jax.model.indexed_prior import GroupedPrior
from pslib_jax.model.prior import AnyPrior, in_general_form
from pslib_jax.model.survival import Data, as_survival_data
from pslib_jax.smc import hamiltonian
from pslib_jax.smc.arrays import (
    Array,
    Key,
    can_skip,
    compiled_unless_numpy,
    fold_in,
    in_place,
    map_batches,
    namespace,
    uniform,
)
from pslib_jax.smc.loops import Progress, compiled
from pslib_jax.smc.resampling import shuffled_systematic
from pslib_jax.smc.tails import pareto_k
from pslib_jax.smc.weights import effective_size, normalize

_ROUNDING = 1e-6  # a coefficient that changes by less than this share of its spread is constant


class DensePosterior(NamedTuple):
    """What `dense_smoother` returns: the fields of a `Posterior`, and three more.

    Attributes:
        mean: (intervals, coefficients) the posterior means. They use the weighted particles, so
            they are more exact than the average of `paths`.
        sd: (intervals, coefficients) the posterior standard deviations.
        paths: (particles, intervals, coefficients) equally weighted joint draws of the path.
        log_evidence: the estimated log marginal likelihood.
        diagnostics: a `SmootherDiagnostics`, which says whether to trust the run.
        scales: (particles, scales) the draw of the prior's unknown scales that belongs with each
            path, in the order of the learned blocks.
        frailty_variance: (particles,) the draw that belongs with each path, or None if the data
            have no groups.
        pareto_k: the tail shape of the importance weights. Above 0.7, ask for Hamiltonian moves
            with `max_passes`.
    """

    mean: Array
    sd: Array
    paths: Array
    log_evidence: Array
    diagnostics: SmootherDiagnostics
    scales: Array
    frailty_variance: Array | None
    pareto_k: Array


class StratifiedPosterior(NamedTuple):
    """What takes the place of a `DensePosterior` where `prepare` met many strata, or random
    effects of many groups.

    Their coefficients are not among the paths' columns, but in `strata`, in a compact form that
    `to_fit` reads.
    """

    mean: Array
    sd: Array
    paths: Array
    log_evidence: Array
    diagnostics: SmootherDiagnostics
    scales: Array
    frailty_variance: Array | None
    pareto_k: Array
    strata: Array


AnyDensePosterior = DensePosterior | StratifiedPosterior


class _Estimates(NamedTuple):
    """Of the deviations from the centre. Each is (J, P), but for the last two."""

    mean: Array
    sd: Array
    error: Array  # the mean's Monte Carlo error
    ess: Array
    num_moves: Array


def _resampled(key: Key, log_weights: Array, count: int) -> Array:
    return shuffled_systematic(log_weights, uniform(key, (count + 1,), log_weights.dtype))


def _posterior(
    proposal: Proposal,
    log_weights: Array,
    particles: Particles,
    estimates: _Estimates,
    converged: Array,
) -> AnyDensePosterior:
    """The result, from equally weighted particles and the weights of all the draws."""
    xp, dtype, to_path = namespace(proposal), proposal.centre.dtype, proposal.to_path
    # Rounding in a matrix product varies by row, and a constant effect must stay exactly so.
    change, spread = xp.abs(to_path - to_path[:1]).max(axis=(0, 2)), xp.abs(to_path[0]).max(axis=1)
    is_constant = change <= _ROUNDING * spread

    def held(values: Array) -> Array:
        if not can_skip(is_constant):
            values = xp.where(is_constant, values[..., :1, :], values)
        return values.astype(dtype, copy=False)

    centre, sd = held(proposal.centre), held(estimates.sd)
    mean, (log_shares, log_sum) = centre + held(estimates.mean), normalize(log_weights)
    size, weights_ess = len(log_shares), effective_size(log_shares)
    ess = {"filter": weights_ess, "paths": estimates.ess.astype(dtype)}
    diagnostics = SmootherDiagnostics(
        ess={stage: xp.full(len(centre), value) for stage, value in ess.items()},
        mc_error=held(estimates.error),
        log_evidence_error=xp.sqrt(xp.maximum(1 / weights_ess - 1 / size, 0)),
        converged=converged,
        finite=xp.isfinite(log_sum + mean.sum() + sd.sum()),
        num_moves=estimates.num_moves,
    )
    variance = particles.frailty_variance
    posterior = DensePosterior(
        mean=mean,
        sd=sd,
        paths=centre + held(xp.moveaxis(particles.deviations, 2, 0)),
        log_evidence=log_sum - math.log(size),
        diagnostics=diagnostics,
        scales=xp.exp(particles.log_scales.T.astype(dtype)),
        frailty_variance=None if variance is None else variance.astype(dtype),
        pareto_k=pareto_k(log_shares),
    )
    if particles.strata is None:
        return posterior
    return StratifiedPosterior(*posterior, xp.moveaxis(particles.strata, 2, 0))


@compiled_unless_numpy("count")
def from_weights(
    key: Key, proposal: Proposal, draws: Draws, count: int, converged: Array
) -> AnyDensePosterior:
    """The posterior that the weights give, with `count` equally weighted paths."""
    xp, deviations = namespace(draws), draws.particles.deviations
    log_shares = normalize(draws.log_weights)[0]
    shares = xp.exp(log_shares).astype(deviations.dtype)
    mean = deviations @ shares
    centred = deviations - mean[..., None]
    sd = xp.sqrt(centred**2 @ shares)
    errors = in_place("subtract", in_place("multiply", centred, shares * len(shares)), draws.twins)
    estimates = _Estimates(
        mean=mean,
        sd=sd,
        error=xp.sqrt(xp.einsum("jpk,jpk->jp", errors, errors)) / len(shares),
        ess=xp.minimum(effective_size(log_shares), count),
        num_moves=xp.zeros((), np.int32),
    )
    picks = _resampled(key, log_shares, count)
    particles = jax.tree.map(lambda values: values.take(picks, axis=-1), draws.particles)
    return _posterior(proposal, draws.log_weights, particles, estimates, converged)


def _log_weight(target: AnyTarget, noise: jax.Array) -> jax.Array:
    return jnp.asarray(weigh(target, noise)[0])


def _already_white(_: AnyTarget, noise: jax.Array) -> jax.Array:
    return noise


@compiled_unless_numpy("count")
def _start_of_moves(key: Key, draws: Draws, count: int) -> tuple[jax.Array, jax.Array]:
    """Resampled noise, and how many independent draws it is worth."""
    log_shares = normalize(draws.log_weights)[0]
    noise = jnp.take(draws.noise, _resampled(key, log_shares, count), axis=1)
    return noise, jnp.minimum(effective_size(log_shares), count)


@compiled_unless_numpy()
def _end_of_moves(
    target: AnyTarget, log_weights: Array, moved: hamiltonian.Moved, converged: Array
) -> AnyDensePosterior:
    proposal, share = target.proposal, moved.error_share.max()
    particles = map_batches(lambda it: weigh(target, it)[1], moved.position, batch_size(target))
    mean, sd = particles.deviations.mean(axis=2), particles.deviations.std(axis=2)
    estimates = _Estimates(mean, sd, sd * jnp.sqrt(share), 1 / share, moved.num_moves)
    return _posterior(proposal, log_weights, particles, estimates, converged)


@compiled_unless_numpy("count")
def from_moves(
    key: jax.Array,
    target: AnyTarget,
    draws: Draws,
    count: int,
    converged: Array,
    max_passes: int | jax.Array,
    *,
    progress: Progress | None = None,
) -> AnyDensePosterior:
    """Resample `count` particles, and move them until they have forgotten their ancestors."""
    noise, lineages = _start_of_moves(jax.random.fold_in(key, 0), draws, count)
    moved = hamiltonian.move(
        jax.random.fold_in(key, 1),
        hamiltonian.Dynamics(_log_weight, _already_white, batch_size(target)),
        target,
        noise,
        lineages=lineages,
        max_passes=max_passes,
        progress=progress,
    )
    return _end_of_moves(target, draws.log_weights, moved, converged)


def _fitted_target(
    key: Key, data: Data, prior: AnyPrior | GroupedPrior, integrate: bool, dtype: DTypeLike | None
) -> tuple[AnyTarget, Array]:
    """The target, and whether the Gaussian fit behind it converged."""
    data, tolerance = as_survival_data(data), TOLERANCE if integrate else MODE_TOLERANCE
    own_type = data.survived.widths.dtype
    if not isinstance(prior, GroupedPrior):
        data, blocks = in_general_form(data, prior)
        gaussian = dense_gaussian(data, blocks, tolerance=tolerance)
        proposal = build_proposal(data, blocks, gaussian, integrate, dtype or own_type)
        return build_target(data, proposal), gaussian.converged
    prior = with_precision(prior, own_type)
    by_group = grouped(data, prior)
    joint, blocks = in_general_form(by_group.joint, prior.joint)
    gaussian, fit = indexed_gaussian(by_group, prior, tolerance=tolerance)
    proposal = build_proposal(joint, blocks, gaussian, integrate, dtype or own_type)
    target = indexed_target(by_group, prior.groups, fit, proposal, integrate)
    return after_trial(key, target), gaussian.converged


@compiled("num_particles", "integrate", "max_passes", "particle_dtype")
def dense_smoother(
    key: jax.Array,
    data: Data,
    prior: AnyPrior | GroupedPrior,
    num_particles: int = 2000,
    *,
    integrate: bool = True,
    max_passes: int = 0,
    particle_dtype: DTypeLike | None = None,
) -> AnyDensePosterior:
    """Draw the path, the prior's unknown scales and the frailty's variance from their posterior.

    This is the default sampler of `pslib_jax.fit`. It draws all the unknowns at once from a
    proposal that is built on a Gaussian approximation, and corrects the draws by importance
    weights. The cost grows with the cube of the number of unknowns, so it suits up to about 2,000
    of them.

    Args:
        key: a JAX random key.
        data: the study, from `risk_sets`, `survival_data` or `prepare`.
        prior: a `BlockPrior`, a `Prior`, or whatever `prepare` gives.
        num_particles: the number of draws. Static under `jit`, like the options below.
        integrate: whether to average over the unknown scales. False holds them at their mode. The
            frailty's variance is always drawn.
        max_passes: if above 0, follow with Hamiltonian Monte Carlo moves, and start none after so
            many passes over the data. Use some hundreds where the effective sample size is low or
            `pareto_k` is above 0.7.
        particle_dtype: the precision of the particles. Default: that of the data. Static under
            `jit`.

    Returns:
        A `DensePosterior`. Its `diagnostics.ess` has "filter", the effective sample size of the
        weights, and "paths", that of the returned draws. If `prepare` gave a compact prior for many
        strata or groups, the result has one more field, `strata`, which `Problem.to_fit` reads.

    Examples:
        >>> posterior = inference.dense_smoother(key, data, prior, 200)
        >>> posterior.paths.shape, bool(posterior.diagnostics.finite)
        ((200, 3, 2), True)
    """
    check_count("num_particles", num_particles)
    target, converged = _fitted_target(fold_in(key, 2), data, prior, integrate, particle_dtype)
    noise_key, last_key = fold_in(key, 0), jnp.asarray(fold_in(key, 1))
    noise = draw_noise(noise_key, target.proposal, num_particles, target.num_group_draws)
    draws = weighted_draws(target, noise)
    if max_passes > 0:
        return from_moves(last_key, target, draws, num_particles, converged, max_passes)
    return from_weights(last_key, target.proposal, draws, num_particles, converged)
