"""The dense smoother: weighted draws from the proposal, and moves where the weights are uneven."""

import math
from typing import Any, NamedTuple

import jax
from jax.typing import DTypeLike

from pslib_jax.inference.arguments import check_count
from pslib_jax.inference.dense.draws import Draws, by_batch, draw
from pslib_jax.inference.dense.gaussian import dense_gaussian
from pslib_jax.inference.dense.target import Target, build_target, weigh_with_gradient
from pslib_jax.inference.dense.transport import Transport, build_transport, deviations, push
from pslib_jax.inference.posterior import SmootherDiagnostics
from pslib_jax.model.blocks import BlockPrior
from pslib_jax.model.families import frailty_variance
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc import hamiltonian
from pslib_jax.smc.arrays import (
    Array,
    Key,
    fold_in,
    namespace,
    uniform,
)
from pslib_jax.smc.loops import Progress, compiled
from pslib_jax.smc.resampling import shuffled_systematic
from pslib_jax.smc.tails import pareto_k
from pslib_jax.smc.weights import effective_size, normalize


class DensePosterior(NamedTuple):
    """What `dense_smoother` returns: the fields of a `Posterior`, and three more.

    Attributes:
        scales: (K, C) the scales that belong with each path, in the order of the learned blocks.
        frailty_variance: (K,), or None without groups.
        pareto_k: the tail shape of the importance weights. Above 0.7, ask for moves.
    """

    mean: Array
    sd: Array
    paths: Array
    log_evidence: Array
    diagnostics: SmootherDiagnostics
    scales: Array
    frailty_variance: Array
    pareto_k: Array


def _resampled(key: Key, log_weights: Array, count: int) -> Array:
    return shuffled_systematic(log_weights, uniform(key, (count + 1,), log_weights.dtype))


def _posterior(
    transport: Transport, draws: Draws, picks: Array, moments: tuple, ess: Array, converged: Array
) -> DensePosterior:
    """`moments` are the mean deviation, the sd and the mean's Monte Carlo error."""
    xp, centre, dtype = namespace(draws), transport.centre, transport.centre.dtype
    # Rounding in a matrix product varies by row, and a constant effect must stay exactly so.
    steady = xp.abs(transport.to_path - transport.to_path[:1]).max(axis=(0, 2)) <= 1e-6 * xp.abs(
        transport.to_path[0]
    ).max(axis=1)
    shift, sd, error = (xp.where(steady[None], it[:1], it).astype(dtype) for it in moments)
    centre = xp.where(steady[None], centre[:1], centre)
    paths = xp.where(steady[None, :, None], draws.paths[:1], draws.paths)
    paths = centre[None] + xp.moveaxis(paths.take(picks, axis=2), 2, 0)
    log_weights, log_sum = normalize(draws.log_weights)
    size, even = len(log_weights), effective_size(log_weights)
    diagnostics = SmootherDiagnostics(
        ess={"filter": xp.full(len(centre), even), "paths": xp.full(len(centre), ess)},
        mc_error=error,
        log_evidence_error=xp.sqrt(xp.maximum(1 / even - 1 / size, 0)),
        converged=converged,
        finite=xp.isfinite(log_sum + shift.sum() + sd.sum()),
        num_moves=xp.zeros((), xp.int32),
    )
    variance = (
        frailty_variance(draws.leading[0, picks].astype(dtype)) if len(draws.leading) else None
    )
    scales = xp.exp(draws.log_scales[:, picks].T.astype(dtype))
    summary = centre + shift, sd, paths, log_sum - math.log(size), diagnostics
    return DensePosterior(*summary, scales, variance, pareto_k(log_weights))


