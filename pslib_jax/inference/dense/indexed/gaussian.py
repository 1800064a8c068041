"""The Gaussian fit of the joint unknowns with the groups integrated out, and the scales' mode.

This is the iteration of `dense/gaussian.py`, with two more things to move: a guess at each group's
posterior, and the groups' scales. Tiny groups tie their scales to the joint unknowns: a larger sd
of the levels lowers the intercept and strengthens every effect. So the scales take Newton's step
together with those. The second derivatives are differences, which need no pass over the rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

from pslib_jax.inference.dense import gaussian as dense
from pslib_jax.inference.dense.averaging import Belief
from pslib_jax.inference.dense.expansion import Expansion
from pslib_jax.inference.dense.gaussian import DenseGaussian, Model, Position, Start
from pslib_jax.inference.dense.indexed.conditional import (
    Guess,
    conditional,
    informed_shares,
    slopes_in_scales,
)
from pslib_jax.inference.dense.indexed.expansion import (
    Expanded,
    change_in_slopes,
    expand,
    with_groups,
)
from pslib_jax.inference.dense.indexed.scales import (
    ScaleEvidence,
    concave,
    coordinate,
    coordinate_slope,
    newton_step,
    typical_shares,
)
from pslib_jax.inference.dense.indexed.sums import GroupedData
from pslib_jax.model.blocks import FIRST_LOG_SCALE, log_scale_prior
from pslib_jax.model.indexed_prior import GroupBlocks, GroupedPrior
from pslib_jax.smc.arrays import Array, compiled_unless_numpy, namespace, stack_over
from pslib_jax.smc.ascent import Evaluation, ascend
from pslib_jax.smc.loops import Progress

PROBE = 0.05  # the step in a log scale, for a difference
_LEAST_CURVATURE = 0.02  # in a scale, as a share of what Gaussian groups would give
_LAG = 2.0  # the curvature in y that a slope of 1 has, if the variance behind it is held


class GroupPosition(NamedTuple):
    guess: Guess
    log_scales: Array  # (C,)


class ScaleResponse(NamedTuple):
    """What depends on the groups' scales, in the coordinates y of `scales.py`."""

    evidence: ScaleEvidence  # with the joint unknowns integrated out
    path_slopes: Array  # (C, intervals, P), the derivatives of the gradient in the path
    probed_means: Array  # (C, G, R), of u at the present scales, with one scale raised by `PROBE`


class GroupFit(NamedTuple):
    """What the fit has found of the groups."""

    log_scales: Array  # (C,)
    expanded: Expanded
    response: ScaleResponse | None  # unless the scales are known

    def as_start(self) -> GroupPosition:
        return GroupPosition(self.expanded.found.guess, self.log_scales)


class _Model(NamedTuple):
    joint: Model
    data: GroupedData
    blocks: GroupBlocks


def _scale_response(model: _Model, position: GroupPosition, at: Expanded) -> ScaleResponse:
    """With the joint unknowns held."""
    xp, owners, design = (
        namespace(at),
        model.blocks.owners,
        model.data.design(model.blocks.profiles),
    )
    shares = typical_shares(informed_shares(at.found), owners)
    slope = owners @ slopes_in_scales(design, at.found) / (2 * shares)
    guess = position.guess._replace(from_dependence=at.found.guess.from_dependence)

    def probe(scale: Array) -> tuple[Array, Array, Array, Array]:
        log_ratios = PROBE * (xp.arange(len(owners)) == scale).astype(shares.dtype)
        ratios, step = xp.exp(log_ratios @ owners), coordinate(shares, log_ratios).sum()
        moved = conditional(at.counted.counts, design, at.scales * ratios, guess)
        moved_slope = (
            owners @ slopes_in_scales(design, moved) / coordinate_slope(shares, log_ratios)
        )
        in_path, in_frailties = change_in_slopes(model.data, at, moved.factors)
        bend = (slope - moved_slope) / step
        return bend, in_path / step, in_frailties / step, moved.mean * ratios[None]

    curvature, by_entry, in_frailties, means = stack_over(probe, xp.arange(len(owners)))
    evidence = ScaleEvidence(shares, slope, curvature - in_frailties @ in_frailties.T)
    return ScaleResponse(evidence, xp.moveaxis(model.data.in_path(by_entry.T), 2, 0), means)


