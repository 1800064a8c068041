"""From a user's choice of prior to the random walk that the sampler sees."""

import math
from typing import NamedTuple

import jax
import numpy as np

from pslib_jax import inference
from pslib_jax._errors import DataError
from pslib_jax.analysis.sampling.compilation import prepare
from pslib_jax.analysis.sampling.priors import Discount, Normal, RandomWalk, full_cov, full_mean
from pslib_jax.analysis.sampling.problem import Problem
from pslib_jax.analysis.sampling.progress import pace_gaussian
from pslib_jax.analysis.sampling.scaling import congruent
from pslib_jax.model import Prior
from pslib_jax.smc.arrays import to_host
from pslib_jax.smc.loops import Progress

# Default priors, in log hazard per sd of a covariate, or between the values of a binary one.
# The intercept's are for the average subject, around the crude event rate.
EFFECT_SD, BASELINE_SD = 2.5, 5.0
BASELINE_DRIFT = 2.0  # the scale of the prior for the drift over all intervals
PLUGGED_IN_DRIFT, _TOTAL_DRIFT, _MOST_DRIFT = 0.5, 1.5, 1.0

_MAX_SWING = 1e6
_PROPOSAL_GAP = 3e-3  # adds about this much to the variance of the log-weights

PriorAndFit = tuple[Prior, inference.GaussianFit]


class Initial(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray


def _for_sampler(problem: Problem, cov: np.ndarray) -> np.ndarray:
    """A user's covariance in the sampler's coordinates, unless rounding would change it."""
    scaling, sd = problem.scaling, np.sqrt(np.diag(cov))
    swing = np.abs(scaling.centre) * sd[scaling.order]
    if sd[0] > 0 and swing.max() > _MAX_SWING * sd[0]:
        name = problem.study.schema.names[scaling.order[swing.argmax()]]
        raise DataError(
            f"The prior for {name!r} does not suit its units: at its mean, it gives the log hazard "
            f"an sd of {swing.max():.2g}, beside which the intercept's is lost in rounding. Centre "
            "and scale that column, give it a smaller variance, or use the default priors."
        )
    return congruent(scaling.to_sampler, cov)


def initial_distribution(problem: Problem, given: Normal | None) -> Initial:
    names = problem.study.schema.names
    if given is not None:
        mean = problem.scaling.to_sampler @ full_mean(given, names)
        return Initial(mean, _for_sampler(problem, full_cov(given, names)))
    rest = len(names) - 1
    sd = np.array([BASELINE_SD] + [EFFECT_SD] * rest)
    return Initial(np.array([math.log(problem.crude_rate)] + [0.0] * rest), np.diag(sd**2))


def drift_scales(problem: Problem, integrate: bool) -> np.ndarray:
    """The scale of the prior for each coefficient's drift.

    When the drifts are integrated over, the covariates share a budget: few may each change much,
    and many weak ones do not drown the prediction in noise.
    """
    count = max(problem.varying[1:].sum(), 1)
    effect = min(_TOTAL_DRIFT / math.sqrt(count), _MOST_DRIFT) if integrate else PLUGGED_IN_DRIFT
    return np.array([BASELINE_DRIFT] + [effect] * (len(problem.varying) - 1))


def given_prior(
    problem: Problem, evolution: Discount | RandomWalk, initial: Initial, tick: Progress
) -> Prior:
    """The random walk of an evolution that has no unknown variance, on the host."""
    varying, count = problem.varying, problem.num_intervals
    if isinstance(evolution, Discount):
        only = None if varying.all() else varying[problem.scaling.order]
        prepare(problem.data, "discount")
        prior = inference.discount_prior(
            problem.data,
            *initial,
            evolution.factor,
            varying=only,
            progress=pace_gaussian(problem, tick),
        )
        return Prior._make((initial.mean, to_host(prior.cov)[:count]))
    step_cov = full_cov(evolution, problem.study.schema.names) * np.outer(varying, varying)
    steps = np.tile(_for_sampler(problem, step_cov), (count - 1, 1, 1))
    return Prior._make((initial.mean, np.concatenate([initial.cov[None], steps])))


def chain_fit(
    problem: Problem, prior: Prior, gaussian: inference.GaussianFit | None, tick: Progress
) -> PriorAndFit:
    """A prior whose last step repeats over the chain's padding, and the Gaussian fit under it."""
    padding = (0, problem.data.num_intervals - len(prior.cov)), (0, 0), (0, 0)
    prior = jax.device_put(Prior._make((prior.mean, np.pad(prior.cov, padding, "edge"))))
    if gaussian is None:
        progress = pace_gaussian(problem, tick)
        gaussian = inference.gaussian_fit(
            problem.data, prior, tolerance=_PROPOSAL_GAP, progress=progress
        )
    return prior, gaussian


def learned_on_chain(
    problem: Problem, initial: Initial, tick: Progress
) -> tuple[Prior, inference.GaussianFit, dict[str, float]]:
    """The prior at the drifts' mode, the Gaussian fit under it, and those drifts by name."""
    order, steps = problem.scaling.order, math.sqrt(max(problem.num_intervals - 1, 1))
    scales = drift_scales(problem, integrate=False) * problem.varying[order] / steps
    prepare(problem.data, "learned")
    learned = inference.learn_prior(
        problem.data, *initial, scales, progress=pace_gaussian(problem, tick)
    )
    drifts = zip(order, to_host(learned.step_sd) * steps, strict=True)
    names = problem.study.schema.names
    prior = Prior._make((initial.mean, to_host(learned.prior.cov)[: max(problem.num_intervals, 2)]))
    return prior, learned.gaussian, {f"{names[at]} drift": it for at, it in drifts if it}
