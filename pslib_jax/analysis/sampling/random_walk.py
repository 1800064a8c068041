"""From a user's choice of prior to the random walk that the sampler sees."""

import math
from typing import NamedTuple

import jax
import numpy as np

from pslib_jax import inference
from pslib_jax._errors import DataError
from pslib_jax.analysis.sampling.compilation import prepare
from pslib_jax.analysis.sampling.priors import Discount, Normal, RandomWalk, full_cov, full_mean
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.sampling.progress import pace_gaussian
from pslib_jax.analysis.sampling.scaling import congruent
from pslib_jax.analysis.terms.effects import BASELINE_SD, EFFECT_SD, drift_name, drift_scales
from pslib_jax.analysis.terms.term import Blocks
from pslib_jax.data.study.sparse_steps import baseline_steps
from pslib_jax.model import Prior, walk
from pslib_jax.smc.arrays import to_host
from pslib_jax.smc.loops import Progress

_MAX_SWING = 1e6
_PROPOSAL_GAP = 3e-3  # adds about this much to the variance of the log-weights

PriorAndFit = tuple[Prior, inference.GaussianFit]


class Initial(NamedTuple):
    """The distribution of the first interval's effects."""

    mean: np.ndarray
    cov: np.ndarray

    def as_prior(self) -> Prior:
        """A walk with no steps yet."""
        return Prior._make((self.mean, self.cov[None]))


class ChainMode(NamedTuple):
    """The drifts' mode, as the chain finds it."""

    prior: Prior
    gaussian: inference.GaussianFit  # under that prior
    drifts: dict[str, float]


def _for_sampler(problem: PosedProblem, cov: np.ndarray) -> np.ndarray:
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


def initial_distribution(problem: PosedProblem, given: Normal | None) -> Initial:
    names = problem.study.schema.names
    if given is not None:
        mean = problem.scaling.to_sampler @ full_mean(given, names)
        return Initial(mean, _for_sampler(problem, full_cov(given, names)))
    rest = len(names) - 1
    sd = np.array([BASELINE_SD] + [EFFECT_SD] * rest)
    return Initial(np.array([math.log(problem.crude_rate)] + [0.0] * rest), np.diag(sd**2))


def with_sparse_steps(learned: tuple[Blocks, ...], problem: PosedProblem) -> tuple[Blocks, ...]:
    """The blocks, with `baseline_steps` in the baseline's walk, whose drift keeps its meaning."""
    columns = problem.columns
    exit = (columns.get("lower", columns["time"]) + columns["time"]) / 2  # the middle of a span
    steps = baseline_steps(
        problem.edges, columns["entry"], exit, columns["event"], columns["weights"]
    )
    if not problem.varying[0] or (steps == 1).all():
        return learned
    walks, *others = learned  # the effects come first, and the baseline first among them

    def part(which: slice) -> Blocks:
        return walks._replace(
            names=walks.names[which], units=walks.units[which], directions=walks.directions[which]
        )

    profiles = np.asarray(walk(np.append(0.0, np.cumsum(steps**2))))
    split = part(slice(1))._replace(profiles=profiles), part(slice(1, None))
    return (*(blocks for blocks in split if blocks.names), *others)


def given_prior(
    problem: PosedProblem, evolution: Discount | RandomWalk, initial: Initial, tick: Progress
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
    problem: PosedProblem, prior: Prior, gaussian: inference.GaussianFit | None, tick: Progress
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


def learned_on_chain(problem: PosedProblem, initial: Initial, tick: Progress) -> ChainMode:
    order, steps = problem.scaling.order, math.sqrt(max(problem.num_intervals - 1, 1))
    scales = drift_scales(problem.varying, integrate=False) * problem.varying[order] / steps
    prepare(problem.data, "learned")
    learned = inference.learn_prior(
        problem.data, *initial, scales, progress=pace_gaussian(problem, tick)
    )
    drifts = zip(order, to_host(learned.step_sd) * steps, strict=True)
    names = problem.study.schema.names
    prior = Prior._make((initial.mean, to_host(learned.prior.cov)[: max(problem.num_intervals, 2)]))
    by_name = {drift_name(names[at]): float(drift) for at, drift in drifts if drift}
    return ChainMode(prior, learned.gaussian, by_name)
