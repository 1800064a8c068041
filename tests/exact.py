"""A small model whose posterior is known by quadrature, and a Monte Carlo test against it."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import stats

from pslib_jax.model import Prior, risk_sets

EDGES = np.array([0, 0.4, 1.0, 2.5])


def small_prior():
    """Fresh arrays each time: JAX fails on a NumPy array that it has captured in one precision
    and then meets in the other."""
    cov = [[[1.0, 0.2], [0.2, 0.8]], [[0.3, -0.05], [-0.05, 0.2]], [[0.15, 0.0], [0.0, 0.25]]]
    return Prior(np.array([-0.3, 0.1]), np.array(cov))


def small_rows(seed=0, size=24):
    """Rows with delayed entry, weights and censoring."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    entry = np.where(rng.random(size) < 0.3, rng.uniform(0, 1.2, size), 0)
    time = entry + rng.exponential(np.exp(0.3 - 0.6 * x))
    return {
        "design": np.column_stack([np.ones(size), x]),
        "time": np.minimum(time, EDGES[-1]),
        "event": (time < EDGES[-1]) & (rng.random(size) < 0.8),
        "entry": entry,
        "weights": rng.choice([0.5, 1, 1, 2], size),
    }


def small_data(rows=None):
    return risk_sets(**(rows or small_rows()), edges=EDGES.copy(), tile_size=8)


def expand(rows, edges=EDGES):
    """Weighted exposures and events (n, J), straight from their definition."""
    time, entry = rows["time"][:, None], rows["entry"][:, None]
    exposure = np.maximum(np.minimum(time, edges[1:]) - np.maximum(entry, edges[:-1]), 0)
    events = rows["event"][:, None] & (edges[:-1] < time) & (time <= edges[1:])
    return rows["weights"][:, None] * exposure, rows["weights"][:, None] * events


def log_likelihoods(rows, points):
    """log L_j (J, N) at points (N, p)."""
    exposure, events = expand(rows)
    predictor = rows["design"] @ points.T
    return events.T @ predictor - exposure.T @ np.exp(predictor)


@cache
def quadrature():
    """Forward-backward recursions on a grid."""
    prior, axis = small_prior(), np.linspace(-4, 4, 49)
    points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    cell = (axis[1] - axis[0]) ** 2
    likelihood = np.exp(log_likelihoods(small_rows(), points))
    steps = points[None] - points[:, None]
    kernels = [cell * stats.multivariate_normal(cov=cov).pdf(steps) for cov in prior.cov[1:]]
    forward = [
        cell * stats.multivariate_normal(prior.mean, prior.cov[0]).pdf(points) * likelihood[0]
    ]
    for kernel, factor in zip(kernels, likelihood[1:], strict=True):
        forward.append(forward[-1] @ kernel * factor)
    future = [np.ones(len(points))]
    for kernel, factor in zip(kernels[::-1], likelihood[:0:-1], strict=True):
        future.insert(0, kernel @ (factor * future[0]))
    forward, future = np.array(forward), np.array(future)
    evidence = forward[-1].sum()
    smoothed = forward * future / evidence
    mean = smoothed @ points
    first_times_last = points.T * forward[0]
    for kernel, factor in zip(kernels, likelihood[1:], strict=True):
        first_times_last = first_times_last @ kernel * factor
    return SimpleNamespace(
        points=points,
        likelihood_from=likelihood * future,
        filter_mean=forward @ points / forward.sum(axis=1, keepdims=True),
        mean=mean,
        sd=np.sqrt(smoothed @ points**2 - mean**2),
        log_evidence=np.log(evidence),
        first_last_cov=first_times_last @ points / evidence - np.outer(mean[0], mean[-1]),
    )


def assert_agrees(runs, truth, power):
    """The average of independent runs is within Monte Carlo error of the truth.

    The bound is a t quantile with a false alarm rate of 1e-4 over all entries. `power` caps that
    bound, so that noisy runs cannot pass by being noisy.
    """
    runs = np.asarray(runs, np.float64)
    quantile = stats.t(len(runs) - 1).isf(1e-4 / 2 / runs[0].size)
    bound = quantile * runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    np.testing.assert_array_less(np.abs(runs.mean(axis=0) - truth), bound)
    np.testing.assert_array_less(bound, power)


def assert_exact_posterior(runs, power=0.05):
    """Marginals, joint paths and evidence of stacked `Posterior`s of the small model."""
    truth, paths = quadrature(), np.asarray(runs.paths, np.float64)
    assert np.all(runs.diagnostics.finite)
    assert_agrees(runs.mean, truth.mean, power)
    assert_agrees(runs.sd, truth.sd, power)
    assert_agrees(paths.mean(axis=1), truth.mean, power)
    centred = paths - truth.mean
    cross = np.einsum("mkp,mkq->mpq", centred[:, :, 0], centred[:, :, -1]) / paths.shape[1]
    assert_agrees(cross, truth.first_last_cov, power / 3)
    assert_agrees(np.exp(np.asarray(runs.log_evidence) - truth.log_evidence), 1, 2 * power)
