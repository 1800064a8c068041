"""The Gaussian fit of all unknowns at once, together with the mode of their scales.

The Gaussian q that is closest to the posterior maximises the evidence lower bound

    E_q log L  -  KL(q || prior).

It is the prior times a Gaussian factor exp(shift' x - x' precision x / 2), the *stand-in* for the
likelihood, which satisfies (Opper and Archambeau 2009, Neural Computation 21)

    precision = -E_q Hessian of log L
    shift     =  E_q gradient of log L  +  precision E_q x.

Applying these equations again and again is Newton's method on the expected log-likelihood, at one
pass over the data a step. `smc/ascent.py` damps it. Each step also moves the scales, as in
`inference/scales.py`.

The algebra is done on u = x / scale, whose prior is N(0, I), so a scale near 0 does no harm.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pslib_jax.inference.dense.averaging import Belief, belief_about
from pslib_jax.inference.dense.expansion import Expansion, expand, in_unknowns
from pslib_jax.inference.dense.scale_posterior import spectrum_of
from pslib_jax.inference.scales import ScaleStep, scale_step
from pslib_jax.model.blocks import (
    FIRST_LOG_SCALE,
    BlockPrior,
    block_indices,
    log_scale_prior,
    scale_owners,
    whole_basis,
)
from pslib_jax.model.likelihood import with_constants_held
from pslib_jax.model.passes.expectations import Marginals, Moments, crude_stand_in
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, compiled_unless_numpy, fold, invert, namespace, select
from pslib_jax.smc.ascent import Evaluation, ascend
from pslib_jax.smc.loops import Progress

TOLERANCE = 2e-2  # adds about this much to the variance of the log-weights
MODE_TOLERANCE = 1e-4  # scales that are plugged in must be closer than those that only guide
MAX_ITERATIONS = 300
_STEPS_A_FACTORING = 8  # of the scales, see `_with_scales_settled`
# A step's gap per event is about the mean square of its change in the log hazards. Below this, the
# new stand-in is good enough to settle the scales under.
_NEARLY_QUADRATIC = 0.1
SLACK = 2.0  # with spans or a frailty the bound is approximate, so a step may lose this much


class Position(NamedTuple):
    """What the iteration moves: the stand-in, and the scales."""

    shift: Array  # (D,)
    precision: Array  # (D, D)
    log_scales: Array  # (C,)


class Whitened(NamedTuple):
    """q, as the Gaussian of u."""

    scales: Array  # (D,), each unknown's
    mean: Array
    cov: Array
    divergence: Array  # KL(q || prior)


class InPath(NamedTuple):
    """The expected log-likelihood's derivatives in the path: see `Expansion`."""

    slopes: Array  # (J, P)
    curvatures: Array  # (J, P, P)
    coupling: Array  # (J, P, D)


class Start(NamedTuple):
    """A guess at the posterior. It is stated for the path, so it suits any basis."""

    marginals: Marginals
    log_scales: Array  # (C,)
    score: tuple[Array, Array] | None  # the mean and variance of a frailty variance's score
    in_path: InPath | None = None  # at these marginals and for the same rows, which saves a pass


class DenseGaussian(NamedTuple):
    """The fit."""

    position: Position
    whitened: Whitened
    marginals: Marginals
    survived: Moments | None  # see `Expansion`
    between_groups: Array | None
    in_path: InPath | None
    converged: Array
    num_iterations: Array

    def as_start(self) -> Start:
        fit = self.whitened
        score = None if self.between_groups is None else (fit.mean[0], fit.cov[0, 0])
        return Start(self.marginals, self.position.log_scales, score, self.in_path)


class Model(NamedTuple):
    """What stays the same during the iteration."""

    data: SurvivalData
    prior_mean: Array  # (P,)
    basis: Array  # (J, P, D)
    owners: Array  # (C, D), see `scale_owners`
    blocks: tuple[Array, ...]  # see `block_indices`
    tail: Array  # the degrees of freedom of the scales' half-t prior
    left_out: Array | None  # see `dense_gaussian`


class Found(NamedTuple):
    """The fields of a `DenseGaussian` that an evaluation finds."""

    whitened: Whitened
    marginals: Marginals
    survived: Moments | None
    between_groups: Array | None
    in_path: InPath | None


Expand = Callable[[SurvivalData, Array, Belief], Expansion]


def model_of(data: SurvivalData, prior: BlockPrior, left_out: Array | None = None) -> Model:
    leading = data.num_leading
    basis = with_constants_held(data.survived, whole_basis(prior, leading))
    blocks = tuple(map(namespace(prior).asarray, block_indices(prior, leading)))
    owners = scale_owners(prior, leading)
    return Model(data, prior.mean, basis, owners, blocks, prior.tail, left_out)


