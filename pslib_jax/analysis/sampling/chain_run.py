"""Running the twisted smoother on the Kalman chain for `fit`."""

from collections.abc import Callable

from pslib_jax import inference
from pslib_jax.analysis.sampling.compilation import prepare
from pslib_jax.analysis.sampling.dense_run import move_passes
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.sampling.progress import pace_particles
from pslib_jax.analysis.sampling.random_walk import PriorAndFit
from pslib_jax.smc.arrays import to_host
from pslib_jax.smc.loops import Progress

# Shares of the particles. With fewer lineages, or a lower ESS for any mean, the paths are moved.
_RESAMPLE_BELOW, _MIN_LINEAGES, _MIN_MEAN_ESS = 0.3, 0.2, 0.05
_HOPELESS_SD = 100  # a posterior this wide, against the likelihood's wall, is beyond any move


def _needs_moves(
    posterior: inference.Posterior, gaussian: inference.GaussianFit, count: int
) -> bool:
    """Judged on the first `count` intervals: the rest are padding."""
    report, size = posterior.diagnostics, posterior.paths.shape[0]
    fields = report.ess["paths"], report.mc_error, posterior.sd, gaussian.cov
    ess, error, sd, cov = (to_host(field)[:count] for field in fields)
    if ess.min() >= _MIN_LINEAGES * size and (error**2 * _MIN_MEAN_ESS * size <= sd**2).all():
        return False
    return bool(report.finite) and cov.max() < _HOPELESS_SD**2


def run_chain(
    keys: list,
    problem: PosedProblem,
    size: int,
    find_prior: Callable[[], PriorAndFit],
    tick: Progress,
) -> inference.Posterior:
    """One pass, which resamples where it must, and moves if too few lineages are left."""
    data = problem.data
    prepare(data, "twisted", size)
    prior, gaussian = find_prior()
    posterior = inference.twisted_smoother(
        keys[0],
        data,
        prior,
        size,
        gaussian=gaussian,
        resample_below=_RESAMPLE_BELOW,
        particle_dtype="float32",
        progress=pace_particles(problem, "twisted", size, tick),
    )
    if not _needs_moves(posterior, gaussian, problem.num_intervals):
        return posterior
    steps = pace_particles(problem, "moves", size, tick)
    return inference.rejuvenate(
        keys[1],
        data,
        gaussian,
        posterior,
        max_passes=move_passes(problem.visits),
        particle_dtype="float32",
        progress=steps,
    )
