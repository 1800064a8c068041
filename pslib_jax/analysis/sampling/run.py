"""From a posed study and its settings to a posterior, in the sampler's coordinates.

The dense sampler can fit every model that is small enough for it. The Kalman chain needs a
likelihood that splits by interval and a given prior; it takes over where such a model is large,
or where its weights need resampling.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pslib_jax._errors import DataError
from pslib_jax._options import ModelOptions
from pslib_jax.analysis.record import FRAILTY_VARIANCE
from pslib_jax.analysis.sampling import dense_run
from pslib_jax.analysis.sampling.chain_run import run_chain
from pslib_jax.analysis.sampling.paper_run import run_pslib
from pslib_jax.analysis.sampling.placement import choose_placement
from pslib_jax.analysis.sampling.prior_blocks import Term, dense_prior, learned_terms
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
from pslib_jax.model import Prior
from pslib_jax.smc.loops import Progress

MAX_UNKNOWNS, _MAX_BASIS = 2600, 3e7  # for the dense sampler; the second is J x columns x unknowns
_CHAIN_IS_FASTER = 700


class Sampled(NamedTuple):
    prior: Prior
    posterior: Any  # a `Posterior` or a `DensePosterior`, on the host
    hyperparameters: dict[str, np.ndarray]
    weighted: dense_run.Weighted | None = None
    notes: tuple[str, ...] = ()


def num_unknowns(problem: Problem) -> int:
    others = [term.size for term in learned_terms(problem, None)]
    return (
        len(problem.varying)
        + int(problem.varying.sum()) * (problem.num_intervals - 1)
        + sum(others)
    )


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
    return Prior(initial.mean, cov)


def _named(terms: list[Term], scales: np.ndarray) -> dict[str, np.ndarray]:
    """Draws (K, C) of the scales, in units of log hazard and by name."""
    pairs = [pair for term in terms for pair in zip(term.names, term.units, strict=True)]
    return {name: unit * draws for (name, unit), draws in zip(pairs, scales.T, strict=True)}


def _on_chain(
    problem: Problem, settings: ModelOptions, find_prior: Callable, tick: Progress
) -> tuple:
    words: Any = np.random.SeedSequence(settings.seed).generate_state(6).reshape(3, 2)
    keys = [jax.random.wrap_key_data(pair, impl="threefry2x32") for pair in words]
    method = run_chain if settings.method == "twisted" else run_pslib
    prior, posterior = jax.block_until_ready(
        method(keys, problem, settings.num_particles, find_prior, tick)
    )
    prior, posterior = jax.device_get((prior, posterior))
    columns = problem.columns
    offsets = (columns["weights"] * columns["event"] * columns.get("offset", 0)).sum()
    return prior, posterior._replace(log_evidence=posterior.log_evidence + offsets)


def _too_large_for_dense(
    problem: Problem, settings: ModelOptions, initial: Initial, unknowns: int, tick: Progress
) -> Sampled:
    evolution = settings.evolution
    size = f"{unknowns:,} unknowns ({problem.num_intervals:,} intervals, {problem.width:,} columns)"
    remedy = "Make more terms static, use fewer intervals, or merge strata."
    if not problem.splits_by_interval or evolution.order > 1 or evolution.widths:
        raise DataError(
            f"This model has {size}. With a frailty, strata, smooths, events in spans, or the "
            f"order or widths of Learned, the limit is {MAX_UNKNOWNS:,}, and less with very many "
            f"columns. {remedy}"
        )
    prior, gaussian, drifts = learned_on_chain(problem, initial, tick)
    sampled = _on_chain(problem, settings, lambda: (prior, gaussian), tick)
    draws = {name: np.full(settings.num_particles, drift) for name, drift in drifts.items()}
    note = (
        f"With {size} the model is too large to integrate over the drifts, so their mode is "
        f"plugged in. {remedy}"
    )
    return Sampled(
        *sampled,
        draws,
        None,
        (note,) if evolution.integrate and settings.method == "twisted" else (),
    )


def sample(problem: Problem, settings: ModelOptions, tick: Progress) -> Sampled:
    """Run the method, with float64 algebra and mostly float32 particles. Needs 64-bit JAX."""
    evolution, size, paper = settings.evolution, settings.num_particles, settings.method == "pslib"
    initial, unknowns = initial_distribution(problem, settings.initial), num_unknowns(problem)
    learned = isinstance(evolution, Learned)
    if not fits_dense(problem, unknowns) and (learned or not problem.splits_by_interval):
        return _too_large_for_dense(problem, settings, initial, unknowns, tick)
    integrate = not paper and (evolution.integrate if learned else True)
    if learned:
        evolution = Learned(evolution.order, integrate, evolution.widths)
    known: Any = initial if learned else given_prior(problem, evolution, initial, tick)
    terms, drifts = learned_terms(problem, evolution), {}
    on_chain = problem.splits_by_interval and (
        not learned or (not integrate and evolution.order == 1)
    )
    large = problem.visits > dense_run.SAMPLED_FROM * problem.num_intervals
    dense = (
        not paper
        and fits_dense(problem, unknowns)
        and (not on_chain or large or unknowns <= _CHAIN_IS_FASTER)
    )

    if dense or learned:
        with np.errstate(all="ignore"), blas_threads(unknowns):
            prior = dense_prior(problem, known, terms, integrate)
            place = choose_placement(settings.devices, problem.visits * size)
            progress = pace_dense(problem, unknowns, size, tick)
            data, gaussian = dense_run.fit_gaussian(problem, prior, place, progress)
            drifts = _named(terms, np.tile(np.exp(gaussian.position.log_scales), (size, 1)))
        with np.errstate(all="ignore"), blas_threads(0):
            if dense:
                weighted = dense_run.weighted_draws(
                    problem, data, prior, gaussian, settings, integrate, place, progress
                )
            if dense and (not on_chain or (gaussian.converged and weighted.suffices(size))):
                posterior = dense_run.finish(weighted, gaussian, settings, tick)
                drifts = _named(terms, posterior.scales)
                if posterior.frailty_variance is not None:
                    drifts[FRAILTY_VARIANCE] = posterior.frailty_variance
                known = (
                    _walk_at(initial, problem.num_intervals, terms, drifts) if learned else known
                )
                return Sampled(known, posterior, drifts, weighted)
    if learned:
        known = _walk_at(initial, problem.num_intervals, terms, drifts)
    return Sampled(
        *_on_chain(problem, settings, functools.partial(chain_fit, problem, known, tick), tick),
        drifts,
    )
