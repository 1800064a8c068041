"""The Gaussian fit in stages, each of which starts where the last one ended.

A study with many rows begins with a sample of them. A model with many unknowns begins with the
slowest components of its walks, and takes in as many more as the data inform: see `tiers.py`.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from pslib_jax.analysis.sampling.gaussian.tiers import FOR_PROPOSAL, Tiers
from pslib_jax.analysis.sampling.placement import Placement
from pslib_jax.analysis.sampling.prior_blocks import ModelPrior
from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.analysis.sampling.progress import blas_threads
from pslib_jax.analysis.sampling.settings import check_algebra_size
from pslib_jax.inference.dense.fine import FineBlocks, FineGaussian, fine_gaussian
from pslib_jax.inference.dense.gaussian import (
    MAX_ITERATIONS,
    TOLERANCE,
    DenseGaussian,
    Start,
    dense_gaussian,
)
from pslib_jax.inference.dense.indexed.gaussian import GroupFit, indexed_gaussian
from pslib_jax.inference.dense.indexed.sums import GroupedData, grouped
from pslib_jax.inference.dense.proposal import LOG_RATIOS, log_evidence_of_scales
from pslib_jax.model import BlockPrior, SurvivalData
from pslib_jax.model.blocks import block_indices, log_scale_prior
from pslib_jax.model.indexed_prior import GroupBlocks, GroupedPrior
from pslib_jax.smc.arrays import Array, compiled_unless_numpy, namespace, to_host
from pslib_jax.smc.loops import Progress

_MANY_ROWS = 2**15
_PILOT_SHARE, _PILOT_ROWS = 12, (2**13, 2**15)  # one row in so many, within these bounds
_TOLERANCE_IF_MANY_ROWS = 0.1  # a further pass would cost more than the draws that it saves
# The tolerances of a stage that another is expected to follow. From a crude start the scales have
# further to go.
_ROUGH, _ROUGH_FROM_CRUDE = 20.0, 1.0
_PLAUSIBLE = 1.0  # a scale whose log density is within this of its peak


class FittedGroups(NamedTuple):
    """The part of a fit that belongs to many groups: see `inference/dense/indexed/`."""

    data: GroupedData
    blocks: GroupBlocks
    fit: GroupFit


class Fitted(NamedTuple):
    """The result of a stage. Its arrays are on the host or on the devices, as `Placement` says."""

    data: SurvivalData  # with the joint columns only
    tiers: Tiers
    prior: BlockPrior  # of the joint unknowns
    gaussian: DenseGaussian
    fine: tuple[FineGaussian, ...]
    groups: FittedGroups | None

    def modes(self) -> dict[str, float]:
        """The scales' modes, in units of log hazard."""
        scales = np.exp(to_host(self.gaussian.position.log_scales))
        if self.groups is not None:
            scales = np.append(scales, np.exp(to_host(self.groups.fit.log_scales)))
        return {name: float(it) for name, it in self.tiers.joint.named_scales(scales).items()}


@compiled_unless_numpy()
def _left_out(fine: tuple[FineBlocks, ...], log_scales: Array) -> Array:
    first, *others = (blocks.at_scales(log_scales).prior_cov() for blocks in fine)
    return sum(others, first)


@compiled_unless_numpy()
def _information(
    data: SurvivalData, prior: BlockPrior, gaussian: DenseGaussian, fine: tuple[FineGaussian, ...]
) -> list[Array]:
    """What `Tiers.grown` takes, at the largest scales that are plausible.

    The fine unknowns count as evidence here, so a fast swing that the fit has not seen is found.
    """
    xp, log_modes = namespace(gaussian), gaussian.position.log_scales
    log_ratios = xp.zeros_like(log_modes)
    if blocks := block_indices(prior, data.num_leading):
        density = log_evidence_of_scales(gaussian, blocks, fine)
        density += log_scale_prior(log_modes[:, None] + LOG_RATIOS, prior.tail)
        is_plausible = density >= density.max(axis=1, keepdims=True) - _PLAUSIBLE
        log_ratios = xp.where(is_plausible, LOG_RATIOS, 0).max(axis=1)
    return [
        (1 / part.variance - 1) * xp.exp(2 * part.blocks.owners @ log_ratios)[:, None]
        for part in fine
    ]


def has_many_rows(problem: PosedProblem) -> bool:
    """Whether a pass over the rows is dear beside a step's algebra."""
    return len(problem.rows) > _MANY_ROWS


def placed_data(
    problem: PosedProblem, place: Placement, count: int | None = None, few_passes: bool = False
) -> SurvivalData:
    """The study's rows, or a random `count` of them."""
    count = count or len(problem.rows)
    data = problem.dense_data(place.tile_size(count, problem.joint_width), slice(count))
    return place.data(data, few_passes)


