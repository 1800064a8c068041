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
    """A Gaussian prior on the path as a sum of blocks, some of which have an unknown scale.

    The path is `mean` plus, for each block, its scale times its basis times a vector of standard
    normal noise. Build the bases with `block`, and the prior with `block_prior`.

    Attributes:
        mean: (coefficients,) the prior mean, which is the same in every interval.
        fixed: (intervals, coefficients, terms) the basis whose scale is 1. Each term has one
            standard normal weight.
        learned: a tuple of bases (intervals, coefficients, scales, terms). Each holds one block for
            each of its unknown scales.
        tail: the degrees of freedom of the scales' half-t prior, whose own scale is 1.
    """

    mean: Array
    fixed: Array
    learned: tuple[Array, ...]
    tail: Array


def block_prior(
    mean: ArrayLike, fixed: Array, learned: Sequence[Array] = (), tail: ArrayLike = 5.0
) -> BlockPrior:
    """Build a prior on the path from bases that `block` made.

    Args:
        mean: (coefficients,) the prior mean in every interval.
        fixed: a basis whose scales are all 1.
        learned: a list of bases whose scales are unknown. Each scale has a half-t prior of scale 1.
        tail: the degrees of freedom of that half-t prior.

    Returns:
        A `BlockPrior`.

    Raises:
        ValueError: if the bases differ in their numbers of intervals or of coefficients.

    Examples:
        >>> levels = model.block(jnp.ones((3, 1)), 2 * jnp.eye(2))
        >>> walks = model.block(model.walk(jnp.arange(3)), jnp.eye(2))
        >>> blocks = model.block_prior(jnp.zeros(2), fixed=levels, learned=[walks])
        >>> model.sample_prior(key, blocks).shape
        (3, 2)
    """
    xp = namespace(mean, fixed, learned, tail)
    flat = fixed.reshape(*fixed.shape[:2], -1)
    kept = tuple(basis.astype(flat.dtype, copy=False) for basis in learned if basis.size)
    if any(basis.ndim != 4 or basis.shape[:2] != flat.shape[:2] for basis in kept):
        raise ValueError(
            f"every basis needs the shape (J, p, C, B), with (J, p) = {flat.shape[:2]}"
        )
    return BlockPrior(xp.asarray(mean, flat.dtype), flat, kept, xp.asarray(tail, flat.dtype))


def block(profiles: ArrayLike, loadings: ArrayLike) -> Array:
    """Build a basis for `block_prior`, from profiles in time and directions among coefficients.

    The basis has one term for each profile times each direction. The block adds up its terms with
    standard normal weights, and multiplies the sum by its scale.

    Args:
        profiles: (intervals, profiles) shapes over time. A column of ones gives constant effects,
            and `walk` gives changing ones.
        loadings: (scales, directions, coefficients), for each scale the directions that share it;
            or (scales, coefficients) for one direction each. A direction that is twice as long
            makes the prior twice as wide.

    Returns:
        The basis, of shape (intervals, coefficients, scales, terms), where the number of terms is
        that of the directions times that of the profiles.

    Examples:
        >>> levels = model.block(jnp.ones((3, 1)), 2 * jnp.eye(2))  # constants with sd 2
        >>> walks = model.block(model.walk(jnp.arange(3)), jnp.eye(2))  # a scale for each walk
        >>> levels.shape, walks.shape
        ((3, 2, 2, 1), (3, 2, 2, 2))
    """
    xp = namespace(profiles, loadings)
    dtype = np.promote_types(*(np.dtype(working_precision(xp, it)) for it in (profiles, loadings)))
    shapes, directions = xp.asarray(profiles, dtype), xp.asarray(loadings, dtype)
    if directions.ndim == 2:
        directions = directions[:, None]
    product = shapes[:, None, None, None] * xp.moveaxis(directions, 2, 0)[None, ..., None]
    return product.reshape(*product.shape[:3], product.shape[3] * product.shape[4])


def walk(positions: ArrayLike, order: int = 1) -> Array:
    """The profiles in time of a random walk that starts at 0 and ends with variance 1.

    Pass them to `block`. The block's scale is then the standard deviation of the whole change from
    the first interval to the last.

    Args:
        positions: (intervals,) rising places of the intervals. A step's variance grows with the gap
            that it crosses, so `arange(num_intervals)` makes all steps alike.
        order: 1 for a random walk, or 2 for a path whose slope walks. The first slope then makes
            half of the final variance. Static under `jit`.

    Returns:
        The profiles, of shape (intervals, intervals - 1). Multiplied by standard normal noise, they
        give a draw of the walk.

    Examples:
        >>> profiles = model.walk(jnp.arange(3))
        >>> print((profiles**2).sum(axis=1).round(2))  # the variance in each interval
        [0.  0.5 1. ]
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
