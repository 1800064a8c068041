"""NumPyro's NUTS on the posterior of a fit. The density shares no code with the package."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import pslib_jax as ps


class Dense(NamedTuple):
    """The model with every row in every interval."""

    design: np.ndarray  # (n, p)
    exposure: np.ndarray  # (n, J)
    events: np.ndarray  # (n, J)
    prior_mean: np.ndarray  # (p,)
    prior_cov: np.ndarray  # (J, p, p)


def dense_model(fit: ps.Fit) -> Dense:
    rows, edges = fit._study, fit.edges
    overlap = np.minimum(rows.exit[:, None], edges[1:]) - np.maximum(
        rows.entry[:, None], edges[:-1]
    )
    ending = np.maximum(np.searchsorted(edges, rows.exit * (1 - 1e-12)) - 1, 0)
    events = np.eye(len(edges) - 1)[ending] * rows.event[:, None]
    weights = rows.weights[:, None]
    mean, cov = map(np.array, fit.prior)
    return Dense(rows.design, weights * np.maximum(overlap, 0), weights * events, mean, cov)


def step_roots(model: Dense) -> np.ndarray:
    """Square roots of the prior's covariances, singular or not."""
    sd = np.sqrt(np.diagonal(model.prior_cov, axis1=1, axis2=2))
    safe = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(model.prior_cov / safe[:, :, None] / safe[:, None, :])
    return sd[:, :, None] * (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.mT


def log_likelihood(model: Dense) -> Callable[[Array], Array]:
    design, exposure, sums = map(
        jnp.asarray, (model.design.T, model.exposure.T, model.events.T @ model.design)
    )

    def evaluate(path: Array) -> Array:
        log_rates = jnp.where(exposure > 0, path @ design, 0)
        return (sums * path).sum() - (exposure * jnp.exp(log_rates)).sum()

    return evaluate


class Reference(NamedTuple):
    paths: np.ndarray
    min_ess: float
    divergences: int


def reference(fit: ps.Fit, num_draws: int, seed: int = 0) -> Reference:
    """A long float64 run on the non-centred steps, whitened by the curvature near the fit's mean.

    The whitening is an invertible affine map: it affects the speed, and not the target.
    """
    model = dense_model(fit)
    count, size = fit.mean.shape
    roots = step_roots(model)
    walk = np.einsum("jk,kpq->jpkq", np.tri(count), roots).reshape(count, size, count * size)
    rates = model.exposure * np.exp(np.minimum(model.design @ fit.mean.T, 700))
    curvature = np.stack([(model.design.T * column) @ model.design for column in rates.T])
    flat = walk.reshape(count * size, -1)
    hessian = np.eye(count * size) + flat.T @ (curvature @ walk).reshape(flat.shape)
    pull = np.einsum("jpq,jq->jp", curvature, fit.mean - model.prior_mean)
    pull += (model.events - rates).T @ model.design
    centre = np.linalg.solve(hessian, flat.T @ pull.ravel())
    upper = scipy.linalg.solve_triangular(np.linalg.cholesky(hessian).T, np.eye(len(centre)))

    with jax.enable_x64(True):
        likelihood = log_likelihood(model)

        def unpack(white: Array) -> tuple[Array, Array]:
            noise = centre + upper @ white
            steps = jnp.einsum("jpq,jq->jp", roots, noise.reshape(count, size))
            return noise, model.prior_mean + steps.cumsum(axis=0)

        def potential(white: Array) -> Array:
            noise, path = unpack(white)
            return noise @ noise / 2 - likelihood(path)

        kernel = NUTS(potential_fn=potential, target_accept_prob=0.9, adapt_mass_matrix=False)
        mcmc = MCMC(kernel, num_warmup=200, num_samples=num_draws, progress_bar=False)
        mcmc.run(jax.random.key(seed), init_params=jnp.zeros(len(centre)))
        paths = np.asarray(jax.vmap(unpack)(mcmc.get_samples())[1])
        divergences = int(mcmc.get_extra_fields()["diverging"].sum())
    return Reference(paths, float(np.abs(effective_sample_size(paths[None])).min()), divergences)


def discrepancy(fit: ps.Fit, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    """How far a fit's means lie from reference ones, in sds, and its sds, in percent."""
    shift, stretch = np.abs(fit.mean - mean) / sd, 100 * np.abs(fit.sd / sd - 1)
    return {
        "mean_median": float(np.median(shift)),
        "mean_worst": float(shift.max()),
        "sd_median_%": float(np.median(stretch)),
        "sd_worst_%": float(stretch.max()),
    }
