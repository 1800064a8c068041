"""Wagner's (2011) auxiliary mixture sampler, the paper's rival, under a fixed random-walk prior.

Each exposure is completed to an exponential waiting time, whose negative logarithm is the linear
predictor plus an error that a ten-part normal mixture approximates. Given the parts, the model is
linear and Gaussian, and the whole path is drawn in one move.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from experiments.support.nuts import Dense

# The approximation of -log Exp(1) by Fruehwirth-Schnatter and Fruehwirth (2007).
WEIGHTS, MEANS, VARIANCES = np.array(
    [
        (0.003970, 5.08847, 4.49667),
        (0.039624, 3.28614, 2.01923),
        (0.167768, 1.81967, 1.09892),
        (0.147037, 1.23903, 0.422278),
        (0.125306, 0.764010, 0.197530),
        (0.101485, 0.391017, 0.106897),
        (0.103759, 0.043110, 0.077834),
        (0.115973, -0.306287, 0.076601),
        (0.107066, -0.673175, 0.094682),
        (0.088013, -1.05577, 0.146028),
    ]
).T
WEIGHTS = WEIGHTS / WEIGHTS.sum()


class Problem(NamedTuple):
    design: Array  # (n, p)
    products: Array  # (n, p * p)
    exposure: Array  # (J, n)
    censored: Array  # (J, n)
    precision: Array  # (J p, J p), the prior's
    prior_mean: Array  # (p,)


def prepare(model: Dense) -> Problem:
    """The rows must have weight 1."""
    count, size = model.prior_cov.shape[:2]
    difference = np.kron(np.eye(count) - np.eye(count, k=-1), np.eye(size))
    precision = difference.T @ scipy.linalg.block_diag(*np.linalg.inv(model.prior_cov)) @ difference
    products = (model.design[:, :, None] * model.design[:, None]).reshape(-1, size**2)
    arrays = model.design, products, model.exposure.T, model.events.T == 0, precision
    return Problem(*map(jnp.asarray, (*arrays, model.prior_mean)))


def _pick_part(error: Array, uniform: Array) -> tuple[Array, Array]:
    """The mean and precision of each error's mixture part. Unrolled, so that XLA fuses it."""
    parts = list(zip(WEIGHTS.tolist(), MEANS.tolist(), VARIANCES.tolist(), strict=True))
    totals = [jnp.zeros_like(error)]
    for weight, centre, variance in parts:
        density = jnp.exp((error - centre) ** 2 * (-0.5 / variance))
        totals.append(totals[-1] + weight / variance**0.5 * density)
    threshold = uniform * totals[-1]
    index = sum((threshold > total).astype(jnp.int32) for total in totals[1:-1])
    return jnp.asarray(MEANS, error.dtype)[index], jnp.asarray(1 / VARIANCES, error.dtype)[index]


@partial(jax.jit, static_argnames="num_draws")
def sample(key: Array, problem: Problem, start: Array, num_draws: int) -> Array:
    """`num_draws` Gibbs iterations (draws, J, p) from the path `start`."""
    (count, size), shape = start.shape, problem.exposure.shape

    def sweep(path: Array, draws: tuple[Array, Array]) -> tuple[Array, Array]:
        key, noise = draws
        first, second = jax.random.uniform(key, (2 * problem.exposure.size,), minval=1e-12).reshape(
            2, *shape
        )
        residual = jnp.where(problem.censored, -jnp.log(first), 0)
        error = -jnp.log(problem.exposure * jnp.exp(path @ problem.design.T) + residual)
        centre, precision = _pick_part(error, second)
        at_risk = problem.exposure > 0
        blocks = (jnp.where(at_risk, precision, 0) @ problem.products).reshape(count, size, size)
        score = jnp.where(at_risk, precision * (error - centre), 0) @ problem.design

        # The same draw as forward filtering, backward sampling; at this size one factorisation
        # of the joint precision is faster than J small ones.
        joint = jnp.einsum("jk,jpq->jpkq", jnp.eye(count), blocks).reshape(problem.precision.shape)
        lower = jnp.linalg.cholesky(problem.precision + joint)
        pull = score.ravel() - problem.precision @ (path - problem.prior_mean[None]).ravel()
        white = solve_triangular(lower, pull, lower=True) + noise
        path += solve_triangular(lower, white, lower=True, trans=1).reshape(count, size)
        return path, path

    sweep_key, noise_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, (num_draws, start.size))
    return lax.scan(sweep, start, (jax.random.split(sweep_key, num_draws), noise))[1]


def ess_ceiling(squared_jump: np.ndarray, variance: np.ndarray, lag: int) -> np.ndarray:
    """The most ESS that an iteration can add to a long run, from the mean squared change over
    `lag` iterations. Unlike an estimate of the ESS, it needs no run long enough to mix.

    A two-block Gibbs sampler's autocorrelation at lag k is a mean of x^k over some x in [0, 1],
    and its autocorrelation time is the mean of (1 + x) / (1 - x) >= 2 k x^k / (1 - x^k). That is
    convex in x^k, so the time is at least 2 k rho_k / (1 - rho_k).
    """
    correlation = np.maximum(1 - squared_jump / (2 * variance), 1e-12)
    return np.minimum((1 - correlation) / (2 * lag * correlation), 1)
