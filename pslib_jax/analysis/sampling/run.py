"""From a posed study and its settings to a posterior, in the sampler's coordinates.

The dense sampler can fit every model that is small enough for it. The Kalman chain needs a
likelihood that splits by interval and a given prior; it takes over where such a model is large,
or where its weights need resampling.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from pslib_jax import inference
from pslib_jax._errors import DataError
from pslib_jax._options import ModelOptions
from pslib_jax.analysis.record import FRAILTY_VARIANCE
from pslib_jax.analysis.sampling import dense_run
from pslib_jax.analysis.sampling.chain_run import run_chain
from pslib_jax.analysis.sampling.paper_run import run_pslib
from pslib_jax.analysis.sampling.placement import choose_placement
from pslib_jax.analysis.sampling.prior_blocks import Term, dense_prior, learned_terms, num_unknowns
from pslib_jax.analysis.sampling.priors import Learned
from pslib_jax.analysis.sampling.problem import Problem
from pslib_jax.analysis.sampling.progress import blas_threads, pace_dense
from pslib_jax.analysis.sampling.random_walk import (
    Initial,
    chain_fit,
    given_prior,
    initial_distribution,
    learned_on_chain,
)
from pslib_jax.inference.dense.gaussian import TOLERANCE
from pslib_jax.model import Prior
from pslib_jax.smc.loops import Progress

MAX_UNKNOWNS, _MAX_BASIS = 2600, 3e7  # for the dense sampler; the second is J x columns x unknowns
_CHAIN_IS_FASTER = 700
_MODE_TOLERANCE = 1e-4  # a mode that is plugged in must be closer than one that guides
_REMEDY = "Make more terms static, or use fewer intervals."


class Sampled(NamedTuple):
    prior: Prior
    posterior: Any  # a `Posterior` or a `DensePosterior`, on the host
    hyperparameters: dict[str, np.ndarray]
    weighted: dense_run.Weighted | None = None
    notes: tuple[str, ...] = ()


def fits_dense(problem: Problem, unknowns: int) -> bool:
    return (
        unknowns <= MAX_UNKNOWNS and unknowns * problem.num_intervals * problem.width <= _MAX_BASIS
    )


def _walk_at(
    initial: Initial, count: int, terms: list[Term], drifts: dict[str, np.ndarray]
) -> Prior:
    """The random walk whose steps have the variances of the median drifts."""
    size, cov = len(initial.mean), np.zeros((count, *initial.cov.shape))
    cov[0] = initial.cov
    for term in terms:
        medians = np.array([np.median(drifts[name]) for name in term.names])
        loadings = (medians[:, None, None] * term.directions[..., :size]).reshape(-1, size)
        cov[1:] += (np.diff(term.profiles, axis=0) ** 2).sum(axis=1)[:, None, None] * (
            loadings.T @ loadings
        )
    return Prior._make((initial.mean, cov))


def _named(terms: list[Term], scales: np.ndarray) -> dict[str, np.ndarray]:
    """Draws (K, C) of the scales, in units of log hazard and by name."""
    pairs = [pair for term in terms for pair in zip(term.names, term.units, strict=True)]
    return {name: unit * draws for (name, unit), draws in zip(pairs, scales.T, strict=True)}


def _on_chain(
    problem: Problem, settings: ModelOptions, find_prior: Callable, tick: Progress
) -> tuple[Prior, inference.Posterior]:
    words: Any = np.random.SeedSequence(settings.seed).generate_state(12).reshape(-1, 2)
    keys = [jax.random.wrap_key_data(pair, impl="threefry2x32") for pair in words]
    method = run_chain if settings.method == "twisted" else run_pslib
    prior, posterior = jax.block_until_ready(
        method(keys, problem, settings.num_particles, find_prior, tick)
    )
    prior, posterior = jax.device_get((prior, posterior))
    columns = problem.columns
    offsets = (columns["weights"] * columns["event"] * columns.get("offset", 0)).sum()
    return prior, posterior._replace(log_evidence=posterior.log_evidence + offsets)


def _size(problem: Problem) -> str:
    counts = num_unknowns(problem), problem.num_intervals, problem.width
    return "{:,} unknowns ({:,} intervals, {:,} columns)".format(*counts)


def _chain_can(problem: Problem, evolution: Any) -> bool:
    shaped = isinstance(evolution, Learned) and (evolution.order > 1 or evolution.widths)
    return problem.splits_by_interval and not shaped


def check_unknowns(problem: Problem, evolution: Any) -> None:
    """Refuse a model that neither back end can hold."""
    if not (fits_dense(problem, num_unknowns(problem)) or _chain_can(problem, evolution)):
        groups = " For many small groups, use frailty in place of strata."
        raise DataError(
            f"This model has {_size(problem)}. With a frailty, strata, smooths, events in spans, "
            f"or the order or widths of Learned, the limit is {MAX_UNKNOWNS:,}, and less with "
            f"very many columns. {_REMEDY}{groups if problem.num_strata else ''}"
        )


def _dense(
    problem: Problem, settings: ModelOptions, known: Initial | Prior, evolution: Any, tick: Progress
) -> Sampled:
    """`known` is the first interval's distribution under `Learned`, and otherwise the walk.

    The posterior is None where the chain should take over, under the prior that comes back.
    """
    size = settings.num_particles
    unknowns = num_unknowns(problem)
    learned = isinstance(known, Initial)
    terms = learned_terms(problem, evolution if learned else None)
    integrate = getattr(evolution, "integrate", True)
    place = choose_placement(settings.devices, problem.visits * size)
    progress, tolerance = pace_dense(problem, unknowns, size, tick), TOLERANCE
    if terms and not integrate:
        tolerance = _MODE_TOLERANCE
    with blas_threads(unknowns):
        prior = dense_prior(problem, known, terms, integrate)
        data, gaussian = dense_run.fit_gaussian(problem, prior, place, progress, tolerance)
    posterior = weighted = None
    scales = np.tile(np.exp(gaussian.position.log_scales), (size, 1))
    with blas_threads(0):
        if settings.method == "twisted":
            weighted = dense_run.weighted_draws(
                problem, data, prior, gaussian, settings, integrate, place, progress
            )
            alone = learned or not problem.splits_by_interval
            if alone or (gaussian.converged and weighted.suffices(size)):
                posterior = dense_run.finish(weighted, gaussian, settings, tick)
                scales = posterior.scales
    found = _named(terms, scales)
    if posterior is not None and posterior.frailty_variance is not None:
        found[FRAILTY_VARIANCE] = posterior.frailty_variance
    if isinstance(known, Initial):
        known = _walk_at(known, problem.num_intervals, terms, found)
    return Sampled(known, posterior, found, weighted)


def sample(problem: Problem, settings: ModelOptions, tick: Progress) -> Sampled:
    """Run the method, with float64 algebra and mostly float32 particles. Needs 64-bit JAX."""
    evolution = settings.evolution
    unknowns = num_unknowns(problem)
    paper = settings.method == "pslib"
    initial, small = initial_distribution(problem, settings.initial), fits_dense(problem, unknowns)
    learned = isinstance(evolution, Learned)
    if learned and paper:
        evolution = replace(evolution, integrate=False)
    chain_can = _chain_can(problem, evolution)
    known: Any = initial
    found, notes, gaussian = {}, [], None
    if not learned:
        known = given_prior(problem, evolution, initial, tick)
    elif chain_can and not (small and evolution.integrate):
        known, gaussian, drifts = learned_on_chain(problem, initial, tick)
        found = {name: np.full(settings.num_particles, it) for name, it in drifts.items()}
        notes += evolution.integrate * [
            f"With {_size(problem)} the model is too large to integrate over the drifts, so their "
            f"mode is plugged in. {_REMEDY}"
        ]

    large = dense_run.is_large(problem)
    dense_is_faster = small and not paper and (large or unknowns <= _CHAIN_IS_FASTER)
    if known is initial or not chain_can or dense_is_faster:
        with np.errstate(all="ignore"):
            sampled = _dense(problem, settings, known, evolution, tick)
        known, found = sampled.prior, found | sampled.hyperparameters
        if (posterior := sampled.posterior) is not None:
            settled = posterior.diagnostics.converged and (
                gaussian is None or bool(gaussian.converged)
            )
            posterior = posterior._replace(
                diagnostics=posterior.diagnostics._replace(converged=settled)
            )
            return sampled._replace(posterior=posterior, hyperparameters=found)
    find_prior = functools.partial(chain_fit, problem, known, gaussian, tick)
    return Sampled(*_on_chain(problem, settings, find_prior, tick), found, None, tuple(notes))
