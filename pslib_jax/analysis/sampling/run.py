"""From a posed study and its settings to a posterior, in the sampler's coordinates."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from pslib_jax import inference
from pslib_jax._options import ModelOptions
from pslib_jax.analysis.sampling.compilation import compiling, prepare
from pslib_jax.analysis.sampling.paper_run import run_pslib
from pslib_jax.analysis.sampling.problem import Problem
from pslib_jax.analysis.sampling.progress import pace_particles
from pslib_jax.analysis.sampling.random_walk import PriorAndFit, resolve_prior
from pslib_jax.model import Prior, RiskSets
from pslib_jax.smc.loops import Progress

# Shares of the particles. With fewer lineages, or a lower ESS for any mean, the paths are moved.
_RESAMPLE_BELOW, _MIN_LINEAGES, _MIN_MEAN_ESS = 0.3, 0.2, 0.05
_HOPELESS_SD = 100  # a posterior this wide, against the likelihood's wall, is beyond any move
_MOVE_BUDGET, _MOVE_PASSES = 2e7, (30, 600)  # rows that a particle may visit, within these passes


def _needs_resampling(posterior: inference.Posterior) -> bool:
    ess = np.asarray(posterior.diagnostics.ess["filter"])
    return bool(ess.min() < _RESAMPLE_BELOW * posterior.paths.shape[0])


def _needs_moves(posterior: inference.Posterior, gaussian: inference.GaussianFit) -> bool:
    report = posterior.diagnostics
    ess, error, sd = jax.device_get((report.ess["paths"], report.mc_error, posterior.sd))
    size = posterior.paths.shape[0]
    if ess.min() >= _MIN_LINEAGES * size and (error**2 * _MIN_MEAN_ESS * size <= sd**2).all():
        return False
    return bool(report.finite) and np.asarray(gaussian.cov).max() < _HOPELESS_SD**2


def _twisted(
    keys: list, problem: Problem, size: int, find_prior: Callable[[], PriorAndFit], tick: Progress
) -> tuple[Prior, inference.Posterior]:
    """Spend no more than the problem needs.

    Most fits never reach the resampling threshold. Trying first without the resampling and
    backward sampling code gives them the same result for half the compilation. One rare draw can
    spoil an easy problem's weights, so fresh draws come before any code that must be compiled.
    """
    data, progress = problem.data, pace_particles(problem, "twisted", size, tick)

    def run(
        data: RiskSets, prior: Prior, gaussian: Any, key: Any = keys[0], below: float = 0.0
    ) -> inference.Posterior:
        return inference.twisted_smoother(
            key,
            data,
            prior,
            size,
            gaussian=gaussian,
            resample_below=below,
            particle_dtype="float32",
            progress=progress,
        )

    is_new = prepare(data, "twisted", size)
    with compiling(run, data) if is_new and progress is None else nullcontext():
        prior, gaussian = find_prior()
    posterior = run(data, prior, gaussian)
    if _needs_resampling(posterior) or _needs_moves(posterior, gaussian):
        posterior = run(data, prior, gaussian, keys[2])
    if _needs_resampling(posterior):
        posterior = run(data, prior, gaussian, below=_RESAMPLE_BELOW)
    if not _needs_moves(posterior, gaussian):
        return prior, posterior
    passes = int(np.clip(_MOVE_BUDGET / max(problem.visits, 1), *_MOVE_PASSES))
    steps = pace_particles(problem, "moves", size, tick)
    return prior, inference.rejuvenate(
        keys[1],
        data,
        gaussian,
        posterior,
        max_passes=passes,
        particle_dtype="float32",
        progress=steps,
    )


def sample(
    problem: Problem,
    settings: ModelOptions,
    names: tuple[str, ...],
    varying: np.ndarray,
    tick: Progress,
) -> tuple[Prior, inference.Posterior]:
    """Run the method, with float64 algebra and float32 particles. Needs 64-bit JAX."""
    words: Any = np.random.SeedSequence(settings.seed).generate_state(6).reshape(3, 2)
    keys = [jax.random.wrap_key_data(pair, impl="threefry2x32") for pair in words]
    find_prior = functools.partial(resolve_prior, problem, settings, names, varying, tick)
    method = _twisted if settings.method == "twisted" else run_pslib
    return method(keys, problem, settings.num_particles, find_prior, tick)
