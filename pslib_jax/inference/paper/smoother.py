"""PSLiB: the paper's three filters in one call, with joint paths added."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from pslib_jax.inference.paper.backward_filter import backward_filter
from pslib_jax.inference.paper.combination import Marginals, smoothing_step, two_filter_combination
from pslib_jax.inference.paper.forward_filter import (
    Filtered,
    Lookahead,
    Proposal,
    check_choice,
    forward_filter,
)
from pslib_jax.inference.posterior import Posterior, SmootherDiagnostics, all_finite, checked_prior
from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.backward import sample_backward
from pslib_jax.smc.gaussian import factor
from pslib_jax.smc.loops import Progress, compiled
from pslib_jax.smc.resampling import shuffled_systematic
from pslib_jax.smc.weights import effective_size, family_size, weighted_moments

_METROPOLIS_STEPS = 4


def _simulate_paths(key: Array, backward: Filtered) -> tuple[Array, Array]:
    """Joint paths (K, J, p), and the effective number (J,) of distinct particles in them.

    This is backward simulation through the backward filter, so it runs forwards in time. That
    filter's particles have seen all the data, through gamma, whereas the forward filter's can all
    miss the posterior when the hazard changes fast.
    """
    last_key, sampling_key = jax.random.split(key)
    history = jax.tree.map(lambda array: array[::-1], backward)
    (count, size, _), dtype = history.particles.shape, history.particles.dtype
    last = shuffled_systematic(
        history.log_weights[-1], jax.random.uniform(last_key, (size + 1,), dtype)
    )
    indices = sample_backward(
        sampling_key,
        history.particles,
        history.log_weights,
        history.ancestors,
        last,
        kernel_means=history.steps.means,
        whiteners=jax.vmap(lambda cov: factor(cov, dtype).inverse_root)(history.steps.cov),
        movable=jnp.ones(count, bool),
        num_steps=2,
    )[::-1]
    paths = jnp.take_along_axis(backward.particles, indices[..., None], axis=1)
    equal = jnp.full(size, 1 / size, dtype)
    return paths.swapaxes(0, 1), jax.vmap(lambda row: family_size(row, equal, size))(indices)


def _moments(
    marginals: Marginals, paths: Array, ess: dict[str, Array], pool_paths: bool
) -> tuple[Array, Array, Array]:
    """The mean, the sd and the mean's Monte Carlo error. Shares are squared errors, in sds."""
    mean, sd = jax.vmap(weighted_moments)(*marginals)
    path_mean, path_sd = paths.mean(axis=0), paths.std(axis=0)
    path_share = 1 / ess["paths"] + 1 / ess["backward"]
    # A forward filter that lags behind the posterior can leave no trace in the ESS, but it does
    # part the smoothing mean from the paths' mean.
    apart = (mean - path_mean) / jnp.maximum(jnp.maximum(sd, path_sd), 1e-15)
    share = 1 / ess["smoothing"] + 1 / ess["forward_ancestors"] + 1 / ess["backward_ancestors"]
    share = jnp.maximum(share, (apart**2).max(axis=1))
    if pool_paths:
        trust = (share / (share + path_share))[:, None]
        mean, sd = mean + trust * (path_mean - mean), sd + trust * (path_sd - sd)
        share = jnp.minimum(share, path_share)
    return mean, sd, jnp.maximum(sd, path_sd) * jnp.sqrt(share)[:, None]


@compiled("pool_paths")
def _finish(
    key: Array, forward: Filtered, backward: Filtered, marginals: Marginals, pool_paths: bool
) -> Posterior:
    paths, paths_ess = _simulate_paths(key, backward)
    ess = {
        "forward": forward.ess,
        "forward_ancestors": forward.ancestor_ess,
        "backward": backward.ess,
        "backward_ancestors": backward.ancestor_ess,
        "smoothing": effective_size(marginals.log_weights),
        "paths": paths_ess,
    }
    mean, sd, error = _moments(marginals, paths, ess, pool_paths)
    log_evidence = backward.log_increments.sum()
    evidence_variance = (1 / ess["backward"] + 1 / ess["backward_ancestors"] - 2 / len(paths)).sum()
    dtype = log_evidence.dtype
    diagnostics = SmootherDiagnostics(
        ess=ess,
        mc_error=error.astype(dtype),
        log_evidence_error=jnp.sqrt(jnp.maximum(evidence_variance, 0)),
        converged=forward.guide.converged.all(),
        finite=all_finite(mean, sd, log_evidence, forward.log_increments),
        num_moves=jnp.zeros((), jnp.int32),
    )
    mean, sd, paths = (array.astype(dtype) for array in (mean, sd, paths))
    return Posterior(mean, sd, paths, log_evidence, diagnostics)


@compiled(
    "num_particles",
    "smoothing_ratio",
    "proposal",
    "lookahead",
    "combination",
    "pool_paths",
    "particle_dtype",
)
def pslib_smoother(
    key: Array,
    data: RiskSets,
    prior: Prior,
    num_particles: int = 2000,
    *,
    smoothing_ratio: int = 2,
    proposal: Proposal = "linear_bayes",
    lookahead: Lookahead = "predictive",
    combination: Literal["linear", "quadratic"] = "linear",
    pool_paths: bool = True,
    particle_dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """The particle smoother with linear Bayes proposals.

    The mean and sd come from the smoothing marginals, the paths and the evidence from the
    backward filter. The prior's covariances must be positive definite. The diagnostics' `ess`
    has "forward", "forward_ancestors", "backward", "backward_ancestors", "smoothing" and "paths".

    Args:
        smoothing_ratio: see `smoothing_step`.
        proposal, lookahead: see `forward_filter`.
        combination: "linear" for `smoothing_step`, "quadratic" for `two_filter_combination`.
        pool_paths: weigh the marginals' mean and sd with the paths', by their errors. This mends
            intervals where the forward filter lags. False gives the paper's estimates.
        num_particles, particle_dtype, progress: see `twisted_smoother`.
    """
    check_choice("combination", combination, "linear", "quadratic")
    forward_key, backward_key, smoothing_key, paths_key = jax.random.split(key, 4)
    prior = checked_prior(data, prior)
    forward = forward_filter(
        forward_key,
        data,
        prior,
        num_particles,
        proposal=proposal,
        lookahead=lookahead,
        particle_dtype=particle_dtype,
        progress=progress,
    )
    backward = backward_filter(
        backward_key, data, prior, forward, lookahead=lookahead, progress=progress
    )
    if combination == "quadratic":
        marginals = two_filter_combination(prior, forward, backward)
    else:
        marginals = smoothing_step(
            smoothing_key,
            data,
            prior,
            forward,
            backward,
            smoothing_ratio=smoothing_ratio,
            progress=progress,
        )
    return _finish(paths_key, forward, backward, marginals, pool_paths)
