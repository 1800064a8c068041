"""Running the dense sampler for `fit`, spending no more than the problem needs.

The steps are those of `dense_smoother`. Between them the host reads a few numbers, and decides how
large a sample of the rows, how many draws and whether any moves are needed.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from pslib_jax._options import ModelOptions
from pslib_jax.analysis.sampling.compilation import release_if_crowded
from pslib_jax.analysis.sampling.gaussian.effects import with_skewed_intercepts
from pslib_jax.analysis.sampling.gaussian.stages import Fitted, fit_gaussian
from pslib_jax.analysis.sampling.placement import Placement, choose_placement
from pslib_jax.analysis.sampling.prior_blocks import TAIL, ModelPrior
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.sampling.progress import blas_threads, pace_dense
from pslib_jax.analysis.sampling.settings import affordable_rounds
from pslib_jax.analysis.terms.group_effects import joint_intercepts
from pslib_jax.inference.dense.draws import (
    AnyTarget,
    Draws,
    Target,
    build_target,
    draw_noise,
    weighted_draws,
)
from pslib_jax.inference.dense.gaussian import DenseGaussian
from pslib_jax.inference.dense.indexed.transport import indexed_target
from pslib_jax.inference.dense.indexed.trial import after_trial
from pslib_jax.inference.dense.proposal import build_proposal
from pslib_jax.inference.dense.pulls import Cubic, PulledDraws, pulled_draws
from pslib_jax.inference.dense.smoother import (
    AnyDensePosterior,
    from_moves,
    from_weights,
)
from pslib_jax.inference.dense.subsampling import sampled_target
from pslib_jax.model.passes.expectations import third_moments
from pslib_jax.smc.arrays import (
    Array,
    Key,
    compiled_unless_numpy,
    fold_in,
    join_batches,
    namespace,
    to_device,
    to_host,
)
from pslib_jax.smc.loops import Progress
from pslib_jax.smc.tails import pareto_k
from pslib_jax.smc.weights import effective_size, normalize

HEAVY_TAIL = 0.7  # of Pareto k
# Pareto k is noisy. Where the ESS is nearly the number of particles or more, k often exceeds that
# limit by up to a standard error, and moves would gain little.
_AMPLE_ESS, _TAIL_ERROR = 0.9, 0.15
_WANTED_ESS, _LEAST_ESS, _MOST_ROUNDS = 0.5, 0.3, 8  # in multiples of the particles
_MOVE_BUDGET, _MOVE_PASSES = 2e7, (30, 600)  # rows that a particle may visit, within these passes
_LARGE = 4096  # rows in the average risk set
_FEW_INTERCEPTS = 40  # so few random ones gain less from a skew than it costs
_FLOAT32_EVENTS = 2e5
# Beyond this work for so many draws, the cubic term would cost more than the draws that it saves.
_CUBIC_WORK, _USUAL_DRAWS = 3e8, 2000
_MOST_KEPT = 2  # weighted draws in the record, in multiples of the particles
_TERMS_A_STEP, _LEAST_DRAWS_A_STEP = 5e8, 250  # of a progress bar
_FOR_NOISE, _FOR_RESAMPLING, _FOR_ROWS = range(3)  # what is folded into the seed's key


class DenseRun(NamedTuple):
    """On the host."""

    posterior: AnyDensePosterior
    pulled: PulledDraws | None  # of the effects, on the user's scale. Moved or robust: none.
    subsample_error: float


class _Quality(NamedTuple):
    """Of some importance weights."""

    ess: float
    pareto_k: float
    any_finite: bool

    def reaches(self, ess: float) -> bool:
        return self.ess >= ess and not self.pareto_k > HEAVY_TAIL

    def suffices(self, num_particles: int) -> bool:
        """Whether the weights can stand without moves, once no more can be drawn."""
        is_heavy = self.pareto_k > largest_pareto_k(self.ess, num_particles)
        return self.ess >= _LEAST_ESS * num_particles and not is_heavy


def largest_pareto_k(ess: float, num_particles: int) -> float:
    """Beyond this, weights with such an ESS are not to be trusted."""
    return HEAVY_TAIL + (_TAIL_ERROR if ess > _AMPLE_ESS * num_particles else 0)


def is_large(problem: PosedProblem) -> bool:
    """Whether a sample of each risk set would save work."""
    return problem.visits > _LARGE * problem.num_intervals


def move_passes(visits: int) -> int:
    return int(np.clip(_MOVE_BUDGET / max(visits, 1), *_MOVE_PASSES))


def place_and_pace(
    problem: PosedProblem, settings: ModelOptions, tick: Progress
) -> tuple[Placement, Progress | None]:
    """Where the dense sampler runs, and its `progress` argument."""
    size = settings.num_particles
    place = choose_placement(settings.devices, problem.visits * size)
    if place.devices:
        release_if_crowded()
    return place, pace_dense(problem, problem.num_unknowns, size, tick)


def run_dense(
    problem: PosedProblem,
    prior: ModelPrior,
    settings: ModelOptions,
    tick: Progress,
    may_give_up: bool,
) -> DenseRun | None:
    """Run the sampler. If it `may_give_up`, it returns None where it would need moves."""
    (place, progress), size = place_and_pace(problem, settings, tick), settings.num_particles
    words = np.random.SeedSequence(settings.seed).generate_state(2)
    noise_key, last_key, rows_key = (
        fold_in(words, use) for use in (_FOR_NOISE, _FOR_RESAMPLING, _FOR_ROWS)
    )
    fitted = fit_gaussian(problem, prior, TAIL, place, progress)
    gaussian = fitted.gaussian

    def on_host(posterior: AnyDensePosterior) -> AnyDensePosterior:
        """With the scales in the prior's order."""
        posterior = jax.tree.map(to_host, posterior)
        return posterior._replace(
            scales=posterior.scales[:, fitted.tiers.places_of(prior.scale_names)]
        )

    with blas_threads(0):
        target, error = _target(place.key(rows_key), problem, fitted, settings)
        visits = problem.visits if error == 0 else target.num_cells
        draws, quality = _pooled_draws(noise_key, target, size, visits, place, progress)
        suffices = quality.suffices(size)
        if may_give_up and not (suffices and to_host(gaussian.converged)):
            return None
        if quality.any_finite and not suffices:
            release_if_crowded()
            key, (target, draws) = place.jax_key(last_key), to_device((target, draws))
            passes = move_passes(target.num_cells)
            posterior = from_moves(
                key, target, draws, size, gaussian.converged, passes, progress=tick
            )
            return DenseRun(on_host(posterior), None, error)
        posterior = from_weights(
            place.key(last_key), target.proposal, draws, size, gaussian.converged
        )
        are_kept = quality.any_finite and not problem.study.schema.robust
        pulled = _pulled(problem, target, gaussian, draws, size) if are_kept else None
    return DenseRun(on_host(posterior), pulled, error)