class _Plan(NamedTuple):
    """What a stage fits, and where it starts."""

    tiers: Tiers
    start: Start | None
    groups: FittedGroups | None  # as the last stage left them


class _Stages(NamedTuple):
    """What all the stages of one fit share."""

    problem: PosedProblem
    tail: float
    place: Placement
    progress: Progress | None
    of_groups: GroupBlocks | None
    scale_steps: int

    def run(self, data: SurvivalData, plan: _Plan, tolerance: float) -> Fitted:
        """One stage. If its start overflows, as at an outlier that a pilot never met, it begins
        again from the crude rates."""
        problem, (tiers, start, last) = self.problem, plan
        size = tiers.joint.num_unknowns(problem)
        check_algebra_size(problem, size)
        blocks, fine = self.place.copied((tiers.joint.as_blocks(problem, self.tail), tiers.fine))
        options: dict[str, Any] = {
            "left_out": _left_out(fine, start.log_scales) if start and fine else None,
            "scale_steps": self.scale_steps,
            "tolerance": tolerance,
            "progress": self.progress,
        }
        with blas_threads(size):
            if self.of_groups is None:
                gaussian, groups = dense_gaussian(data, blocks, start=start, **options), None
            else:
                prior = GroupedPrior(blocks, self.of_groups)
                by_group = grouped(data, prior)
                both = (start, last.fit.as_start()) if start and last else None
                gaussian, fit = indexed_gaussian(by_group, prior, start=both, **options)
                groups = FittedGroups(by_group, self.of_groups, fit)
        if start is not None and _is_stuck(gaussian):
            return self.run(data, _Plan(tiers, None, None), tolerance)
        with blas_threads(size):
            fine_gaussians = tuple(fine_gaussian(part, gaussian) for part in fine)
        joint = data if groups is None else groups.data.joint
        return Fitted(joint, tiers, blocks, gaussian, fine_gaussians, groups)


def _is_stuck(gaussian: DenseGaussian) -> bool:
    """Whether the fit ended because no step would do. A start can be so, and yet be finite."""
    return bool(to_host(~gaussian.converged & (gaussian.num_iterations < MAX_ITERATIONS)))


def _after(last: Fitted) -> _Plan:
    """The plan of a further stage. A failed stage gives it no start."""
    tiers = last.tiers
    if last.fine:
        information = _information(last.data, last.prior, last.gaussian, last.fine)
        tiers = tiers.grown([to_host(values) for values in information])
    if not to_host(last.gaussian.converged):
        return _Plan(tiers, None, None)
    start, places = last.gaussian.as_start(), last.tiers.places_of(tiers.joint.scale_names)
    # Any scales of groups come last, and are not among these.
    places = places[: len(start.log_scales)]
    return _Plan(tiers, start._replace(log_scales=start.log_scales[places]), last.groups)


def fit_gaussian(
    problem: PosedProblem,
    prior: ModelPrior,
    tail: float,
    place: Placement,
    progress: Progress | None,
    *,
    tolerance: float | None = None,
    whole: Collection[str] = (),
    most_information: float = FOR_PROPOSAL,
    guess: Start | None = None,
) -> Fitted:
    """Fit all the rows, and all the components that they inform.

    Args:
        tail: the degrees of freedom of the scales' prior.
        tolerance: by default, one that suits a proposal.
        whole: the scales whose blocks must be fitted jointly with all their components.
        most_information: see `Tiers`.
        guess: a start that makes a pilot needless. Its scales must all be equal, since the tiers
            put them in an order of their own.
    """
    tolerance = tolerance or (_TOLERANCE_IF_MANY_ROWS if has_many_rows(problem) else TOLERANCE)
    plan = _Plan(Tiers.first(problem, prior, whole, most_information), place.copied(guess), None)
    of_groups = place.copied(prior.group_blocks())
    is_dear = has_many_rows(problem) or bool(plan.tiers.fine) or of_groups is not None
    stages = _Stages(problem, tail, place, progress, of_groups, scale_steps=int(is_dear))
    data = placed_data(problem, place, few_passes=guess is not None)

    # A sample of the rows would leave little of a small group.
    if guess is None and has_many_rows(problem) and of_groups is None:
        count = int(np.clip(len(problem.rows) / _PILOT_SHARE, *_PILOT_ROWS))
        plan = _after(stages.run(placed_data(problem, place, count), plan, _ROUGH_FROM_CRUDE))
        if plan.start is not None:  # the pilot's sums are of other rows
            plan = plan._replace(start=plan.start._replace(in_path=None))
    if guess is None and plan.tiers.fine:
        plan = _after(stages.run(data, plan, _ROUGH if plan.start else _ROUGH_FROM_CRUDE))
    while True:
        fitted = stages.run(data, plan, tolerance)
        plan = _after(fitted)
        if plan.tiers is fitted.tiers:
            return fitted
