"""Gaussian densities, draws and square roots."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from pslib_jax.smc.arrays import namespace


class Factored(NamedTuple):
    """A positive definite covariance, ready for draws and densities."""

    root: Array
    inverse_root: Array
    log_normalizer: Array


def factor(cov: Array, dtype: DTypeLike) -> Factored:
    """Factor `cov` in its own precision, for use on particles of `dtype`."""
    size = cov.shape[-1]
    root = jnp.linalg.cholesky(cov)
    inverse = solve_triangular(root, jnp.eye(size, dtype=cov.dtype), lower=True)
    log_normalizer = jnp.log(jnp.diag(root)).sum() + size * math.log(2 * math.pi) / 2
    return Factored(root.astype(dtype), inverse.astype(dtype), log_normalizer.astype(dtype))


def log_density(residuals: Array, cov: Factored) -> Array:
    """log N(residuals; 0, cov) along the last axis."""
    return -((residuals @ cov.inverse_root.T) ** 2).sum(axis=-1) / 2 - cov.log_normalizer


def standard_normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """`jax.random.normal`, drawn flat: with a short last axis it is much slower on a CPU."""
    return jax.random.normal(key, (math.prod(shape),), dtype).reshape(shape)


def balanced_normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal noise (..., K, p) that sums to zero over the K particles.

    Each row is still exactly N(0, I), so weights and evidence stay unbiased, while the part of
    the Monte Carlo error that is linear in the noise cancels.
    """
    noise = standard_normal(key, shape, dtype)
    if shape[-2] == 1:
        return noise
    return (noise - noise.mean(axis=-2, keepdims=True)) * math.sqrt(shape[-2] / (shape[-2] - 1))


def draw(noise: Array, means: Array, cov: Factored) -> tuple[Array, Array]:
    """One draw around each row of `means` from standard normal noise, and its log density."""
    return means + noise @ cov.root.T, -(noise**2).sum(axis=-1) / 2 - cov.log_normalizer


def condition_on_next(cov: Array, step_cov: Array) -> tuple[Array, Array]:
    """Gain and covariance of x given x + step, for x ~ N(., cov) and step ~ N(0, step_cov)."""
    gain = jnp.linalg.solve(cov + step_cov, cov).T
    rest = jnp.eye(cov.shape[-1], dtype=cov.dtype) - gain
    return gain, rest @ cov @ rest.T + gain @ step_cov @ gain.T


def _correlation_spectrum(cov: Any) -> tuple[Array, Array, Array]:
    """Standard deviations, and the eigenvalues and vectors of the correlation matrix."""
    xp = namespace(cov)
    sd = xp.sqrt(xp.diag(cov))
    safe = xp.where(sd == 0, 1, sd)
    values, vectors = xp.linalg.eigh(cov / xp.outer(safe, safe))
    noise = 8 * cov.shape[-1] * xp.finfo(cov.dtype).eps
    return sd, xp.where(xp.abs(values) <= noise, 0, values), vectors


def psd_root(cov: Any) -> Any:
    """R with R R' = cov, for a covariance that may be singular. A zero variance gives a row of
    exact zeros, and a matrix that is not positive semi-definite gives NaN."""
    xp, (sd, values, vectors) = namespace(cov), _correlation_spectrum(cov)
    slack = xp.sqrt(xp.finfo(cov.dtype).eps)
    values = xp.where(values > -slack, xp.maximum(values, 0), values)
    return sd[:, None] * (vectors * xp.sqrt(values)[None]) @ vectors.T


def whitener(cov: Array) -> tuple[Array, Array]:
    """W with W'W a generalised inverse of `cov`, and whether `cov` has full rank."""
    sd, values, vectors = _correlation_spectrum(cov)
    scale = jnp.where(values > 0, jax.lax.rsqrt(values), 0)
    return scale[:, None] * vectors.T / jnp.where(sd == 0, 1, sd)[None], (values > 0).all()
