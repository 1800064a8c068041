"""Running the paper's method for `fit`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pslib_jax import inference
from pslib_jax._errors import DataError
from pslib_jax.analysis.sampling.compilation import prepare
from pslib_jax.analysis.sampling.priors import correlation_eigenvalues
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.sampling.progress import pace_particles
from pslib_jax.analysis.sampling.random_walk import PriorAndFit
from pslib_jax.model import Prior
from pslib_jax.smc.arrays import to_host
from pslib_jax.smc.loops import Progress
from pslib_jax.smc.resampling import multinomial
from pslib_jax.smc.weights import normalize

_DIFFUSE = 1e4
_MAX_RUNS, _MIN_SHARE = 6, 0.05  # of the particles, that every stage's ESS should reach


def _for_pslib(prior: Prior, count: int) -> Prior:
    """Refuse a singular prior, and cut the padding loose from the real intervals."""
    cov = np.array(prior.cov)
    if np.isfinite(cov).all() and any(correlation_eigenvalues(c)[0] < 1e-14 for c in cov[:count]):
        raise DataError(
            "method='pslib' needs positive definite covariances, but this prior holds some "
            "combination of the coefficients fixed. Use method='auto'."
        )
    cov[count:] = _DIFFUSE * np.eye(cov.shape[-1])
    return prior._replace(cov=jax.device_put(cov))


def pooled(runs: list[inference.Posterior]) -> inference.Posterior:
    """Independent runs as one, each weighted by its estimate of the evidence."""
    every = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    log_shares, log_sum = normalize(every.log_evidence)
    shares, report, size = np.exp(log_shares), every.diagnostics, len(runs[0].paths)
    mean = np.tensordot(shares, every.mean, 1)
    sd = np.sqrt(np.tensordot(shares, every.sd**2 + (every.mean - mean) ** 2, 1))
    # A tail that every run misses does not average out, so the error is at least the least run's.
    error = np.sqrt(np.tensordot(shares**2, report.mc_error**2, 1))
    error = np.maximum(error, report.mc_error.min(axis=0))
    # The golden ratio's multiples deal the paths out evenly, and in no order.
    owners = multinomial(log_shares, np.arange(size) * (np.sqrt(5) - 1) / 2 % 1)
    diagnostics = inference.SmootherDiagnostics._make(
        (
            {stage: 1 / (shares**2 @ (1 / ess)) for stage, ess in report.ess.items()},
            error,
            np.linalg.norm(shares * report.log_evidence_error),
            report.converged.all(),
            report.finite.all(),
            report.num_moves.sum(),
        )
    )
    paths = every.paths[owners, np.arange(size)]
    return inference.Posterior._make((mean, sd, paths, log_sum - np.log(len(runs)), diagnostics))


def run_pslib(
    keys: list,
    problem: PosedProblem,
    size: int,
    find_prior: Callable[[], PriorAndFit],
    tick: Progress,
) -> inference.Posterior:
    """One rare draw can take most of an interval's weight, so such a run is pooled with more."""
    prepare(problem.data, "pslib", size)
    prior, gaussian = find_prior()
    prior = _for_pslib(prior, problem.num_intervals)
    progress = pace_particles(problem, "pslib", size, tick)
    options: dict[str, Any] = {
        "gaussian": gaussian,
        "particle_dtype": "float32",
        "progress": progress,
    }
    runs = []
    for key in keys[:_MAX_RUNS]:
        run = inference.pslib_smoother(key, problem.data, prior, size, **options)
        runs.append(jax.tree.map(to_host, run))
        posterior = pooled(runs)
        if np.min(list(posterior.diagnostics.ess.values())) >= _MIN_SHARE * size:
            break
    return posterior
