"""The steps of a fit up to its posterior: `pose_model`, `choose_prior` and `sample`.

The dense sampler can fit every model that is small enough for it. The Kalman chain needs a
likelihood that splits by interval and a prior that is a random walk with known steps. Under
method="auto" it takes over where such a model is large, or where its weights need resampling.

Everything here is in the sampler's coordinates.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from pslib_jax._errors import DataError
from pslib_jax._options import ModelOptions
from pslib_jax.analysis.sampling import dense_run
from pslib_jax.analysis.sampling.chain_run import run_chain
from pslib_jax.analysis.sampling.paper_run import run_pslib
from pslib_jax.analysis.sampling.placement import Placement
from pslib_jax.analysis.sampling.prior_blocks import CAUCHY_TAIL, ModelPrior, learned_blocks
from pslib_jax.analysis.sampling.priors import Learned
from pslib_jax.analysis.sampling.problem import PosedProblem, pose
from pslib_jax.analysis.sampling.progress import blas_threads
from pslib_jax.analysis.sampling.random_walk import (
    chain_fit,
    given_prior,
    initial_distribution,
    learned_on_chain,
)
from pslib_jax.analysis.sampling.settings import check_method
from pslib_jax.analysis.terms.effects import varying_columns
from pslib_jax.analysis.terms.term import joined
from pslib_jax.data.study.partition import resolve_edges
from pslib_jax.data.study.study import Study
from pslib_jax.inference import DensePosterior, Posterior
from pslib_jax.inference.dense.gaussian import MODE_TOLERANCE
from pslib_jax.inference.dense.quantiles import Quantiles
from pslib_jax.smc.arrays import to_host
from pslib_jax.smc.loops import Progress

MAX_UNKNOWNS, _MAX_BASIS = 2600, 3e7  # for the dense sampler; the second is J x columns x unknowns
_CHAIN_IS_FASTER = 700  # beyond so many unknowns
_REMEDY = "Make more terms static, or use fewer intervals."


class Sampled(NamedTuple):
    """A posterior on the host. The chain's has empty intervals after the real ones."""

    method: str  # what ran: "dense", "twisted" or "pslib"
    posterior: Posterior | DensePosterior
    quantiles: Quantiles | None = None  # see `DenseRun`
    subsample_error: float = 0.0


def pose_model(study: Study, settings: ModelOptions) -> PosedProblem:
    """The study as arrays, unless the method cannot hold its model."""
    check_method(settings, study)
    edges = resolve_edges(settings.breakpoints, study)
    problem = pose(study, edges, varying_columns(study, settings.static))
    if _fits_dense(problem):
        return problem
    problem = _without_clock(problem)
    obstacles = _obstacles_to_chain(problem, settings)
    if settings.method == "dense":
        obstacles.append("method='dense'")
    if obstacles:
        advice = [term.advice_if_large for term in problem.terms if term.advice_if_large]
        raise DataError(
            f"This model has {_size(problem)}. With {joined(obstacles)}, the limit is "
            f"{MAX_UNKNOWNS:,}, and less with very many columns. {' '.join([_REMEDY, *advice])}"
        )
    return problem


def _fits_dense(problem: PosedProblem) -> bool:
    basis_size = problem.num_unknowns * problem.num_intervals * problem.width
    return problem.num_unknowns <= MAX_UNKNOWNS and basis_size <= _MAX_BASIS


def _size(problem: PosedProblem) -> str:
    return (
        f"{problem.num_unknowns:,} unknowns ({problem.num_intervals:,} intervals, "
        f"{problem.width:,} columns)"
    )


def _without_clock(problem: PosedProblem) -> PosedProblem:
    """A coarse clock alone does not stop a model that only the chain can hold."""
    schema = problem.study.schema
    if "lower" not in problem.columns or schema.lower_col:
        return problem
    finding = (
        f"The times are in ticks of {schema.resolution:g}, but with {problem.num_unknowns:,} "
        "unknowns the model is too large for the grouped likelihood, so they were taken as exact. "
        f"That pulls effects towards 0. {_REMEDY}"
    )
    exact = {name: values for name, values in problem.columns.items() if name != "lower"}
    return replace(problem, columns=exact, findings=(*problem.findings, finding))


def _obstacles_to_chain(problem: PosedProblem, settings: ModelOptions) -> list[str]:
    """The parts of a model that stop the chain from both finding its prior and sampling it."""
    evolution, obstacles = settings.evolution, problem.obstacles_to_filters
    if isinstance(evolution, Learned) and (evolution.order > 1 or evolution.widths):
        obstacles.append("the order or widths of Learned")
    return obstacles


def choose_prior(problem: PosedProblem, settings: ModelOptions, tick: Progress) -> ModelPrior:
    """The prior that the settings ask for, with any modes plugged in. Needs 64-bit JAX."""
    evolution, initial = settings.evolution, initial_distribution(problem, settings.initial)
    if not isinstance(evolution, Learned):
        learned = learned_blocks(problem, None)
        steps = given_prior(problem, evolution, initial, tick)
        return ModelPrior(steps, learned, is_walk=not learned)

    if settings.method == "pslib":
        evolution = replace(evolution, integrate=False)
    if evolution.integrate and _fits_dense(problem):
        return ModelPrior(initial.as_prior(), learned_blocks(problem, evolution))

    if _obstacles_to_chain(problem, settings):
        unknown = ModelPrior(initial.as_prior(), learned_blocks(problem, evolution))
        return _at_dense_mode(problem, unknown, settings, tick)
    mode = learned_on_chain(problem, initial, tick)
    too_large = (
        f"With {_size(problem)} the model is too large to integrate over the drifts, so their "
        f"mode is plugged in. {_REMEDY}"
    )
    return ModelPrior(
        mode.prior,
        is_walk=True,
        plugged_in=mode.drifts,
        settled=bool(mode.gaussian.converged),
        chain_gaussian=mode.gaussian,
        notes=(too_large,) if evolution.integrate else (),
    )


def _at_dense_mode(
    problem: PosedProblem, prior: ModelPrior, settings: ModelOptions, tick: Progress
) -> ModelPrior:
    """The prior with every scale at its mode, which the dense Gaussian fit finds."""
    place, progress = dense_run.place_and_pace(problem, settings, tick)
    with blas_threads(problem.num_unknowns):
        blocks = prior.as_blocks(problem, CAUCHY_TAIL)
        _, gaussian = dense_run.fit_gaussian(problem, blocks, place, progress, MODE_TOLERANCE)
        modes = prior.named_scales(np.exp(to_host(gaussian.position.log_scales)))
    prior = prior.held_at({name: float(mode) for name, mode in modes.items()})
    prior = replace(prior, settled=bool(to_host(gaussian.converged)))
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
    dense_is_faster = _fits_dense(problem) and (
        dense_run.is_large(problem) or problem.num_unknowns <= _CHAIN_IS_FASTER
    )
    if not may_use_chain or (settings.method == "auto" and dense_is_faster):
        blocks = prior.as_blocks(problem)
        run = dense_run.run_dense(problem, blocks, settings, tick, may_give_up=may_use_chain)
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
    return place.tile_size(len(problem.rows), problem.width)
