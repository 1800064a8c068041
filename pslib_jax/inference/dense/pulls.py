"""What takes the noise off the quantiles of any linear function of a coefficient's path.

`gaussian.py` defines the *stand-in*, a Gaussian factor in place of the likelihood, and the *scales*
of the prior's blocks. `proposal.py` defines the *innovations*, and the Cholesky factor L.

The *surrogate* is the posterior with the likelihood replaced by the stand-in and a cubic term. It
is close to the true posterior, and the gradient of its log density costs no pass over the data. So
each draw gets a second weight, under the surrogate, and a *pull*: a Newton step towards the
surrogate's mean, given the draw's own scales.

The step is taken in coordinates y that are nearly independent: each unknown of a block with a drawn
scale, and the innovations of the rest. With S the inverse of the diagonal of y's precision, given
the draw's scales,

    pull = S x gradient of the log density in y.

Let G be the path's change per unit of y. Then G pull would be the step if y were independent. The
*field* F = G V / S, with y's covariance V and with S at the modal scales, allows for the ties
that there are, so the step is F pull.

Take any quantity f = a' path, with b = G' a and c = F' a. Integration by parts gives Stein's
identity: under the surrogate, for any bounded function h,

    E[ (b' S c) h'(f)  +  (c' pull) h(f) ] = 0.

That holds exactly, however poor the surrogate or the step. `analysis/reporting/controls.py` makes
a control variate of it.
"""

import math
from typing import NamedTuple

import numpy as np

from pslib_jax.inference.dense.draws import Draws
from pslib_jax.inference.dense.proposal import Proposal
from pslib_jax.inference.dense.widening import inflation_at
from pslib_jax.smc.arrays import (
    Array,
    add_at,
    compiled_unless_numpy,
    fold,
    namespace,
    pair_indices,
    pair_products,
    scan,
    set_at,
)
from pslib_jax.smc.resampling import multinomial
from pslib_jax.smc.weights import normalize

_DAMPING = 0.5  # of an interval's cubic term
_POOLED = 1.5  # the number of weights that are pooled, over the root of the number of draws
_LARGEST_RAISE = 2.0  # the factor by which pooling may raise a weight


class PulledDraws(NamedTuple):
    """K draws of m coefficients' paths, each of which is `centre + units x deviation`."""

    centre: Array  # (m, J)
    units: Array  # (m,), which keep all that follows within the range of a float32
    deviations: Array  # (m, J, K)
    weights: Array  # (K,), which sum to 1
    surrogate_weights: Array  # (K,), likewise
    directions: Array  # (m, J, D), G
    fields: Array  # (m, J, D), F
    pulls: Array  # (D, K)
    variances: Array  # (D, K), S


class Cubic(NamedTuple):
    """The sums over each interval's rows, under the Gaussian fit, that make the cubic term."""

    third: Array  # (J, P, P, P), from `third_moments`
    cov: Array  # (J, P, P), the path's


class _Coordinates(NamedTuple):
    directions: Array  # (J, P, D)
    fields: Array  # (J, P, D)
    variances: Array  # (D, K)
    # Under the stand-in alone:
    gradient: Array  # (D, K), of the log density
    log_weights: Array  # (K,)


def _inverse_root(proposal: Proposal, drawn: slice) -> Array:
    """The inverse of the part of L that the blocks with drawn scales span, a block at a time."""
    xp, root = namespace(proposal), proposal.root[drawn, drawn]
    identity, inverse = xp.eye(len(root), dtype=root.dtype), xp.zeros_like(root)
    for places in proposal.blocks:

        def step(so_far: Array, block: int, places: Array = places) -> Array:
            rows = places[block] - drawn.start
            own = (identity[rows] - root[rows] @ so_far) / root[rows, rows][:, None]
            return add_at(so_far, rows, own)

        inverse = fold(step, inverse, len(places))
    return inverse


def _coordinates(proposal: Proposal, draws: Draws) -> _Coordinates:
    xp, to_path, particles = namespace(draws), proposal.to_path, draws.particles
    log_weights, innovations, unknowns = draws.under_stand_in
    sizes = np.array([places.shape[1] for places in proposal.blocks for _ in range(len(places))])
    owners = np.repeat(np.arange(len(sizes)), sizes.astype(int))
    first = int(proposal.widening is not None)
    drawn, rest = slice(first, first + len(owners)), slice(first + len(owners), None)

    inverse = _inverse_root(proposal, drawn)
    precision = (inverse**2).sum(axis=0)
    prior_precision = xp.exp(-2 * (particles.log_scales[owners] - proposal.log_modes[owners, None]))
    gradient = -inverse.T @ innovations[drawn] - (prior_precision - 1) * unknowns[drawn]
    variances = 1 / (xp.maximum(precision - 1, 0)[:, None] + prior_precision)

    # A frailty's variance is held, like the scales. The surrogate widens with it as the proposal
    # does, or else the draws would not reach the surrogate's tails.
    others, inflation = innovations[rest], xp.ones_like(innovations[rest])
    if proposal.widening is not None and particles.frailty_variance is not None:
        inflation = inflation_at(proposal.widening, particles.frailty_variance)
        change = others**2 * (1 - 1 / inflation) - xp.log(inflation)
        log_weights = log_weights + change.sum(axis=0) / 2

    def in_path(matrix: Array) -> Array:
        flat = to_path.reshape(-1, to_path.shape[2])
        columns = xp.concatenate([flat[:, drawn] @ matrix, flat[:, rest]], axis=1)
        return columns.reshape(*to_path.shape[:2], -1)

    return _Coordinates(
        directions=in_path(inverse),
        fields=in_path(proposal.root[drawn, drawn].T * precision),
        variances=xp.concatenate([variances, inflation]),
        gradient=xp.concatenate([gradient, -others / inflation]),
        log_weights=log_weights,
    )


