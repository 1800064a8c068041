"""The steps of a fit up to its posterior: `pose_model`, `choose_prior` and `sample`.

The dense sampler can fit every model. The Kalman chain needs a
likelihood that splits by interval and a prior that is a random walk with known steps. Under
method="auto" it takes over where such a model is large, or where its weights need resampling.

Everything here is in the sampler's coordinates.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from pslib_jax._options import ModelOptions
from pslib_jax.analysis.robust.clusters import check_clusters
from pslib_jax.analysis.robust.effective import with_effective_weights
from pslib_jax.analysis.sampling import dense_run
from pslib_jax.analysis.sampling.chain_run import run_chain
from pslib_jax.analysis.sampling.gaussian.stages import fit_gaussian
from pslib_jax.analysis.sampling.gaussian.tiers import FOR_MODE
from pslib_jax.analysis.sampling.paper_run import run_pslib
from pslib_jax.analysis.sampling.placement import Placement
from pslib_jax.analysis.sampling.prior_blocks import CAUCHY_TAIL, ModelPrior, learned_blocks
from pslib_jax.analysis.sampling.priors import Learned
from pslib_jax.analysis.sampling.problem import PosedProblem, pose
from pslib_jax.analysis.sampling.random_walk import (
    chain_fit,
    given_prior,
    initial_distribution,
    learned_on_chain,
    with_sparse_steps,
)
from pslib_jax.analysis.sampling.settings import check_method
from pslib_jax.analysis.terms.effects import varying_columns
from pslib_jax.data.study.partition import resolve_edges
from pslib_jax.data.study.study import Study
from pslib_jax.inference import Posterior
from pslib_jax.inference.dense.gaussian import MODE_TOLERANCE
from pslib_jax.inference.dense.pulls import PulledDraws
from pslib_jax.inference.dense.smoother import AnyDensePosterior
from pslib_jax.smc.arrays import to_host
from pslib_jax.smc.loops import Progress

# The chain is faster beyond so many unknowns.
_CHAIN_IF_SMALL_STUDY, _CHAIN_IF_LARGE_STUDY = 700, 2600


class Sampled(NamedTuple):
    """A posterior on the host. The chain's has empty intervals after the real ones."""

    method: str  # what ran: "dense", "twisted" or "pslib"
    posterior: Posterior | AnyDensePosterior
    pulled: PulledDraws | None = None  # see `DenseRun`
    subsample_error: float = 0.0


def pose_model(study: Study, settings: ModelOptions) -> PosedProblem:
    """The study as arrays, unless the method cannot fit its model."""
    check_method(settings, study)
    check_clusters(study)
    effective = with_effective_weights(study)
    # A rule that the user gave, such as so many events an interval, takes no account of clusters.
    edges = resolve_edges(
        settings.breakpoints, study if settings.breakpoints is not None else effective
    )
    return pose(effective, edges, varying_columns(study, settings.static))


def _suits_chain(problem: PosedProblem, evolution: Learned) -> bool:
    """Whether the chain can both find the drifts' mode and sample under it."""
    return not (problem.obstacles_to_filters or evolution.order > 1 or evolution.widths)


def choose_prior(problem: PosedProblem, settings: ModelOptions, tick: Progress) -> ModelPrior:
    """The prior that the settings ask for, with any modes plugged in. Needs 64-bit JAX."""
    evolution, initial = settings.evolution, initial_distribution(problem, settings.initial)
    if not isinstance(evolution, Learned):
        learned = learned_blocks(problem, None)
        steps = given_prior(problem, evolution, initial, tick)
        return ModelPrior(steps, learned, is_walk=not learned)

    if settings.method == "pslib":
        evolution = replace(evolution, integrate=False)
    if evolution.integrate:
        learned = learned_blocks(problem, evolution)
        if settings.breakpoints is None and evolution == Learned():
            learned = with_sparse_steps(learned, problem)
        return ModelPrior(initial.as_prior(), learned)

    if not _suits_chain(problem, evolution):
        unknown = ModelPrior(initial.as_prior(), learned_blocks(problem, evolution))
        return _at_dense_mode(problem, unknown, settings, tick)
    mode = learned_on_chain(problem, initial, tick)
    return ModelPrior(
        mode.prior,
        is_walk=True,
        plugged_in=mode.drifts,
        settled=bool(mode.gaussian.converged),
        chain_gaussian=mode.gaussian,
    )


def _at_dense_mode(
    problem: PosedProblem, prior: ModelPrior, settings: ModelOptions, tick: Progress
) -> ModelPrior:
    """The prior with every scale at its mode, which the dense Gaussian fit finds."""
    place, progress = dense_run.place_and_pace(problem, settings, tick)
    fitted = fit_gaussian(
        problem,
        prior,
        CAUCHY_TAIL,
        place,
        progress,
        tolerance=MODE_TOLERANCE,
        most_information=FOR_MODE,
    )
    prior = replace(prior.held_at(fitted.modes()), settled=bool(to_host(fitted.gaussian.converged)))
    only_effects = problem.width == len(problem.varying)
    if only_effects and settings.evolution.order == 1:  # then the steps are independent
        return replace(prior, effects=prior.as_walk(problem.num_intervals), held=(), is_walk=True)
    return prior


def sample(
    problem: PosedProblem, prior: ModelPrior, settings: ModelOptions, tick: Progress
) -> Sampled:
    """Run the method, with float64 algebra and mostly float32 particles. Needs 64-bit JAX."""
    if settings.method == "pslib":
        return _on_chain("pslib", problem, prior, settings, tick)
    may_use_chain = (
        settings.method != "dense" and prior.is_walk and not problem.obstacles_to_filters
    )
    most = _CHAIN_IF_LARGE_STUDY if dense_run.is_large(problem) else _CHAIN_IF_SMALL_STUDY
    dense_is_faster = problem.num_unknowns <= most
    if not may_use_chain or (settings.method == "auto" and dense_is_faster):
        run = dense_run.run_dense(problem, prior, settings, tick, may_give_up=may_use_chain)
        if run is not None:
            return Sampled("dense", *run)
    return _on_chain("twisted", problem, prior, settings, tick)


def _on_chain(
    method: str, problem: PosedProblem, prior: ModelPrior, settings: ModelOptions, tick: Progress
) -> Sampled:
    """Run one of the samplers that visit an interval at a time."""
    words = np.random.SeedSequence(settings.seed).generate_state(12).reshape(-1, 2)
    keys = [jax.random.wrap_key_data(jax.device_put(pair), impl="threefry2x32") for pair in words]
    find_prior = functools.partial(chain_fit, problem, prior.effects, prior.chain_gaussian, tick)
    run = run_pslib if method == "pslib" else run_chain
    posterior = run(keys, problem, settings.num_particles, find_prior, tick)
    return Sampled(method, jax.device_get(jax.block_until_ready(posterior)))


def compiled_tile_size(problem: PosedProblem) -> int:
    """The rows in a tile that suit compiled code on JAX's default device."""
    place = Placement(devices=(), accelerated=jax.default_backend() != "cpu")
    return place.tile_size(len(problem.rows), problem.joint_width)
