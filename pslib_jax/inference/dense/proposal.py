"""Building the proposal from the Gaussian fit. `transport.py` draws from it.

The fit is u ~ N(m, V) for the unknowns over their modal scales. With the Cholesky factor V = L L',

    u = m + L e,        e ~ N(0, I).

L is lower triangular, so the *innovations* e draw the blocks one after the other, each given those
before it. Block c's own part L_cc is the root of its conditional covariance. Write its singular
value decomposition as A diag(sd) R'. Rotating the block's unknowns by A' and its innovations by R'
makes that part diagonal. Neither changes a N(0, I), so the prior and the noise stay as they were.
In these axes a new scale changes only a diagonal, so each particle can have scales of its own, and
nothing is factored again.

Each scale is proposed from its posterior under the stand-in, with the others at their mode.

A large model also has fine unknowns v (see `fine.py`). They shift u by -V N' v, which is to say
that they shift the innovations by -(N L)' v.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from pslib_jax.inference.dense.fine import FineGaussian
from pslib_jax.inference.dense.gaussian import DenseGaussian, model_of
from pslib_jax.inference.dense.scale_posterior import (
    log_evidence_change,
    log_scale_posterior,
    own_parts,
    spectrum_of,
)
from pslib_jax.inference.dense.skew import Skew, build_skew
from pslib_jax.inference.dense.widening import Widening, build_widening
from pslib_jax.model.blocks import BlockPrior, block_indices
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc import monotone
from pslib_jax.smc.arrays import (
    Array,
    cholesky,
    compiled_unless_numpy,
    for_each_matrix,
    mostly_empty_product,
    namespace,
)

# Values of log(scale / its mode), from -12.3 to 5.5 and densest near 0.
LOG_RATIOS = 0.15 * np.sinh(np.linspace(-5.1, 4.3, 161))
_AT_MODE = int(np.searchsorted(LOG_RATIOS, 0))
# The stand-in is least exact for large scales, which also make the paths' tails, so the proposal's
# log density falls more slowly above the mode: by this share, over the root of the scales' number.
_FLATTENING, _MOST_FLATTENING = 0.7, 0.45


class Proposal(NamedTuple):
    """The unknowns are, in order: a frailty variance's score, the blocks whose scales are drawn,
    and the rest. The first two fields are in the data's precision, and all else in the particles'.
    """

    centre: Array  # (J, P), the fit's mean path
    log_det: Array  # of L, and of the fine unknowns' sds
    to_path: Array  # (J, P, D), from the innovations to the path's deviation from the centre
    mean: Array  # (D,), m in the rotated axes
    root: Array  # (D, D), L in the rotated axes
    widening: Widening | None  # with a frailty
    blocks: tuple[Array, ...]  # (C, B) places of the unknowns, for each basis with drawn scales
    scale_maps: monotone.Monotone | None  # from noise to log(scale / its mode)
    to_lean: Array | None  # (D, the blocks' unknowns): L', where it reaches an earlier block
    log_modes: Array  # (C,)
    tail: Array
    fine: tuple[FineGaussian, ...] = ()  # each with N L as its coupling
    skew: Skew | None = None  # with an excess hazard

    @property
    def num_joint(self) -> int:
        """The noise has a number for each of the D unknowns, then one for each drawn scale."""
        return len(self.mean) + sum(len(places) for places in self.blocks)

    @property
    def noise_size(self) -> int:
        """The length of one particle's noise: those numbers, then one for each fine unknown."""
        return self.num_joint + sum(part.mean.size for part in self.fine)


def _rotate_rows(array: Array, places: np.ndarray, axes: Array) -> Array:
    """Express the rows of some consecutive blocks (C, B) in new axes (C, B, B)."""
    rotated = (axes.mT @ array[places]).reshape(places.size, -1)
    before, after = array[: places[0, 0]], array[places[-1, -1] + 1 :]
    return namespace(array).concatenate([before, rotated, after])


def _rotate_columns(array: Array, places: np.ndarray, axes: Array) -> Array:
    return _rotate_rows(array.T, places, axes).T


def oriented(axes: Array) -> Array:
    """Signs (..., 1, B) that fix each column's direction, which a decomposition leaves open."""
    xp = namespace(axes)
    # An arbitrary vector, to which no axis is likely to be orthogonal.
    probe = xp.asarray(np.sqrt(np.arange(axes.shape[-2]) + math.pi), axes.dtype)
    return xp.copysign(xp.ones((), axes.dtype), probe @ axes)[..., None, :]


def log_evidence_of_scales(
    gaussian: DenseGaussian, blocks: list[np.ndarray], fine: Sequence[FineGaussian]
) -> Array:
    """(C, grid): the change in the log evidence as each scale alone moves over `LOG_RATIOS`."""
    xp, fit = namespace(gaussian), gaussian.whitened
    grid = xp.asarray(LOG_RATIOS, fit.mean.dtype)
    spectra = (spectrum_of(fit.mean, fit.cov, places) for places in blocks)
    of_joint = xp.concatenate([log_evidence_change(*spectrum, grid) for spectrum in spectra])
    return sum((part.log_evidence_change(grid) for part in fine), of_joint)