def _cubic_term(cubic: Cubic, deviations: Array) -> tuple[Array, Array]:
    """What the cubic term adds to the log likelihood (K,), and its gradient (J, P, K).

    An interval's is c = -sum over rows of r (x'd)^3 / 6, less the part that a linear term can
    mimic, which the Gaussian fit has taken up. Where hazards fall, the true gain grows far more
    slowly than a cube. So a positive c is damped to log(1 + a c) / a.
    """
    xp, dtype = namespace(deviations), deviations.dtype
    left, right = pair_indices(deviations.shape[1])
    by_pair = (cubic.third[..., left, right] * np.where(left == right, 1, 2)).astype(dtype)
    linear = xp.einsum("jpqr,jqr->jp", cubic.third, cubic.cov).astype(dtype)

    def step(total: Array, j: int) -> tuple[Array, Array]:
        path = deviations[j]
        squares = by_pair[j] @ pair_products(path)
        value = linear[j] @ path / 2 - (squares * path).sum(axis=0) / 6
        gain = _DAMPING * xp.maximum(value, 0)
        damped = xp.minimum(value, 0) + xp.log1p(gain) / _DAMPING
        return total + damped, (linear[j][:, None] - squares) / (2 + 2 * gain)

    return scan(step, xp.zeros(deviations.shape[2], dtype), len(deviations))


def _strength(values: Array, unexplained: Array, weights: Array) -> Array:
    """The regression of what the stand-in misses on the cubic term. Spans and frailties make it
    differ from 1."""
    xp = namespace(weights)
    values, unexplained = (xp.where(weights > 0, it, 0) for it in (values, unexplained))
    centred = values - weights @ values
    slope = (weights * centred) @ (unexplained - weights @ unexplained) / (weights @ centred**2)
    return xp.clip(xp.nan_to_num(slope), 0, 1)


def _pooled(weights: Array) -> Array:
    """Both kinds of weight (2, K), with the draws that are heaviest under both made more equal.

    A single heavy weight is most of what is left of a quantile's error. Unlike truncation, pooling
    keeps the weight that those draws have together. They are an ever smaller share of the draws, so
    the bias vanishes as the draws grow in number. Each draw keeps the ratio of its two weights:
    where that is large the posterior has a tail that the surrogate lacks, which must not be cut.
    """
    xp, lesser = namespace(weights), weights.min(axis=0)
    count = min(math.ceil(_POOLED * math.sqrt(len(lesser))), len(lesser))
    heaviest = xp.argsort(lesser)[-count:]
    mean = lesser[heaviest].mean()
    factors = mean / xp.maximum(lesser[heaviest], mean / _LARGEST_RAISE)
    pooled = weights * set_at(xp.ones_like(lesser), heaviest, factors)
    return pooled / pooled.sum(axis=1, keepdims=True)


def _thinned(weights: Array, count: int) -> tuple[Array, Array]:
    """`count` draws that stand for all under both kinds of weight (2, K), and their new weights."""
    xp, either = namespace(weights), weights.mean(axis=0)
    picks = multinomial(xp.log(either), (xp.arange(count, dtype=either.dtype) + 0.5) / count)
    kept = weights[:, picks] / either[picks]
    return picks, kept / kept.sum(axis=1, keepdims=True)


@compiled_unless_numpy("most")
def pulled_draws(
    proposal: Proposal, draws: Draws, matrix: Array, cubic: Cubic | None, most: int
) -> PulledDraws:
    """The draws of m linear functions of each interval's coefficients, with their pulls.

    Args:
        matrix: (m, at most P), from an interval's first coefficients to the functions.
        cubic: None leaves the cubic term out of the surrogate.
        most: more draws than this are thinned.
    """
    xp, deviations = namespace(draws), draws.particles.deviations
    directions, fields, variances, gradient, log_surrogate = _coordinates(proposal, draws)
    weights = xp.exp(normalize(draws.log_weights)[0])
    log_surrogate = log_surrogate.astype(weights.dtype)
    if cubic is not None:
        values, slopes = _cubic_term(cubic, deviations)
        values = values.astype(weights.dtype)
        strength = _strength(values, draws.log_weights - log_surrogate, weights)
        log_surrogate = log_surrogate + strength * values
        scaled = strength.astype(slopes.dtype) * directions.reshape(-1, len(gradient))
        gradient += scaled.T @ slopes.reshape(len(scaled), -1)

    both = _pooled(xp.stack([weights, xp.exp(normalize(log_surrogate)[0])]))
    if len(weights) > most:
        picks, both = _thinned(both, most)
        deviations, variances, gradient = (
            it.take(picks, axis=-1) for it in (deviations, variances, gradient)
        )

    units, width = xp.abs(matrix).max(axis=1), matrix.shape[1]
    mixing = (matrix / units[:, None]).astype(deviations.dtype)
    return PulledDraws(
        centre=matrix @ proposal.centre[:, :width].T,
        units=units,
        deviations=(mixing @ deviations[:, :width]).swapaxes(0, 1),
        weights=both[0],
        surrogate_weights=both[1],
        directions=(mixing @ directions[:, :width]).swapaxes(0, 1),
        fields=(mixing @ fields[:, :width]).swapaxes(0, 1),
        pulls=variances * gradient,
        variances=variances,
    )
