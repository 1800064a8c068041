"""The proposal: a map from standard normal noise to the scales and the path.

Each scale is drawn from its posterior under the Gaussian stand-in, with the others at their mode.
The blocks then follow one by one, each from its Gaussian given its own scale and the blocks before
it. In a block's principal axes a new scale changes only a diagonal, so every particle has scales
of its own and nothing is factored again. The map's Jacobian is known, so the weights are exact.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pslib_jax.inference.dense.gaussian import DenseGaussian
from pslib_jax.inference.dense.scales import log_scale_posterior
from pslib_jax.inference.dense.widening import Widening, build_widening, widen, widen_gradient
from pslib_jax.model.blocks import BlockPrior, block_indices, log_scale_prior, whole_basis
from pslib_jax.smc import monotone
from pslib_jax.smc.arrays import Array, add_at, cholesky, namespace, scan

GRID = 0.15 * np.sinh(np.linspace(-5.1, 4.3, 161))  # of log(scale / its mode)
_MODE = int(np.searchsorted(GRID, 0))
# The stand-in is least exact for large scales, which also make the paths' tails, so the proposal's
# log density falls more slowly above the mode: by this share, over the root of the scales' number.
_SLOWER, _SLOWEST = 0.7, 0.45


class Transport(NamedTuple):
    """With e the D innovations, the path is `centre + to_path @ e`, and the unknowns, over their
    modal scales and in their blocks' axes, are `mean + coupling @ e`."""

    centre: Array  # (J, p), in the data's precision like `log_det`
    log_det: Array
    to_path: Array  # (J, p, D)
    mean: Array  # (D,)
    coupling: Array  # (D, D), lower triangular by blocks
    widening: Widening | None  # with a frailty, whose variance is the first unknown
    blocks: tuple[Array, ...]  # (C, B) places, for each basis whose scales are integrated over
    ratios: monotone.Monotone | None  # from noise to log(scale / its mode)
    log_scales: Array  # (C,), at the mode
    tail: Array

    @property
    def leading(self) -> int:
        return int(self.widening is not None)

    @property
    def size(self) -> int:
        """The length of one particle's noise."""
        return len(self.mean) + sum(len(places) for places in self.blocks)


class Pushed(NamedTuple):
    """K particles, on the last axis."""

    innovations: Array  # (D, K)
    leading: Array  # (L, K)
    log_scales: Array  # (C, K)
    log_ratio: Array  # (K,), of the prior to the proposal, less `log_det`
    tape: Any  # what `pull` needs


def build_transport(
    gaussian: DenseGaussian, prior: BlockPrior, integrate: bool, dtype: Any
) -> Transport:
    xp, fit, log_scales = namespace(gaussian), gaussian.whitened, gaussian.position.log_scales
    leading = int(gaussian.between is not None)
    blocks = block_indices(prior, leading) if integrate else []
    root, grid = cholesky(fit.cov), xp.asarray(GRID, fit.mean.dtype)
    profiles: list[Array] = []
    log_det, coupling, mean = xp.log(xp.diagonal(root)).sum(), root, fit.mean

    def turn(array: Array, places: np.ndarray, axes: Array) -> Array:
        """Rotate the rows of each block."""
        inside = (axes.mT @ array[places]).reshape(places.size, -1)
        return xp.concatenate([array[: places[0, 0]], inside, array[places[-1, -1] + 1 :]])

    for places in blocks:
        own = places[:, :, None], places[:, None]
        variance, axes = xp.linalg.eigh(xp.nan_to_num(fit.cov[own]))
        turned = (fit.mean[places][:, None] @ axes)[:, 0]
        modes = log_scales[sum(map(len, profiles)) :][: len(places)]
        profiles.append(log_scale_posterior(turned, variance, modes, grid, prior.tail))
        left, _, right = xp.linalg.svd(xp.nan_to_num(root[own]))
        root, coupling = (turn(matrix.T, places, right.mT).T for matrix in (root, coupling))
        coupling, mean = turn(coupling, places, left), turn(mean[:, None], places, left)[:, 0]
    ratios = widening = None
    if leading:
        places = np.arange(sum((it.size for it in blocks), 1), len(root))[None]
        between = gaussian.between @ (fit.scales[:, None] * root[:, places[0]])
        shares, axes = xp.linalg.eigh(xp.nan_to_num(between.T @ between))
        root, coupling = (turn(matrix.T, places, axes[None]).T for matrix in (root, coupling))
        layer = build_widening(mean[0], root[0, 0], shares, len(between))
        widening = Widening._make(xp.asarray(it, dtype) for it in layer)
    if blocks:
        density = xp.concatenate(profiles)
        density -= density[:, _MODE, None]
        slower = min(_SLOWER / math.sqrt(len(density)), _SLOWEST) * (grid > 0)
        maps = monotone.from_density(grid, density - slower * xp.minimum(density, 0))
        ratios = monotone.Monotone._make(it.astype(dtype) for it in maps)
    basis = whole_basis(prior, leading)
    to_path = (basis.reshape(-1, len(root)) @ (fit.scales[:, None] * root)).reshape(basis.shape)
    to_path, mean, coupling, log_scales, tail = (
        xp.asarray(it, dtype) for it in (to_path, mean, coupling, log_scales, prior.tail)
    )
    layout = widening, tuple(map(xp.asarray, blocks))
    return Transport(
        gaussian.marginals.mean,
        log_det,
        to_path,
        mean,
        coupling,
        *layout,
        ratios,
        log_scales,
        tail,
    )