def times_prior(model: Model, position: Position) -> Whitened:
    """q: the stand-in times the prior."""
    xp = namespace(position)
    scales = xp.exp(position.log_scales @ model.owners)
    identity = xp.eye(len(scales), dtype=scales.dtype)
    cov, log_det = invert(identity + position.precision * xp.outer(scales, scales))
    mean = cov @ (scales * position.shift)
    return Whitened(scales, mean, cov, (mean @ mean + xp.trace(cov) - len(mean) + log_det) / 2)


def belief_of(model: Model, position: Position, fit: Whitened) -> Belief:
    """The Gaussian of x under which the likelihood is averaged.

    A frailty's variance and the path can lie along a long, curved ridge. The likelihood is averaged
    only across it: each of the two gets its variance given the other.
    """
    xp = namespace(fit)
    mean, cov = fit.scales * fit.mean, fit.cov * xp.outer(fit.scales, fit.scales)
    if model.data.num_leading:
        first = (xp.arange(len(cov)) == 0).astype(cov.dtype)
        path_given_score = cov - xp.outer(cov[0], cov[0]) / cov[0, 0]
        score_given_path = 1 / (1 + xp.maximum(position.precision[0, 0], 0))
        cov = path_given_score + score_given_path * xp.outer(first, first)
    belief = belief_about(model.prior_mean, model.basis, mean, cov)
    if model.left_out is None:
        return belief
    path_mean, path_cov = belief.marginals
    return belief._replace(marginals=Marginals(path_mean, path_cov + model.left_out))


def _stand_in(expansion: Expansion, belief: Belief, log_scales: Array) -> Position:
    shift = expansion.gradient + expansion.precision @ belief.mean
    return Position(shift, expansion.precision, log_scales)


def _in_path(expansion: Expansion) -> InPath | None:
    slopes, curvatures, coupling = expansion.slopes, expansion.curvatures, expansion.coupling
    if slopes is None or curvatures is None or coupling is None:
        return None
    return InPath(slopes, curvatures, coupling)


def _gap(position: Position, target: Position, fit: Whitened) -> Array:
    """The squared change in q between two stand-ins: of its mean in sds, and of its variances."""
    xp = namespace(fit)
    in_precision = (target.precision - position.precision) * xp.outer(fit.scales, fit.scales)
    in_gradient = fit.scales * (target.shift - position.shift) - in_precision @ fit.mean
    in_variances = (in_precision * fit.cov).sum(axis=1)
    return in_gradient @ fit.cov @ in_gradient + in_variances @ in_variances / 2


def _scale_step(model: Model, log_scales: Array, fit: Whitened, gap: Array | float) -> ScaleStep:
    signal, informed = fit.mean**2, 1 - namespace(fit).diagonal(fit.cov)
    return scale_step(log_scales, model.tail, model.owners @ signal, model.owners @ informed, gap)


def _with_scales_settled(model: Model, position: Position, times: int) -> Position:
    """Further steps in the scales under one stand-in, which need no pass over the data.

    While the other scales are held, a block's posterior follows from its spectrum. So each
    factoring serves several steps, which every scale takes as if it alone moved.
    """
    xp = namespace(position)
    if not model.blocks:
        return position

    def settle(log_scales: Array, _: int) -> Array:
        fit = times_prior(model, position._replace(log_scales=log_scales))
        spectra = [spectrum_of(fit.mean, fit.cov, places) for places in model.blocks]
        ends = list(itertools.accumulate(map(len, model.blocks)))[:-1]

        def step(log_ratios: Array, _: int) -> Array:
            by_basis = zip(spectra, xp.split(log_ratios, ends), strict=True)
            moved = [spectrum.at_ratios(own) for spectrum, own in by_basis]
            signal = xp.concatenate([(it.mean**2).sum(axis=1) for it in moved])
            informed = xp.concatenate([(1 - it.variance).sum(axis=1) for it in moved])
            change = scale_step(log_scales + log_ratios, model.tail, signal, informed, 0.0).change
            return log_ratios + xp.nan_to_num(change)

        return log_scales + fold(step, xp.zeros_like(log_scales), _STEPS_A_FACTORING)

    return position._replace(log_scales=fold(settle, position.log_scales, times))


def _num_events(data: SurvivalData) -> Array:
    in_spans = 0 if data.spans is None else data.spans.sets.event_counts.sum()
    return data.survived.event_counts.sum() + in_spans


def evaluation_of(
    model: Model,
    position: Position,
    fit: Whitened,
    belief: Belief,
    expansion: Expansion,
    scale_steps: int,
) -> Evaluation:
    """The bound at a position, and a whole step from there, given the expansion under its q."""
    target = _stand_in(expansion, belief, position.log_scales)
    gap = _gap(position, target, fit)
    step = _scale_step(model, position.log_scales, fit, gap)
    target = target._replace(log_scales=position.log_scales + step.change)
    if scale_steps:
        settled = _with_scales_settled(model, target, scale_steps)
        target = select(gap < _NEARLY_QUADRATIC * _num_events(model.data), settled, target)
    log_prior = log_scale_prior(position.log_scales, model.tail).sum()
    found = Found(
        fit, belief.marginals, expansion.survived, expansion.between_groups, _in_path(expansion)
    )
    return Evaluation(expansion.value - fit.divergence + log_prior, target, gap + step.gap, found)