def _expanded(model: _Model, belief: Belief, groups: GroupPosition) -> tuple[Expanded, Expansion]:
    profiles, owners, _ = model.blocks
    scales = namespace(groups).exp(groups.log_scales @ owners)
    at = with_groups(model.data, model.joint.basis, belief, profiles, scales, groups.guess)
    return at, expand(model.data, model.joint.basis, profiles, at)


@dataclass(frozen=True)
class _Iteration:
    scale_steps: int

    def __call__(self, model: _Model, position: tuple[Position, GroupPosition]) -> Evaluation:
        xp, (joint, groups), owners = namespace(position), position, model.blocks.owners
        fit = dense.times_prior(model.joint, joint)
        at, expansion = _expanded(model, dense.belief_of(model.joint, joint, fit), groups)
        value, target, gap, output = dense.evaluation_of(
            model.joint, joint, fit, at.belief, expansion, self.scale_steps
        )
        value += log_scale_prior(groups.log_scales, model.joint.tail).sum()
        gap += at.found.gap

        log_scales, response = groups.log_scales, None
        if len(owners):
            response = _scale_response(model, groups, at)
            shares, slope, curvature = response.evidence
            # Integrate the joint unknowns out.
            with_joint = xp.tensordot(response.path_slopes, model.joint.basis, 2)
            whitened = with_joint * fit.scales[None]
            slope += whitened @ fit.cov @ (fit.scales * expansion.gradient - fit.mean)
            # Their uncertainty adds about -3 log(1 - y / 3), times this slope, to the log evidence.
            of_spread = owners @ at.added_variances.sum(axis=0) / (2 * shares)
            slope, curvature = slope + of_spread, curvature - xp.diag(of_spread) / 3
            if_gaussian = owners @ (informed_shares(at.found) ** 2).sum(axis=0) / (2 * shares**2)
            curvature -= whitened @ fit.cov @ whitened.T
            evidence = ScaleEvidence(
                shares, slope, concave(curvature, _LEAST_CURVATURE * if_gaussian)
            )
            # The joint unknowns' variance follows the scales a step late, so the step is shorter.
            damped = evidence._replace(curvature=evidence.curvature + _LAG * xp.diag(of_spread))
            step, scale_gap = newton_step(damped, log_scales, model.joint.tail)
            step /= 1 + gap / len(at.found.mean)  # the slopes hold only near the optimum
            target = target._replace(shift=target.shift + coordinate(shares, step) @ with_joint)
            log_scales, gap = log_scales + step, gap + scale_gap
            response = response._replace(evidence=evidence)
        targets = target, GroupPosition(at.found.guess, log_scales)
        return Evaluation(value, targets, gap, (output, GroupFit(groups.log_scales, at, response)))


@compiled_unless_numpy("scale_steps")
def indexed_gaussian(
    data: GroupedData,
    prior: GroupedPrior,
    *,
    start: tuple[Start, GroupPosition] | None = None,
    left_out: Array | None = None,
    scale_steps: int = 0,
    tolerance: float = dense.TOLERANCE,
    progress: Progress | None = None,
) -> tuple[DenseGaussian, GroupFit]:
    """The arguments are those of `dense_gaussian`."""
    xp, (profiles, owners, _) = namespace(data, prior), prior.groups
    model = _Model(dense.model_of(data.joint, prior.joint, left_out), data, prior.groups)
    if start is None:
        zeros = xp.zeros_like(data.events)
        means = xp.zeros((data.num_groups, profiles.shape[1]), zeros.dtype)
        log_scales = xp.full(len(owners), FIRST_LOG_SCALE, zeros.dtype)
        first = (
            dense.crude_position(model.joint),
            GroupPosition(Guess(means, zeros, zeros), log_scales),
        )
    else:
        guess, groups = start
        at, expansion = _expanded(model, dense.belief_at(model.joint, guess), groups)
        joint = dense.position_after(model.joint, guess, expansion, scale_steps)
        first = joint, groups._replace(guess=at.found.guess)
    result = ascend(
        _Iteration(scale_steps),
        model,
        first,
        tolerance=tolerance,
        max_iterations=dense.MAX_ITERATIONS,
        slack=dense.SLACK,
        stage="Gaussian fit",
        progress=progress,
    )
    output: dense.Found = result.evaluation.output[0]
    of_groups: GroupFit = result.evaluation.output[1]
    return DenseGaussian(result.position[0], *output, result.converged, result.iteration), of_groups
