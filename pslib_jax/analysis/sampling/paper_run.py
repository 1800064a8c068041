"""Running the paper's method for `fit`."""

from collections.abc import Callable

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


def run_pslib(
    keys: list, problem: Problem, size: int, find_prior: Callable[[], PriorAndFit], tick: Progress
) -> tuple[Prior, inference.Posterior]:
    prepare(problem.data, "pslib", size)
    prior, gaussian = find_prior()
    prior = _for_pslib(prior, problem.num_intervals)
    progress = pace_particles(problem, "pslib", size, tick)
    return prior, inference.pslib_smoother(
        keys[0],
        problem.data,
        prior,
        size,
        gaussian=gaussian,
        particle_dtype="float32",
        progress=progress,
    )