@dataclass(frozen=True)
class _Iteration:
    """Evaluates a position. Equal settings share their compiled code."""

    expand: Expand
    scale_steps: int

    def __call__(self, model: Model, position: Position) -> Evaluation:
        fit = times_prior(model, position)
        belief = belief_of(model, position, fit)
        expansion = self.expand(model.data, model.basis, belief)
        return evaluation_of(model, position, fit, belief, expansion, self.scale_steps)


def _score_of(model: Model, start: Start) -> tuple[Array, Array | float, Array | float]:
    """An indicator (D,) of the score of a frailty's variance, and its mean and variance."""
    xp, size = namespace(model.basis), model.basis.shape[2]
    is_score = (xp.arange(size) < model.data.num_leading).astype(model.basis.dtype)
    return is_score, *(start.score or (0.0, 1.0))


def belief_at(model: Model, start: Start) -> Belief:
    is_score, mean, variance = _score_of(model, start)
    return Belief(mean * is_score, namespace(is_score).diag(variance * is_score), start.marginals)


@compiled_unless_numpy("scale_steps")
def _first_position(model: Model, start: Start, scale_steps: int) -> Position:
    if start.in_path is not None and start.score is None:  # only a frailty's ties are strong
        slopes, curvatures, _ = start.in_path
        deviation = start.marginals.mean - model.prior_mean[None]
        shifts = slopes + (curvatures @ deviation[..., None])[..., 0]
        position = Position(*in_unknowns(model.basis, shifts, curvatures), start.log_scales)
        return _with_scales_settled(model, position, scale_steps)
    expansion = expand(model.data, model.basis, belief_at(model, start))
    return position_after(model, start, expansion, scale_steps)


def position_after(model: Model, start: Start, expansion: Expansion, scale_steps: int) -> Position:
    """A whole step from a guess. A frailty's variance stays where the guess has it."""
    xp, size = namespace(model.basis), model.basis.shape[2]
    deviation = start.marginals.mean - model.prior_mean[None]
    is_score, score_mean, score_variance = _score_of(model, start)
    assert expansion.coupling is not None
    shift = expansion.gradient + deviation.ravel() @ expansion.coupling.reshape(-1, size)
    is_path = 1 - is_score
    position = Position(
        shift * is_path + score_mean / score_variance * is_score,
        expansion.precision * xp.outer(is_path, is_path)
        + xp.diag((1 / score_variance - 1) * is_score),
        start.log_scales,
    )
    return _with_scales_settled(model, position, scale_steps)


@compiled_unless_numpy()
def crude_position(model: Model) -> Position:
    xp, spans = namespace(model.basis), model.data.spans
    # An event in a span is taken to come halfway through it.
    halves = (
        ()
        if spans is None
        else [(spans.sets, spans.weights * spans.law.lengths(spans.weights) / 2)]
    )
    shifts, curvatures = crude_stand_in(model.data.survived, *halves)
    stand_in = in_unknowns(model.basis, shifts - curvatures @ model.prior_mean, curvatures)
    return Position(*stand_in, xp.full(len(model.owners), FIRST_LOG_SCALE, model.basis.dtype))


@compiled_unless_numpy("scale_steps", "expand")
def dense_gaussian(
    data: SurvivalData,
    prior: BlockPrior,
    *,
    start: Start | None = None,
    left_out: Array | None = None,
    scale_steps: int = 0,
    tolerance: float = TOLERANCE,
    expand: Expand = expand,
    progress: Progress | None = None,
) -> DenseGaussian:
    """Iterate until a whole step's squared length, in posterior sds, is below `tolerance`.

    Args:
        start: where the first step is taken from, such as a fit to a sample of the rows.
        left_out: (J, P, P) what parts of the model that are not in `prior` add to each interval's
            covariance. See `fine.py`.
        scale_steps: how often to settle the scales after each pass. It pays where a pass is dear.
        expand: gives the expected gradient and Hessian.
    """
    model = model_of(data, prior, left_out)
    result = ascend(
        _Iteration(expand, scale_steps),
        model,
        crude_position(model) if start is None else _first_position(model, start, scale_steps),
        tolerance=tolerance,
        max_iterations=MAX_ITERATIONS,
        slack=SLACK,
        stage="Gaussian fit",
        progress=progress,
    )
    found: Found = result.evaluation.output
    return DenseGaussian(result.position, *found, result.converged, result.iteration)
