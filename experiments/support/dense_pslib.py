"""PSLiB written the straightforward way: float64, and every row in every interval.

With no `discount` it is the package's algorithm under `lookahead="predictive"`, as a yardstick for
speed. With one it follows the printed paper instead: the look-ahead is L_j(parent), and the step
covariances and the artificial prior come from the particles. Only the first interval is still
proposed from a Gaussian fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import multivariate_normal

import pslib_jax as ps
from experiments.support.nuts import dense_model
from pslib_jax.inference.twisted.gaussian_filter import gaussian_filter
from pslib_jax.smc.resampling import systematic


class Problem(NamedTuple):
    design: Array  # (n, p), by rising time
    exposure: Array  # (J, n)
    events: Array
    prior_mean: Array
    prior_cov: Array
    filter_mean: Array
    filter_cov: Array


def prepare(fit: ps.Fit) -> Problem:
    """The rows and the prior of a fit with no delayed entry or weights. Needs 64-bit JAX."""
    model, rows = dense_model(fit), fit._study
    order = np.argsort(rows.exit)
    guide = gaussian_filter(
        ps.model.risk_sets(rows.design, rows.exit, rows.event, fit.edges), fit.prior
    )
    arrays = model.design[order], model.exposure[order].T, model.events[order].T, *fit.prior
    return Problem(*map(jnp.asarray, (*arrays, guide.mean, guide.cov)))


def logpdf(points: Array, means: Array, cov: Array) -> Array:
    return jnp.asarray(multivariate_normal.logpdf(points, means, cov))


def _log_likelihood(problem: Problem, j: Array, points: Array) -> Array:
    event_term = points @ (problem.events[j] @ problem.design)
    return event_term - jnp.exp(points @ problem.design.T) @ problem.exposure[j]


def _linear_bayes(problem: Problem, j: Array, means: Array, cov: Array) -> tuple[Array, Array]:
    def row(state: tuple[Array, Array], data: tuple) -> tuple[tuple[Array, Array], None]:
        (m, c), (z, t, d) = state, data
        a, q = c @ z, z @ c @ z
        step = jnp.log1p(q * d) - jnp.log1p(t * q * jnp.exp(z @ m))
        return (m + jnp.outer(a / q, step), c - jnp.outer(a, a) * d / (1 + d * q)), None

    m, c = lax.scan(row, (means.T, cov), (problem.design, problem.exposure[j], problem.events[j]))[
        0
    ]
    return m.T, c


def _resample(key: Array, log_weights: Array, size: int) -> Array:
    return systematic(jax.nn.log_softmax(log_weights), jax.random.uniform(key), size)


def _draw(key: Array, means: Array, cov: Array) -> tuple[Array, Array]:
    points = means + jax.random.normal(key, means.shape) @ jnp.linalg.cholesky(cov).T
    return points, logpdf(points, means, cov)


def smooth(key: Array, problem: Problem, size: int, discount: Any = None) -> tuple[Array, Array]:
    """Smoothing particles (J, 2 K, p) and their normalised weights (J, 2 K)."""
    count, width = problem.filter_mean.shape
    keys = jax.random.split(key, (count, 8))
    steps = jnp.arange(count)
    printed = discount is not None

    def forward(state: tuple, j: Array) -> tuple[tuple, tuple]:
        parents, log_weights, sigma = state
        u = (
            jnp.where(j > 0, (1 / discount - 1) * sigma, problem.prior_cov[0])
            if printed
            else problem.prior_cov[j]
        )
        first = jnp.broadcast_to(problem.filter_mean[0], parents.shape), 1.3 * problem.filter_cov[0]
        m, c = lax.cond(j == 0, lambda: first, lambda: _linear_bayes(problem, j, parents, u))
        if printed:
            look = _log_likelihood(problem, j, parents)
        else:
            look = _log_likelihood(problem, j, m) + logpdf(m, parents, u)
        a = _resample(keys[j, 0], log_weights + look, size)
        points, log_q = _draw(keys[j, 1], m[a], c)
        new = _log_likelihood(problem, j, points) + logpdf(points, parents[a], u) - log_q - look[a]
        mu, sigma = problem.filter_mean[j], problem.filter_cov[j]
        if printed:
            weights = jax.nn.softmax(new)
            mu = weights @ points
            sigma = (points - mu).T * weights @ (points - mu) + 1e-12 * jnp.eye(width)
        return (points, new, sigma), (parents, log_weights + look, look, m, c, u, mu, sigma)

    start = jnp.tile(problem.prior_mean, (size, 1)), jnp.zeros(size)
    record = lax.scan(forward, (*start, problem.prior_cov[0]), steps)[1]
    parents, log_nu, look, m, c, u, mu, sigma = record
    gamma_mean = jnp.concatenate([problem.prior_mean[None], mu[:-1]])
    gamma_cov = u.at[1:].add(sigma[:-1])

    def narrow(j: Array, means: Array, cov: Array, after: Array) -> tuple[Array, Array]:
        gain = (j < count - 1) * jnp.linalg.solve(cov + u[jnp.minimum(j + 1, count - 1)], cov).T
        return means + (after - means) @ gain.T, cov - gain @ cov

    def log_future(j: Array, points: Array, after: Array) -> Array:
        k = jnp.minimum(j + 1, count - 1)
        ratio = logpdf(after, points, u[k]) - logpdf(after, gamma_mean[k], gamma_cov[k])
        return jnp.where(j < count - 1, ratio, 0)

    def backward(state: tuple, j: Array) -> tuple[tuple, tuple]:
        after, log_weights = state
        ahead = _log_likelihood(problem, j, after) if printed else jnp.zeros(size)
        a = _resample(keys[j, 2], log_weights + ahead, size)
        points, log_q = _draw(keys[j, 3], *narrow(j, mu[j], sigma[j], after[a]))
        new = _log_likelihood(problem, j, points) + logpdf(points, gamma_mean[j], gamma_cov[j])
        new += log_future(j, points, after[a]) - log_q - ahead[a]
        return (points, new), (after, log_weights + ahead, ahead)

    later, back_nu, back_look = lax.scan(backward, start, steps, reverse=True)[1]

    def combine(j: Array) -> tuple[Array, Array]:
        k = _resample(keys[j, 4], log_nu[j], 2 * size)
        h = jax.random.permutation(keys[j, 5], _resample(keys[j, 6], back_nu[j], 2 * size))
        points, log_q = _draw(keys[j, 7], *narrow(j, m[j, k], c[j], later[j, h]))
        new = _log_likelihood(problem, j, points) + logpdf(points, parents[j, k], u[j]) - log_q
        new += log_future(j, points, later[j, h]) - look[j, k] - back_look[j, h]
        return points, jax.nn.softmax(new)

    return lax.map(combine, steps)


run = jax.jit(smooth, static_argnames="size")
