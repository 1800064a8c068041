"""Running the dense sampler for `fit`, spending no more than the problem needs."""

import math
from typing import NamedTuple

import numpy as np

from pslib_jax._options import ModelOptions
from pslib_jax.analysis.sampling.placement import Placement
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.inference.dense import smoother
from pslib_jax.inference.dense.draws import Draws, draw, joined
from pslib_jax.inference.dense.gaussian import TOLERANCE, DenseGaussian, dense_gaussian
from pslib_jax.inference.dense.subsampling import sample_exposure
from pslib_jax.inference.dense.target import Target, build_target
from pslib_jax.inference.dense.transport import build_transport
from pslib_jax.model import BlockPrior, SurvivalData
from pslib_jax.model.expectations import Marginals
from pslib_jax.smc.loops import Progress
from pslib_jax.smc.tails import pareto_k
from pslib_jax.smc.weights import effective_size, normalize

HEAVY_TAIL = 0.7  # of Pareto k
_WANTED_ESS, _LEAST_ESS, _MOST_ROUNDS = 0.5, 0.3, 8  # in multiples of the particles
_MOVE_BUDGET, _MOVE_PASSES = 2e7, (30, 600)  # rows that a particle may visit, within these passes
_PILOT_ROWS = 2**15
_LARGE = 4096  # rows in the average risk set
_FLOAT32_EVENTS = 2e5
_TERMS_A_STEP = 5e8  # of a progress bar


class Weighted(NamedTuple):
    target: Target
    draws: Draws
    subsample_error: float
    marginals: Marginals

    @property
    def ess(self) -> float:
        return float(effective_size(normalize(self.draws.log_weights)[0]))

    def suffices(self, size: int, share: float = _LEAST_ESS) -> bool:
        return self.ess >= share * size and not pareto_k(self.draws.log_weights) > HEAVY_TAIL


def is_large(problem: PosedProblem) -> bool:
    """Whether a sample of each risk set would save work."""
    return problem.visits > _LARGE * problem.num_intervals


def move_passes(visits: int) -> int:
    return int(np.clip(_MOVE_BUDGET / max(visits, 1), *_MOVE_PASSES))


def fit_gaussian(
    problem: PosedProblem,
    prior: BlockPrior,
    place: Placement,
    tick: Progress | None,
    tolerance: float = TOLERANCE,
) -> tuple[SurvivalData, DenseGaussian]:
    """The data on the host, and their Gaussian fit. A large study starts from a sample's."""
    tile_size, start = place.tile_size(len(problem.rows), problem.width), None
    data = problem.dense_data(tile_size)
    if len(problem.rows) > 4 * _PILOT_ROWS and data.groups is None:
        pilot = dense_gaussian(problem.dense_data(256, slice(_PILOT_ROWS)), prior, progress=tick)
        start = pilot if pilot.converged else None
    steps = 0 if start is None or not prior.learned or len(start.whitened.mean) > 1000 else 12
    return data, dense_gaussian(
        place.data(data), prior, start=start, scale_steps=steps, tolerance=tolerance, progress=tick
    )


def weighted_draws(
    problem: PosedProblem,
    data: SurvivalData,
    prior: BlockPrior,
    gaussian: DenseGaussian,
    settings: ModelOptions,
    integrate: bool,
    place: Placement,
    tick: Progress | None,
) -> Weighted:
    """Draw until the weights are good enough, or clearly never will be. Every draw is kept."""
    size, key = settings.num_particles, (settings.seed, 1)
    events = problem.columns["weights"] @ problem.columns["event"]
    dtype = np.float32 if events < _FLOAT32_EVENTS else np.float64
    transport = build_transport(gaussian, prior, integrate, dtype)
    survived, error = None, 0.0
    if settings.subsample and is_large(problem) and data.groups is None:
        survived, error = sample_exposure((settings.seed, 2), data.survived, gaussian, transport)
    target = build_target(data, transport, survived)
    survived = target.survived._replace(cells=place.cells(target.survived.cells))
    target = target._replace(survived=survived, spans=place.cells(target.spans))

    parts: list[Draws] = []
    steps = min(math.ceil(survived.cells.rates.size * size / _TERMS_A_STEP), max(size // 250, 1))
    steps = 1 if tick is None or place.devices else steps
    for rounds in range(1, _MOST_ROUNDS + 1):
        parts.append(draw((*key, rounds), target, size, steps, tick))
        pooled = Weighted(target, joined(parts), error, gaussian.marginals)
        if (
            pooled.suffices(size, _WANTED_ESS)
            or pooled.ess * _MOST_ROUNDS < _LEAST_ESS * size * rounds
        ):
            break
    return pooled


def finish(
    weighted: Weighted, gaussian: DenseGaussian, settings: ModelOptions, tick: Progress
) -> smoother.DensePosterior:
    """The posterior from the weights if they suffice, and otherwise from moves."""
    (target, draws), size, key = weighted[:2], settings.num_particles, (settings.seed, 3)
    if weighted.suffices(size) or not np.isfinite(draws.log_weights).any():
        return smoother.from_weights(key, target.transport, draws, size, gaussian.converged)
    passes = move_passes(target.survived.cells.rates.size)
    return smoother.from_moves(key, target, draws, size, gaussian.converged, passes, tick)
