"""Hamiltonian moves that restore the diversity of a filter's joint paths.

Many sparse covariates make the posterior skewed in many directions at once, and no Gaussian
proposal keeps its weights even. But the posterior is still the Gaussian fit times a weight,

    w(path) = likelihood / product of the sites,

which is the form that `smc/hamiltonian.py` can move. The moves leave the exact posterior invariant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from pslib_jax.inference.posterior import Posterior, all_finite
from pslib_jax.inference.twisted.smoother import log_site
from pslib_jax.inference.twisted.variational import GaussianFit
from pslib_jax.model.likelihood import CentredLikelihood, centre_likelihood, log_likelihood_change
from pslib_jax.model.risk import RiskSets
from pslib_jax.model.survival import Data, SurvivalData, as_risk_sets, as_survival_data
from pslib_jax.smc import hamiltonian
from pslib_jax.smc.kalman import color
from pslib_jax.smc.loops import Progress, compiled


class _Target(NamedTuple):
    data: SurvivalData
    likelihood: CentredLikelihood
    gaussian: GaussianFit


def _log_weight(target: _Target, deviations: Array) -> Array:
    """(K,) up to a constant, for deviations (J, p, K) from the Gaussian's mean."""
    change = log_likelihood_change(target.data, target.likelihood, deviations, None)
    intervals = jnp.arange(len(deviations))
    sites = jax.vmap(log_site, (None, 0, 0))(target.gaussian, intervals, deviations.mT)
    return jnp.asarray(change, deviations.dtype) - sites.sum(axis=0)


def _colour(target: _Target, noise: Array) -> Array:
    return color(target.gaussian.chain, noise)


@compiled("dtype")
def _start(
    sets: RiskSets, gaussian: GaussianFit, posterior: Posterior, dtype: DTypeLike
) -> tuple[_Target, Array]:
    data = as_survival_data(sets)
    deviations = posterior.paths.astype(gaussian.mean.dtype) - gaussian.mean[None]
    target = _Target(data, centre_likelihood(data, gaussian.mean, dtype), gaussian)
    return target, jnp.moveaxis(deviations, 0, 2).astype(dtype)


@compiled()
def _finish(posterior: Posterior, gaussian: GaussianFit, moved: hamiltonian.Moved) -> Posterior:
    dtype, old = gaussian.mean.dtype, posterior.diagnostics
    deviations = jnp.moveaxis(moved.position, 2, 0).astype(dtype)
    mean, sd = gaussian.mean + deviations.mean(axis=0), deviations.std(axis=0)
    ess = 1 / moved.error_share.max(axis=1).astype(old.ess["paths"].dtype)
    diagnostics = old._replace(
        ess={**old.ess, "paths": ess},
        mc_error=sd * jnp.sqrt(moved.error_share).astype(dtype),
        finite=old.finite & all_finite(mean, sd),
        num_moves=old.num_moves + moved.num_moves,
    )
    paths = gaussian.mean[None] + deviations
    return Posterior(mean, sd, paths, posterior.log_evidence, diagnostics)


@compiled("particle_dtype")
def rejuvenate(
    key: Array,
    data: Data,
    gaussian: GaussianFit,
    posterior: Posterior,
    *,
    max_passes: int | Array = 600,
    particle_dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """Move every path by Hamiltonian Monte Carlo, until the paths forget their common ancestors.

    Use it where `diagnostics.ess["paths"]` is low. A move costs 2 to 16 passes of the particles
    over the data.

    Args:
        key: a JAX random key.
        data: the study, from `risk_sets`, `survival_data` or `prepare`, with no censoring
            intervals, frailty or excess hazard.
        gaussian: the `gaussian_fit` of this data under the posterior's prior.
        posterior: the result of `twisted_smoother` or `pslib_smoother`.
        max_passes: start no move after so many passes, nor if the paths hardly move.
            `diagnostics.ess["paths"]` then stays low.
        particle_dtype: the precision of the particles. Default: that of the data. Static under
            `jit`.
        progress: a function, called as `progress(stage, done, total)` as the work goes on. Not for
            use under `jit` or `vmap`.

    Returns:
        A `Posterior` of the moved paths. Its log evidence stays as it was.

    Raises:
        TypeError: for the result of `dense_smoother`, which makes its own moves.

    Examples:
        >>> gaussian = inference.gaussian_fit(data, prior)
        >>> posterior = inference.twisted_smoother(key, data, prior, 200)
        >>> inference.rejuvenate(next_key, data, gaussian, posterior).paths.shape
        (200, 3, 2)
    """
    sets = as_risk_sets(data)
    if not isinstance(gaussian, GaussianFit) or not isinstance(posterior, Posterior):
        raise TypeError(
            "rejuvenate needs a GaussianFit and the Posterior of a filter, not a "
            f"{type(gaussian).__name__} and a {type(posterior).__name__}. dense_smoother makes its "
            "own moves, if it is given max_passes."
        )
    target, deviations = _start(sets, gaussian, posterior, particle_dtype or sets.widths.dtype)
    moved = hamiltonian.move(
        key,
        hamiltonian.Dynamics(_log_weight, _colour, batch_size=len(posterior.paths)),
        target,
        deviations,
        lineages=posterior.diagnostics.ess["paths"][:, None],
        max_passes=max_passes,
        free=jnp.diagonal(gaussian.cov, axis1=1, axis2=2) > 0,
        progress=progress,
    )
    return _finish(posterior, gaussian, moved)