def deviations(transport: Transport, innovations: Array) -> Array:
    """(J, p, K), from the centre."""
    shape = transport.to_path.shape
    return (transport.to_path.reshape(-1, shape[2]) @ innovations).reshape(*shape[:2], -1)


def _parts(transport: Transport) -> tuple[int, int, int]:
    """Where the leading unknowns end, where the integrated blocks end, and D."""
    leading = transport.leading
    return leading, leading + sum(places.size for places in transport.blocks), len(transport.mean)


def _free_rows(transport: Transport) -> np.ndarray:
    """The rows of the noise that belong to no integrated block."""
    leading, fixed, size = _parts(transport)
    return np.r_[:leading, fixed:size]


def push(transport: Transport, noise: Array) -> Pushed:
    """The particles that noise (size, K) leads to."""
    xp, (leading, fixed, size) = namespace(transport, noise), _parts(transport)
    mean, coupling, sds = transport.mean, transport.coupling, xp.diagonal(transport.coupling)
    free, log_ratio = noise[_free_rows(transport)], (noise**2).sum(axis=0) / 2
    scores = noise[:0]
    if transport.widening is not None:
        free, score, log_jacobian = widen(transport.widening, free)
        scores, log_ratio = score[None], log_ratio + log_jacobian - score**2 / 2
    innovations = xp.concatenate([free[:leading], 0 * noise[leading:fixed], free[leading:]])
    log_scales, tape, first = transport.log_scales[:, None] + 0 * noise[:1], [], 0
    if transport.ratios is not None:
        log_ratios, slopes, _ = monotone.evaluate(transport.ratios, noise[size:])
        log_scales = log_scales + log_ratios
        terms = log_scale_prior(log_scales, transport.tail)[0] + xp.log(slopes)
        log_ratio += (terms + math.log(2 * math.pi) / 2).sum(axis=0)

    for places in transport.blocks:

        def draw(state: tuple, c: Any, places: Array = places, first: int = first) -> tuple:
            at, own = places[c], log_ratios[first + c]
            sd, prior = sds[at][:, None], xp.exp(-2 * own)
            expected = mean[at][:, None] + coupling[at] @ state[0]
            share = xp.minimum(sd**2, 1)
            kept = 1 / ((1 - share) + share * prior)  # of the variance
            wander = noise[at] * xp.sqrt(kept)
            value = expected * kept + sd * wander
            innovation = wander - expected * kept * (prior - 1) * (share / sd)
            term = (xp.log(kept) - prior * value**2).sum(axis=0) / 2 - len(at) * own
            return (add_at(state[0], at, innovation), state[1] + term), (expected, kept, value)

        (innovations, log_ratio), record = scan(draw, (innovations, log_ratio), len(places))
        tape.append(record)
        first += len(places)
    last = mean[fixed:, None] + coupling[fixed:] @ innovations
    return Pushed(
        innovations, scores, log_scales, log_ratio - (last**2).sum(axis=0) / 2, (tape, last)
    )


def pull(
    transport: Transport, noise: Array, pushed: Pushed, by_path: Array, by_leading: Array
) -> Array:
    """The gradient in the noise of `log_ratio` plus a function with these gradients."""
    xp, (leading, fixed, size) = namespace(transport, noise), _parts(transport)
    coupling, sds, (tape, last) = transport.coupling, xp.diagonal(transport.coupling), pushed.tape
    direct = transport.to_path.reshape(-1, size).T @ by_path.reshape(-1, noise.shape[1])
    # The gradient in each unknown's expected value, filled in from the last to the first.
    by_mean = xp.concatenate([0 * noise[:fixed], -last])
    log_ratios = pushed.log_scales - transport.log_scales[:, None]
    by_noise: list[Array] = []
    by_ratio: list[Array] = []
    first = len(log_ratios)

    for places, record in zip(transport.blocks[::-1], tape[::-1], strict=True):
        first -= len(places)

        def back(
            by_mean: Array,
            c: Any,
            places: Array = places,
            record: tuple = record,
            first: int = first,
        ) -> tuple:
            at, (expected, kept, value) = places[c], (part[c] for part in record)
            sd, prior = sds[at][:, None], xp.exp(-2 * log_ratios[first + c])
            later = (direct[at] + coupling[:, at].T @ by_mean) / sd
            by_value = later - prior * value
            by_log_kept = by_value * (value + expected * kept) / 2 + 0.5
            terms = by_log_kept * 2 * xp.minimum(sd**2, 1) * (prior * kept) + prior * value**2 - 1
            outputs = by_value * sd * xp.sqrt(kept), terms.sum(axis=0)
            return add_at(by_mean, at, by_value * kept - later), outputs

        by_mean, (own, scales) = scan(back, by_mean, len(places), reverse=True)
        by_noise.insert(0, own.reshape(places.size, -1))
        by_ratio.insert(0, scales)

    at = _free_rows(transport)
    free = direct[at] + coupling[:, at].T @ by_mean
    if transport.widening is not None:
        free = widen_gradient(transport.widening, noise[at], free, (by_leading - pushed.leading)[0])
    parts = [free[:leading], *by_noise, free[leading:]]
    if transport.ratios is not None:
        _, slopes, bends = monotone.evaluate(transport.ratios, noise[size:])
        by_scale = xp.concatenate(by_ratio) + log_scale_prior(pushed.log_scales, transport.tail)[1]
        parts.append(by_scale * slopes + bends / slopes)
    return xp.concatenate(parts) + noise
