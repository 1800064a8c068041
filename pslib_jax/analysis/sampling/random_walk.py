"""From a user's choice of prior to the random walk that the sampler sees."""

import math
from typing import NamedTuple

import jax
import numpy as np

from pslib_jax import inference
from pslib_jax._errors import DataError
from pslib_jax._options import ModelOptions
from pslib_jax.analysis.sampling.priors import Discount, Learned, Normal, full_cov, full_mean
from pslib_jax.analysis.sampling.problem import Problem
from pslib_jax.analysis.sampling.progress import pace_gaussian
from pslib_jax.analysis.sampling.scaling import congruent
from pslib_jax.model import Prior
from pslib_jax.smc.loops import Progress

# Default priors, in log hazard per sd of a covariate, or between the values of a binary one.
# The intercept's are for the average subject, around the crude event rate.
EFFECT_SD, BASELINE_SD = 2.5, 5.0
EFFECT_DRIFT, BASELINE_DRIFT = 0.5, 2.0  # half-Cauchy scales for the drift over all intervals

_MAX_SWING = 1e6
_PROPOSAL_GAP = 3e-3  # adds about this much to the variance of the log-weights

PriorAndFit = tuple[Prior, inference.GaussianFit]


class Initial(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray


def _for_sampler(problem: Problem, cov: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """A user's covariance in the sampler's coordinates, unless rounding would change it."""
    scaling, sd = problem.scaling, np.sqrt(np.diag(cov))
    swing = np.abs(scaling.centre) * sd[scaling.order]
    if sd[0] > 0 and swing.max() > _MAX_SWING * sd[0]:
        name = names[scaling.order[swing.argmax()]]
        raise DataError(
            f"The prior for {name!r} does not suit its units: at its mean, it gives the log hazard "
            f"an sd of {swing.max():.2g}, beside which the intercept's is lost in rounding. Centre "
            "and scale that column, give it a smaller variance, or use the default priors."
        )
    return congruent(scaling.to_sampler, cov)


def initial_distribution(problem: Problem, given: Normal | None, names: tuple[str, ...]) -> Initial:
    if given is not None:
        mean = problem.scaling.to_sampler @ full_mean(given, names)
        return Initial(mean, _for_sampler(problem, full_cov(given, names), names))
    rest = len(names) - 1
    sd = np.array([BASELINE_SD] + [EFFECT_SD] * rest)
    return Initial(np.array([math.log(problem.crude_rate)] + [0.0] * rest), np.diag(sd**2))


def step_scales(problem: Problem) -> np.ndarray:
    """The hyperprior's scale for one step of each coefficient."""
    drift = np.array([BASELINE_DRIFT] + [EFFECT_DRIFT] * (problem.data.num_coefficients - 1))
    return drift / math.sqrt(max(problem.num_intervals - 1, 1))


def random_walk(problem: Problem, initial: Initial, step_cov: np.ndarray) -> Prior:
    steps = np.tile(step_cov, (problem.data.num_intervals - 1, 1, 1))
    return jax.device_put(Prior._make((initial.mean, np.concatenate([initial.cov[None], steps]))))


def resolve_prior(
    problem: Problem,
    settings: ModelOptions,
    names: tuple[str, ...],
    varying: np.ndarray,
    tick: Progress,
) -> PriorAndFit:
    """The prior, and the Gaussian fit under it."""
    data, evolution = problem.data, settings.evolution
    initial = initial_distribution(problem, settings.initial, names)
    progress = pace_gaussian(problem, tick)
    mask = varying[problem.scaling.order]
    if isinstance(evolution, Learned):
        scales = step_scales(problem) * mask
        learned = inference.learn_prior(data, *initial, scales, progress=progress)
        return learned.prior, learned.gaussian
    if isinstance(evolution, Discount):
        only, factor = None if mask.all() else mask, evolution.factor
        prior = inference.discount_prior(data, *initial, factor, varying=only, progress=progress)
    else:
        step_cov = full_cov(evolution, names) * np.outer(varying, varying)
        prior = random_walk(problem, initial, _for_sampler(problem, step_cov, names))
    return prior, inference.gaussian_fit(data, prior, tolerance=_PROPOSAL_GAP, progress=progress)
