"""A deterministic Gaussian filter, and the discount prior that it defines."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pslib_jax.inference.arguments import checked_prior
from pslib_jax.inference.twisted.variational import Problem, solve
from pslib_jax.model.prior import Prior, random_walk_prior
from pslib_jax.model.risk import RiskSets, one_interval
from pslib_jax.model.survival import Data, as_risk_sets
from pslib_jax.smc.gaussian import psd_root, whitener
from pslib_jax.smc.loops import Progress, compiled, scan_steps


class GaussianFilter(NamedTuple):
    """beta_j given the data up to interval j: the paper's mu_j and Sigma_j."""

    mean: Array  # (J, p)
    cov: Array  # (J, p, p)
    step_cov: Array  # (J, p, p), the prior's, with any discounting added
    converged: Array  # (J,)


def _varying_part(cov: Array, varying: Array) -> Array:
    """The covariance of the varying coefficients given the static ones, with zeros for those.

    Unlike the marginal block, it does not depend on how static covariates are centred.
    """
    explained = whitener(cov * jnp.outer(1 - varying, 1 - varying))[0] * (1 - varying)[None] @ cov
    return (cov - explained.T @ explained) * jnp.outer(varying, varying)


def _step(inputs: tuple, state: tuple[Array, Array], j: Array) -> tuple[tuple, GaussianFilter]:
    data, prior, inflation, varying = inputs
    mean, cov = state
    step_cov = prior.cov[j] + inflation * (cov if varying is None else _varying_part(cov, varying))
    fit = solve(Problem(one_interval(data, j), mean, psd_root(cov + step_cov)[None]))
    return (fit.mean[0], fit.cov[0]), GaussianFilter(
        fit.mean[0], fit.cov[0], (step_cov + step_cov.T) / 2, fit.converged
    )


@compiled()
def gaussian_filter(
    data: RiskSets,
    prior: Prior,
    inflation: float | Array = 0.0,
    varying: Array | None = None,
    *,
    progress: Progress | None = None,
) -> GaussianFilter:
    """Fit a Gaussian to one interval after the other, adding `inflation` times each covariance to
    the next step's."""
    prior = checked_prior(data, prior)
    return scan_steps(
        _step,
        (data, prior, inflation, varying),
        (prior.mean, jnp.zeros_like(prior.cov[0])),
        data.num_intervals,
        stage="Gaussian filter",
        progress=progress,
    )[1]


@compiled()
def discount_prior(
    data: Data,
    mean: ArrayLike,
    initial_cov: ArrayLike,
    discount: float | Array,
    *,
    varying: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Prior:
    """Build the paper's prior, in which a discount factor sets how fast the effects may change.

    The covariance of the step into an interval is `1 / discount - 1` times the covariance of the
    previous interval's coefficients, given the data up to then. That comes from a deterministic
    Gaussian filter, so the prior does not depend on a seed.

    Args:
        data: the study, from `risk_sets`, `survival_data` or `prepare`, with no censoring
            intervals, frailty or excess hazard.
        mean: (coefficients,) the prior mean of the first interval's coefficients.
        initial_cov: their covariance: a number (one variance for all), a diagonal or a matrix.
        discount: the paper's phi, between 0 and 1. The higher it is, the more slowly the effects
            change. Values outside (0, 1] give NaN.
        varying: (coefficients,) False for the effects to hold constant. Default: all may change.
        progress: a function, called as `progress(stage, done, total)` as the work goes on. Not for
            use under `jit` or `vmap`.

    Returns:
        A `Prior`.

    Examples:
        >>> inference.discount_prior(data, jnp.zeros(2), 4.0, discount=0.5).cov.shape
        (3, 2, 2)
    """
    data = as_risk_sets(data)
    dtype = data.widths.dtype
    base = random_walk_prior(jnp.asarray(mean, dtype), initial_cov, 0.0, data.num_intervals)
    discount = jnp.asarray(discount, dtype)
    inflation = jnp.where((discount > 0) & (discount <= 1), 1 / discount - 1, jnp.nan)
    mask = None if varying is None else jnp.asarray(varying, dtype)
    return Prior(
        base.mean, gaussian_filter(data, base, inflation, mask, progress=progress).step_cov
    )
