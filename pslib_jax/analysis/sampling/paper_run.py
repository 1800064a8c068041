"""Running the paper's method for `fit`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pslib_jax import inference
from pslib_jax._errors import DataError
from pslib_jax.analysis.sampling.compilation import prepare
from pslib_jax.analysis.sampling.priors import correlation_eigenvalues
from pslib_jax.analysis.sampling.problem import Problem
from pslib_jax.analysis.sampling.progress import pace_particles
from pslib_jax.analysis.sampling.random_walk import PriorAndFit
from pslib_jax.model import Prior
from pslib_jax.smc.loops import Progress

_DIFFUSE = 1e4
_MAX_RUNS, _MIN_SHARE = 3, 0.05  # of the particles, that every stage's ESS should reach


def _for_pslib(prior: Prior, count: int) -> Prior:
    """Refuse a singular prior, and cut the padding loose from the real intervals."""
    cov = np.array(prior.cov)
    if np.isfinite(cov).all() and any(correlation_eigenvalues(c)[0] < 1e-14 for c in cov[:count]):
        raise DataError(
            "method='pslib' needs positive definite covariances, but this prior holds some "
            "combination of the coefficients fixed. Use method='twisted'."
        )
    cov[count:] = _DIFFUSE * np.eye(cov.shape[-1])
    return prior._replace(cov=jax.device_put(cov))


def _least_ess(posterior: inference.Posterior) -> float:
    return float(np.min(jax.device_get(list(posterior.diagnostics.ess.values()))))


def run_pslib(
    keys: list, problem: Problem, size: int, find_prior: Callable[[], PriorAndFit], tick: Progress
) -> tuple[Prior, inference.Posterior]:
    """One rare draw can take most of an interval's weight, so such a run is made again."""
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
        runs.append(inference.pslib_smoother(key, problem.data, prior, size, **options))
        if _least_ess(runs[-1]) >= _MIN_SHARE * size:
            break
    return prior, max(runs, key=_least_ess)