def from_weights(
    key: Key, transport: Transport, draws: Draws, count: int, converged: Array
) -> DensePosterior:
    """The posterior that the weights give, with `count` equally weighted paths."""
    xp, log_weights = namespace(draws), normalize(draws.log_weights)[0]
    weights = xp.exp(log_weights).astype(draws.paths.dtype)
    shift = draws.paths @ weights
    centred = draws.paths - shift[..., None]
    # The Gaussian's own draws sum to zero, so only what differs from them is error.
    errors = centred * weights - draws.gaussian / len(weights)
    moments = (
        shift,
        xp.sqrt(centred**2 @ weights),
        xp.sqrt(xp.einsum("jpk,jpk->jp", errors, errors)),
    )
    ess = xp.minimum(effective_size(log_weights), count)
    return _posterior(
        transport, draws, _resampled(key, log_weights, count), moments, ess, converged
    )


def from_moves(
    key: Key,
    target: Target,
    draws: Draws,
    count: int,
    converged: Array,
    max_passes: Any,
    progress: Progress | None = None,
) -> DensePosterior:
    """Resample `count` particles, and move them until they have forgotten their ancestors."""
    xp, transport, log_weights = namespace(draws), target.transport, normalize(draws.log_weights)[0]
    lineages = xp.minimum(effective_size(log_weights), count)
    moved = hamiltonian.move(
        fold_in(key, 0),
        lambda noise: by_batch(target, lambda part: weigh_with_gradient(target, part), noise),
        draws.noise[:, _resampled(fold_in(key, 1), log_weights, count)],
        xp.sqrt(lineages / count) / 4,
        max_passes,
        progress,
    )
    pushed = push(transport, moved.point.position)
    paths = deviations(transport, pushed.innovations)
    share = 1 / count + moved.memory.max() ** 2 * (1 / lineages - 1 / count)
    moments = paths.mean(axis=2), paths.std(axis=2), paths.std(axis=2) * xp.sqrt(share)
    draws = draws._replace(paths=paths, log_scales=pushed.log_scales, leading=pushed.leading)
    result = _posterior(transport, draws, xp.arange(count), moments, 1 / share, converged)
    return result._replace(diagnostics=result.diagnostics._replace(num_moves=moved.num_moves))


@compiled("num_particles", "integrate", "max_passes", "particle_dtype")
def dense_smoother(
    key: Key,
    data: SurvivalData,
    prior: BlockPrior,
    num_particles: int = 2000,
    *,
    integrate: bool = True,
    max_passes: int = 0,
    particle_dtype: DTypeLike | None = None,
) -> DensePosterior:
    """Joint draws of the path, its scales and the frailty's variance, and the log evidence.

    The cost grows with the cube of the number of unknowns, so it suits up to about 2,000. The
    diagnostics' `ess` has "filter", the weights' ESS, and "paths".

    Args:
        data: from `survival_data`.
        prior: from `block_prior`.
        num_particles: K. Static under `jit`, like the options below.
        integrate: False holds the scales at their mode. The frailty's variance is always drawn.
        max_passes: if above 0, follow with Hamiltonian moves, and start none after so many passes
            over the data. Use some hundreds where the ESS is low or `pareto_k` above 0.7.
        particle_dtype: see `twisted_smoother`.
    """
    check_count("num_particles", num_particles)
    shape, dtype = data.survived.event_sums.shape, data.constant.dtype
    if prior.fixed.shape[:2] != shape or prior.mean.shape != shape[1:]:
        raise ValueError(
            f"the prior must be for the data's (J, p) = {shape}, not {prior.fixed.shape[:2]}"
        )
    prior = jax.tree.map(lambda array: array.astype(dtype), prior)
    with jax.numpy_rank_promotion("allow"):
        gaussian = dense_gaussian(data, prior)
        transport = build_transport(gaussian, prior, integrate, particle_dtype or dtype)
        target, last = build_target(data, transport), fold_in(key, 1)
        draws = draw(fold_in(key, 0), target, num_particles)
        if max_passes > 0:
            return from_moves(last, target, draws, num_particles, gaussian.converged, max_passes)
        return from_weights(last, transport, draws, num_particles, gaussian.converged)