def _target(
    key: Key, problem: PosedProblem, fitted: Fitted, settings: ModelOptions
) -> tuple[AnyTarget, float]:
    """What the draws are weighed against, and the error that sampling its rows makes."""
    events = problem.columns["weights"] @ problem.columns["event"]
    dtype = np.float32 if events < _FLOAT32_EVENTS else np.float64
    data, _, prior, gaussian, fine, groups = fitted
    with blas_threads(len(gaussian.whitened.mean)):
        proposal, sampled = build_proposal(data, prior, gaussian, True, dtype, fine), None
        if len(columns := joint_intercepts(problem.terms)) > _FEW_INTERCEPTS:
            proposal = with_skewed_intercepts(proposal, data, prior, gaussian, columns)
    if groups is not None:
        return after_trial(key, indexed_target(*groups, proposal, True)), 0.0
    if settings.subsample and is_large(problem):
        sampled = sampled_target(key, data, gaussian, proposal, problem.visits)
    return sampled or (build_target(data, proposal), 0.0)


@compiled_unless_numpy()
def _measure(log_weights: Array) -> Array:
    log_shares, log_sum = normalize(log_weights)
    return namespace(log_shares).stack([effective_size(log_shares), pareto_k(log_weights), log_sum])


def _pooled_draws(
    key: np.ndarray,
    target: AnyTarget,
    size: int,
    visits: int,
    place: Placement,
    tick: Progress | None,
) -> tuple[Draws, _Quality]:
    """Draw until the weights are good enough, or clearly will not be within the rounds that fit
    in memory. Every draw is kept."""
    steps = 1
    if tick is not None and not place.devices:
        steps = min(math.ceil(visits * size / _TERMS_A_STEP), max(size // _LEAST_DRAWS_A_STEP, 1))
    batches: list[Draws] = []
    for rounds in range(1, _MOST_ROUNDS + 1):
        own_key = place.key(fold_in(key, rounds))
        noise = draw_noise(own_key, target.proposal, size, target.num_group_draws)
        for step in range(steps):
            if tick is not None:
                tick("weighing the draws", step, steps)
            part = (
                noise if steps == 1 else noise[:, step * size // steps : (step + 1) * size // steps]
            )
            batches.append(weighted_draws(target, part))
        ess, tail, log_sum = to_host(_measure(join_batches([it.log_weights for it in batches])))
        quality = _Quality(ess, tail, np.isfinite(log_sum))
        if quality.reaches(_WANTED_ESS * size):
            break
        held = sum(array.nbytes for array in jax.tree.leaves(batches))
        most = min(affordable_rounds(held // rounds), _MOST_ROUNDS)
        # While one rare draw outweighs the rest, the ESS grows with the square of their number.
        if rounds + 1 > most or ess * (most / rounds) ** 2 < _LEAST_ESS * size:
            break
    return join_batches(batches), quality


def _pulled(
    problem: PosedProblem, target: AnyTarget, gaussian: DenseGaussian, draws: Draws, size: int
) -> PulledDraws | None:
    """On the host; None if a draw overflowed."""
    terms, cubic = problem.visits + problem.num_intervals * _USUAL_DRAWS, None
    if isinstance(target, Target) and terms * problem.width**3 < _CUBIC_WORK:
        marginals = gaussian.marginals
        cubic = Cubic(third_moments(target.data.survived, marginals), marginals.cov)
    pulled = pulled_draws(target.proposal, draws, problem.scaling.to_user, cubic, _MOST_KEPT * size)
    pulled = jax.tree.map(to_host, pulled)
    return pulled if all(np.isfinite(array).all() for array in pulled) else None
