"""The Gaussian random-walk prior on the coefficient path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pslib_jax.smc.gaussian import factor, log_density, psd_root
from pslib_jax.smc.loops import compiled


class Prior(NamedTuple):
    """beta_1 ~ N(mean, cov[0]), and beta_{j+1} - beta_j ~ N(0, cov[j]).

    Attributes:
        mean: (p,).
        cov: (J, p, p), positive semi-definite. A zero step variance holds an effect constant.
    """

    mean: Array
    cov: Array


def as_matrix(cov: ArrayLike, like: Array) -> Array:
    """A scalar, a diagonal or a matrix as a covariance matrix for the vector `like`."""
    cov = jnp.asarray(cov, like.dtype)
    if like.ndim != 1 or cov.shape not in ((), like.shape, like.shape * 2):
        raise ValueError(
            "the mean must be a vector (p,) and a covariance a scalar, (p,) or (p, p), "
            f"not {like.shape} and {cov.shape}"
        )
    return cov if cov.ndim == 2 else jnp.diag(jnp.broadcast_to(cov, like.shape))


def random_walk_prior(
    mean: ArrayLike, initial_cov: ArrayLike, step_cov: ArrayLike, num_intervals: int
) -> Prior:
    """A random walk with one step covariance U for all intervals.

    `mean` is (p,), and each covariance is a scalar, a diagonal or a matrix.
    """
    mean = jnp.asarray(mean)
    mean = mean.astype(jnp.result_type(float, mean))
    steps = jnp.broadcast_to(as_matrix(step_cov, mean), (num_intervals - 1, *mean.shape * 2))
    return Prior(mean, jnp.concatenate([as_matrix(initial_cov, mean)[None], steps]))


@compiled()
def log_prior(prior: Prior, path: Array) -> Array:
    """The log density of a path (J, p). The covariances must be positive definite."""
    steps = jnp.diff(path, axis=0, prepend=prior.mean[None])
    return jax.vmap(lambda x, cov: log_density(x, factor(cov, x.dtype)))(steps, prior.cov).sum()


@compiled()
def sample_prior(key: Array, prior: Prior) -> Array:
    """One path (J, p) from the prior."""
    noise = jax.random.normal(key, prior.cov.shape[:2], prior.cov.dtype)
    steps = jnp.einsum("jpq,jq->jp", jax.vmap(psd_root)(prior.cov), noise)
    return prior.mean[None] + jnp.cumsum(steps, axis=0)
