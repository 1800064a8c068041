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
from pslib_jax.inference.dense.gaussian import TOLERANCE, DenseGaussian, Start, dense_gaussian
from pslib_jax.inference.dense.indexed.gaussian import GroupFit, indexed_gaussian
from pslib_jax.inference.dense.indexed.sums import GroupedData, grouped
from pslib_jax.inference.dense.proposal import LOG_RATIOS, log_evidence_of_scales
from pslib_jax.model import BlockPrior, SurvivalData
from pslib_jax.model.blocks import block_indices, log_scale_prior
from pslib_jax.model.indexed_prior import GroupBlocks, IndexedPrior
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
    """Where a term is held by group."""

    data: GroupedData
    blocks: GroupBlocks
    fit: GroupFit


class Fitted(NamedTuple):
    """The Gaussian fit, in its place."""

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
        guess: a start that makes a pilot needless. All its scales must be equal.
    """

    def stage(
        data: SurvivalData,
        tiers: Tiers,
        start: Start | None,
        tolerance: float,
        last: FittedGroups | None = None,
    ) -> Fitted:
        size = tiers.joint.num_unknowns(problem)
        check_algebra_size(problem.num_intervals, problem.joint_width, size)
        blocks, fine = place.copied((tiers.joint.as_blocks(problem, tail), tiers.fine))
        options: dict[str, Any] = {
            "left_out": _left_out(fine, start.log_scales) if start and fine else None,
            "scale_steps": scale_steps,
            "tolerance": tolerance,
            "progress": progress,
        }
        with blas_threads(size):
            if of_groups is None:
                gaussian, groups = dense_gaussian(data, blocks, start=start, **options), None
            else:
                by_group, whole_prior = grouped(data), IndexedPrior(blocks, of_groups)
                both = (start, last.fit.as_start()) if start and last else None
                gaussian, fit = indexed_gaussian(by_group, whole_prior, start=both, **options)
                data, groups = by_group.joint, FittedGroups(by_group, of_groups, fit)
            fine_gaussians = tuple(fine_gaussian(part, gaussian) for part in fine)
        return Fitted(data, tiers, blocks, gaussian, fine_gaussians, groups)

    tolerance = tolerance or (_TOLERANCE_IF_MANY_ROWS if has_many_rows(problem) else TOLERANCE)
    tiers, start = Tiers.first(problem, prior, whole, most_information), place.copied(guess)
    data = placed_data(problem, place, few_passes=guess is not None)
    of_groups, groups = place.copied(prior.group_blocks()), None
    scale_steps = int(has_many_rows(problem) or bool(tiers.fine) or of_groups is not None)
    # A sample of the rows would leave little of a small group.
    if guess is None and has_many_rows(problem) and of_groups is None:
        pilot = placed_data(
            problem, place, int(np.clip(len(problem.rows) / _PILOT_SHARE, *_PILOT_ROWS))
        )
        tiers, start = _next(stage(pilot, tiers, None, _ROUGH_FROM_CRUDE))
        start = start and start._replace(in_path=None)  # those sums are of other rows
    if guess is None and tiers.fine:
        fitted = stage(data, tiers, start, _ROUGH if start else _ROUGH_FROM_CRUDE)
        (tiers, start), groups = _next(fitted), fitted.groups
    while True:
        fitted = stage(data, tiers, start, tolerance, groups)
        (tiers, start), groups = _next(fitted), fitted.groups
        if tiers is fitted.tiers:
            return fitted


def _next(last: Fitted) -> tuple[Tiers, Start | None]:
    """The tiers and the start of a further stage. A failed stage gives no start."""
    tiers = last.tiers
    if last.fine:
        information = _information(last.data, last.prior, last.gaussian, last.fine)
        tiers = tiers.grown([to_host(values) for values in information])
    if not to_host(last.gaussian.converged):
        return tiers, None
    start, places = last.gaussian.as_start(), last.tiers.places_of(tiers.joint.scale_names)
    # Any scales of groups come last, and are not among these.
    return tiers, start._replace(log_scales=start.log_scales[places[: len(start.log_scales)]])
