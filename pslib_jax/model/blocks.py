"""A Gaussian prior on the coefficient path as a sum of blocks, some with an unknown scale.

    path = mean + B_0 u_0 + sum over c of s_c B_c u_c,        u ~ N(0, I)

Each *basis* B holds some profiles in time, times some directions among the coefficients. A random
walk, a smooth and the strata's deviations are all of this form. Each *scale* s_c has a half-t prior
(Gelman 2006, Bayesian Analysis 1). The s_c u_c and u_0 are the path's D *unknowns*.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from pslib_jax.smc.arrays import Array, namespace, special, working_precision

FIRST_LOG_SCALE = -0.5  # where a search starts: near the middle of a scale's prior


class BlockPrior(NamedTuple):
    """path = mean + sum over blocks of scale x basis @ standard normal noise.

    Build it with `block_prior`.

    Attributes:
        mean: (p,).
        fixed: (J, p, B), the basis whose scale is 1.
        learned: bases (J, p, C, B). Each holds C blocks, and each block has a scale of its own.
        tail: the degrees of freedom of the scales' half-t prior, whose own scale is 1.
    """

    mean: Array
    fixed: Array
    learned: tuple[Array, ...]
    tail: Array


def block_prior(
    mean: ArrayLike, fixed: Array, learned: Sequence[Array] = (), tail: ArrayLike = 5.0
) -> BlockPrior:
    """A prior from results of `block`. The scales of `fixed` are 1, and the others unknown."""
    xp = namespace(mean, fixed, learned, tail)
    flat = fixed.reshape(*fixed.shape[:2], -1)
    kept = tuple(basis.astype(flat.dtype, copy=False) for basis in learned if basis.size)
    if any(basis.ndim != 4 or basis.shape[:2] != flat.shape[:2] for basis in kept):
        raise ValueError(
            f"every basis needs the shape (J, p, C, B), with (J, p) = {flat.shape[:2]}"
        )
    return BlockPrior(xp.asarray(mean, flat.dtype), flat, kept, xp.asarray(tail, flat.dtype))


def block(profiles: ArrayLike, loadings: ArrayLike) -> Array:
    """A basis (J, p, C, B): every profile in time, times every direction among the coefficients.

    Args:
        profiles: (J, r). A column of ones gives constant effects, and `walk` changing ones.
        loadings: (C, m, p), for each of C scales the m directions that share it; or (C, p) for
            one direction each. Their length is the scale of that scale's prior.
    """
    xp = namespace(profiles, loadings)
    dtype = np.promote_types(*(np.dtype(working_precision(xp, it)) for it in (profiles, loadings)))
    shapes, directions = xp.asarray(profiles, dtype), xp.asarray(loadings, dtype)
    if directions.ndim == 2:
        directions = directions[:, None]
    product = shapes[:, None, None, None] * xp.moveaxis(directions, 2, 0)[None, ..., None]
    return product.reshape(*product.shape[:3], product.shape[3] * product.shape[4])


def walk(positions: ArrayLike, order: int = 1) -> Array:
    """The profiles (J, J - 1) of a walk that starts at 0 and ends with variance 1.

    Args:
        positions: (J,) rising places of the intervals. `arange(J)` makes all steps alike.
        order: 1, or 2 for a slope that walks. Its first value makes half the final variance.
    """
    xp = namespace(positions)
    gaps = xp.diff(xp.asarray(positions, working_precision(xp, positions)))
    gaps = gaps / gaps.sum()
    earlier = xp.tri(len(gaps) + 1, len(gaps), -1, gaps.dtype)
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}")
    if order == 1 or len(gaps) < 2:
        return earlier * xp.sqrt(gaps)[None]
    lines = xp.cumsum(earlier * xp.pad(gaps, (1, 0))[:, None], axis=0)
    bends = lines[:, 1:] * xp.sqrt(gaps[1:] + gaps[:-1])[None]
    return xp.concatenate([lines[:, :1], bends / xp.linalg.norm(bends[-1])], axis=1) / math.sqrt(2)


def num_scales(prior: BlockPrior) -> int:
    """C, summed over the learned bases."""
    return sum(basis.shape[-2] for basis in prior.learned)


def num_unknowns(prior: BlockPrior) -> int:
    """D."""
    return sum(math.prod(basis.shape[-2:]) for basis in prior.learned) + prior.fixed.shape[-1]


def whole_basis(prior: BlockPrior, leading: int = 0) -> Array:
    """(J, p, leading + D): the caller's own unknowns, the learned blocks, then the fixed."""
    xp, shape = namespace(prior), prior.fixed.shape[:2]
    learned = (basis.reshape(*shape, -1) for basis in prior.learned)
    blank = xp.zeros((*shape, leading), prior.fixed.dtype)
    return xp.concatenate([blank, *learned, prior.fixed], axis=2)


def block_indices(prior: BlockPrior, leading: int = 0) -> list[np.ndarray]:
    """For each learned basis, the places (C, B) of its unknowns in `whole_basis`."""
    shapes = [basis.shape[2:] for basis in prior.learned]
    starts = np.cumsum([leading, *map(np.prod, shapes)])
    return [at + np.arange(np.prod(it)).reshape(it) for at, it in zip(starts, shapes, strict=False)]


def scale_owners(prior: BlockPrior, leading: int = 0) -> Array:
    """(C, leading + D): 1 where a scale governs an unknown of `whole_basis`, and otherwise 0."""
    owners = np.zeros((num_scales(prior), leading + num_unknowns(prior)))
    blocks = (places for basis in block_indices(prior, leading) for places in basis)
    for row, places in zip(owners, blocks, strict=True):
        row[places] = 1
    return namespace(prior).asarray(owners, prior.fixed.dtype)


def scaled_basis(prior: BlockPrior, scales: Array) -> Array:
    """(J, p, D): the basis of the noise u, for given scales (C,)."""
    owners = scale_owners(prior)
    return whole_basis(prior) * (1 - owners.sum(axis=0) + scales @ owners)[None, None]


def path_from_noise(prior: BlockPrior, noise: Array, scales: Array) -> Array:
    """The path (J, p) of noise u (D,) and scales (C,)."""
    return prior.mean[None] + scaled_basis(prior, scales) @ noise


def log_scale_prior(log_scale: Array, tail: Array) -> Array:
    """The log density of log s, for a half-t scale s with `tail` degrees of freedom.

    Its mode is at s = 1, and its slope is 1 - (tail + 1) s^2 / (tail + s^2).
    """
    xp = namespace(log_scale, tail)
    gammaln = special(xp).gammaln
    constant = gammaln((tail + 1) / 2) - gammaln(tail / 2) - xp.log(tail * math.pi / 4) / 2
    return constant + log_scale - (tail + 1) / 2 * xp.logaddexp(0, 2 * log_scale - xp.log(tail))