def _to_earlier_blocks(root: Array, blocks: list[np.ndarray]) -> Array:
    """The blocks' rows of L, transposed, and 0 but for the innovations of earlier blocks."""
    own_start = np.concatenate([np.repeat(places[:, 0], places.shape[1]) for places in blocks])
    first, innovations = own_start[0], np.arange(len(root))[:, None]
    is_earlier = (first <= innovations) & (innovations < own_start[None])
    return namespace(root).where(is_earlier, root[first : first + len(own_start)].T, 0)


def _scale_maps(log_evidence: Array, log_modes: Array, tail: Array) -> monotone.Monotone:
    xp = namespace(log_evidence)
    grid = xp.asarray(LOG_RATIOS, log_evidence.dtype)
    density = log_scale_posterior(log_evidence, log_modes, grid, tail)
    density -= density[:, _AT_MODE, None]
    flattening = min(_FLATTENING / math.sqrt(len(density)), _MOST_FLATTENING)
    regained = xp.where(grid > 0, -flattening * xp.minimum(density, 0), 0)
    return monotone.from_density(grid, density + regained)


def _with_scales(
    to_path: Array,
    basis: Array,
    gaussian: DenseGaussian,
    blocks: list[np.ndarray],
    scale_maps: monotone.Monotone | None,
) -> Array:
    """`to_path`, and then the change in the path's mean for a unit of each scale's noise.

    The mean of u changes with a block's log scale by twice V m, over that block's own unknowns.
    """
    if scale_maps is None:
        return to_path
    xp, fit = namespace(gaussian), gaussian.whitened
    by_scale = [2 * (fit.cov[:, places] * fit.mean[places][None]).sum(axis=2) for places in blocks]
    sds = scale_maps.slopes[:, scale_maps.slopes.shape[1] // 2]
    change = fit.scales[:, None] * xp.concatenate(by_scale, axis=1) * sds[None]
    return xp.concatenate([to_path, basis @ change], axis=2)


@compiled_unless_numpy("integrate", "dtype")
def build_proposal(
    data: SurvivalData,
    prior: BlockPrior,
    gaussian: DenseGaussian,
    integrate: bool,
    dtype: DTypeLike,
    fine: tuple[FineGaussian, ...] = (),
) -> Proposal:
    """The proposal for particles of this type. Without `integrate`, the scales keep their mode."""
    xp, fit, leading = namespace(gaussian), gaussian.whitened, data.num_leading
    blocks = block_indices(prior, leading) if integrate else []
    root = cholesky(fit.cov)
    log_det = xp.log(xp.diagonal(root)).sum()

    unknown_axes = []
    for places in blocks:
        left, _, right = for_each_matrix(xp.linalg.svd, own_parts(root, places))
        root = _rotate_columns(root, places, right.mT * oriented(left))
        unknown_axes.append(left * oriented(left))
    widening = None
    if gaussian.between_groups is not None:
        # Rotate the other innovations, so that each has its own share from comparing the groups.
        rest = np.arange(leading + sum(places.size for places in blocks), len(root))
        between = gaussian.between_groups @ (fit.scales[:, None] * root[:, rest])
        shares, axes = for_each_matrix(xp.linalg.eigh, xp.nan_to_num(between.T @ between))
        root = _rotate_columns(root, rest[None], (axes * oriented(axes))[None])
        widening = build_widening(fit.mean[0], root[0, 0], shares, len(between))

    basis = model_of(data, prior).basis
    flat = mostly_empty_product(basis.reshape(-1, len(root)), fit.scales[:, None] * root)
    to_path = flat.reshape(basis.shape)
    # A frailty's variance is drawn first of all, so the fine unknowns do not shift it.
    shifted = xp.where((xp.arange(len(root)) >= leading)[None], root, 0)
    in_innovations = tuple(
        part._replace(coupling=part.coupling.reshape(-1, len(root)) @ shifted) for part in fine
    )
    log_det += sum(xp.log(part.variance).sum() / 2 for part in fine)
    mean = fit.mean[:, None]
    for places, axes in zip(blocks, unknown_axes, strict=True):
        root, mean = _rotate_rows(root, places, axes), _rotate_rows(mean, places, axes)

    log_modes, scale_maps, to_lean = gaussian.position.log_scales, None, None
    if blocks:
        log_evidence = log_evidence_of_scales(gaussian, blocks, fine)
        scale_maps = _scale_maps(log_evidence, log_modes, prior.tail)
        to_lean = _to_earlier_blocks(root, blocks)
    skew = None
    if data.spans is not None and not data.spans.law.is_concave:
        skew = build_skew(
            data, gaussian, _with_scales(to_path, basis, gaussian, blocks, scale_maps)
        )
    for_particles = {
        "skew": skew,
        "to_path": to_path,
        "mean": mean[:, 0],
        "root": root,
        "widening": widening,
        "scale_maps": scale_maps,
        "to_lean": to_lean,
        "log_modes": log_modes,
        "tail": prior.tail,
        "fine": in_innovations,
    }
    return Proposal(
        centre=gaussian.marginals.mean,
        log_det=log_det,
        blocks=tuple(map(xp.asarray, blocks)),
        **jax.tree.map(lambda array: xp.asarray(array, dtype), for_particles),
    )
