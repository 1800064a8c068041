"""PSLiB: the paper's three filters in one call, with joint paths added."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp
from jax.typing import DTypeLike

from pslib_jax.inference.arguments import check_choice, checked_prior
from pslib_jax.inference.paper.backward_filter import backward_filter
from pslib_jax.inference.paper.combination import Marginals, smoothing_step, two_filter_combination
from pslib_jax.inference.paper.forward_filter import (
    Filtered,
    Lookahead,
    forward_filter,
)
from pslib_jax.inference.paper.guide import Guide
from pslib_jax.inference.paper.paths import Paths, simulate_paths
from pslib_jax.inference.paper.proposals import Proposal
from pslib_jax.inference.posterior import Posterior, SmootherDiagnostics, all_finite
from pslib_jax.inference.twisted.variational import GaussianFit
from pslib_jax.model.prior import Prior
from pslib_jax.model.survival import Data, as_risk_sets
from pslib_jax.smc.loops import Progress, compiled
from pslib_jax.smc.weights import effective_size, weighted_moments


def _moments(
    marginals: Marginals, paths: Paths, ess: dict[str, Array], pool_paths: bool
) -> tuple[Array, Array, Array]:
    """The mean, the sd and the mean's Monte Carlo error. Shares are squared errors, in sds."""
    mean, sd = jax.vmap(weighted_moments)(*marginals)
    path_mean, path_sd = paths.draws.mean(axis=0), paths.draws.std(axis=0)
    # A forward filter that lags behind the posterior can leave no trace in the ESS, but it does
    # part the smoothing mean from the paths' mean.
    apart = (mean - path_mean) / jnp.maximum(jnp.maximum(sd, path_sd), 1e-15)
    share = 1 / ess["smoothing"] + 1 / ess["forward_ancestors"] + 1 / ess["backward_ancestors"]
    share = jnp.maximum(share, (apart**2).max(axis=1))[:, None]
    if pool_paths:
        trust = share / (share + paths.share)
        mean, sd = mean + trust * (path_mean - mean), sd + trust * (path_sd - sd)
        share = jnp.minimum(share, paths.share)
    return mean, sd, jnp.maximum(sd, path_sd) * jnp.sqrt(share)


def _unseen_tail(guide: Guide, sd: Array) -> Array:
    """An allowance (J, p) for the error of a mean that no ESS shows.

    Weights have no finite variance once the posterior has twice the variance of the Gaussian that
    proposes it. The particles then miss part of a tail, in most runs with even weights. The excess
    sd is of the size of the bias that this leaves.
    """
    if guide.future is None:
        return jnp.zeros_like(sd)
    variances = jnp.diagonal(guide.future.fit.cov, axis1=1, axis2=2)
    return sd - jnp.sqrt(2 * variances).astype(sd.dtype)


def _evidence(forward: Filtered, backward: Filtered) -> tuple[Array, Array]:
    """The log of the mean estimate of the filters that have seen all the data, and its error."""
    filters = [backward] if forward.guide.future is None else [forward, backward]
    estimates = jnp.stack([each.log_increments.sum() for each in filters])
    size = backward.particles.shape[1]
    variance = sum((1 / each.ess + 1 / each.ancestor_ess - 2 / size).sum() for each in filters)
    error = jnp.sqrt(jnp.maximum(variance, 0)) / len(filters)
    log_mean = logsumexp(estimates) - math.log(len(filters))
    return log_mean, jnp.maximum(error, estimates.std().astype(error.dtype))


@compiled("pool_paths")
def _finish(
    key: Array, forward: Filtered, backward: Filtered, marginals: Marginals, pool_paths: bool
) -> Posterior:
    paths = simulate_paths(key, forward, backward)
    ess = {
        "forward": forward.ess,
        "forward_ancestors": forward.ancestor_ess,
        "backward": backward.ess,
        "backward_ancestors": backward.ancestor_ess,
        "smoothing": effective_size(marginals.log_weights),
        "paths": paths.ess,
    }
    mean, sd, error = _moments(marginals, paths, ess, pool_paths)
    log_evidence, log_evidence_error = _evidence(forward, backward)
    dtype = log_evidence.dtype
    diagnostics = SmootherDiagnostics(
        ess=dict(ess),
        mc_error=jnp.maximum(error, _unseen_tail(forward.guide, sd)).astype(dtype),
        log_evidence_error=log_evidence_error,
        converged=forward.guide.converged,
        finite=all_finite(mean, sd, log_evidence, forward.log_increments),
        num_moves=jnp.zeros((), jnp.int32),
    )
    mean, sd, draws = (array.astype(dtype) for array in (mean, sd, paths.draws))
    return Posterior(mean, sd, draws, log_evidence, diagnostics)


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
    data: Data,
    prior: Prior,
    num_particles: int = 2000,
    *,
    smoothing_ratio: int = 2,
    proposal: Proposal = "linear_bayes",
    lookahead: Lookahead = "future",
    combination: Literal["linear", "quadratic"] = "linear",
    pool_paths: bool = True,
    gaussian: GaussianFit | None = None,
    particle_dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """Run PSLiB, the paper's particle smoother with linear Bayes proposals.

    It runs `forward_filter` and `backward_filter`, and then combines them in each interval. The
    mean and the standard deviation come from that combination. The paths and the evidence come from
    both filters, or from the backward one alone unless `lookahead` is "future". All the arguments
    from `num_particles` to `pool_paths` are static under `jit`.

    Args:
        key: a JAX random key.
        data: the study, from `risk_sets`, `survival_data` or `prepare`, with no censoring
            intervals, frailty or excess hazard.
        prior: the random walk, a `Prior`. Its covariances must be positive definite.
        num_particles: the number of particles in each filter, and of paths in the result.
        smoothing_ratio: `smoothing_step` draws this many times `num_particles` in each interval.
        proposal: "linear_bayes", or "bootstrap" to propose from the random walk in the forward
            filter.
        lookahead: how the filters pick parents: "future", "predictive" or "paper". `forward_filter`
            describes each.
        combination: "linear" for `smoothing_step`, "quadratic" for `two_filter_combination`.
        pool_paths: average the combination's mean and standard deviation with those of the paths,
            weighted by their Monte Carlo errors. False gives the paper's estimates.
        gaussian: for `lookahead="future"`, the `gaussian_fit` of this data and prior, if it is at
            hand. Otherwise it is computed.
        particle_dtype: the precision of the particles. Default: that of the data. Static under
            `jit`.
        progress: a function, called as `progress(stage, done, total)` as the work goes on. Not for
            use under `jit` or `vmap`.

    Returns:
        A `Posterior`. Its `diagnostics.ess` has "forward", "forward_ancestors", "backward",
        "backward_ancestors", "smoothing" and "paths".

    Examples:
        >>> posterior = inference.pslib_smoother(key, data, prior, 200)
        >>> posterior.mean.shape, posterior.paths.shape
        ((3, 2), (200, 3, 2))
    """
    check_choice("combination", combination, "linear", "quadratic")
    forward_key, backward_key, smoothing_key, paths_key = jax.random.split(key, 4)
    data = as_risk_sets(data)
    prior = checked_prior(data, prior)
    forward = forward_filter(
        forward_key,
        data,
        prior,
        num_particles,
        proposal=proposal,
        lookahead=lookahead,
        gaussian=gaussian,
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
