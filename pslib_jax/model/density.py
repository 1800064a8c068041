"""The whole model's log density in unconstrained coordinates, for NumPyro, BlackJAX and the like.

A *position* is one vector: the normal score of the frailty's variance if there is one, the noise u
of the prior's blocks, and the logs of their unknown scales s. With B the blocks' basis,

    path = mean + B (s u)
    log density = log L(path, variance) + log N(score, u; 0, I) + log p(log s).

No constant is left out, so the density's integral over all positions is the evidence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from pslib_jax.model.blocks import (
    FIRST_LOG_SCALE,
    log_scale_prior,
    num_scales,
    num_unknowns,
    path_from_noise,
)
from pslib_jax.model.frailty import frailty_variance
from pslib_jax.model.likelihood import log_likelihood, with_constants_held
from pslib_jax.model.prior import AnyPrior, in_general_form
from pslib_jax.model.survival import Data
from pslib_jax.smc.arrays import Array
from pslib_jax.smc.loops import compiled
from pslib_jax.smc.shapes import assert_shape


class Parameters(NamedTuple):
    """The model's parameters at one position.

    Attributes:
        path: (J, p).
        scales: (C,) in the order of the learned blocks.
        frailty_variance: a scalar, or None without groups.
    """

    path: Array
    scales: Array
    frailty_variance: Array | None


def initial_position(data: Data, prior: AnyPrior) -> jax.Array:
    """A position from which to start a sampler: the prior's mean path, and moderate variances.

    Its length is that of every position of this model.
    """
    data, blocks = in_general_form(data, prior)
    dtype = data.survived.widths.dtype
    normals = jnp.zeros(data.num_leading + num_unknowns(blocks), dtype)
    return jnp.concatenate([normals, jnp.full(num_scales(blocks), FIRST_LOG_SCALE, dtype)])


@compiled()
def constrain(data: Data, prior: AnyPrior, position: Array) -> Parameters:
    """The `Parameters` at a position. Use `vmap` for a sampler's draws."""
    data, blocks = in_general_form(data, prior)
    start = initial_position(data, blocks)
    position = jnp.asarray(position, start.dtype)
    assert_shape(position, start.shape, custom_message="see initial_position")
    num_scores = data.num_leading
    score, noise, log_scales = jnp.split(position, [num_scores, num_scores + num_unknowns(blocks)])
    path = with_constants_held(data.survived, path_from_noise(blocks, noise, jnp.exp(log_scales)))
    return Parameters(path, jnp.exp(log_scales), frailty_variance(score[0]) if num_scores else None)


@compiled()
def log_density(data: Data, prior: AnyPrior, position: Array) -> jax.Array:
    """The log of prior times likelihood at a position, as a gradient-based sampler wants it.

    The coordinates are unconstrained and non-centred, and any frailties are integrated out.
    `initial_position` gives a start, and `constrain` turns draws into paths and variances.
    Differentiable in every argument.

    Args:
        data: from `risk_sets`, `survival_data` or `prepare`.
        prior: a `Prior` or a `BlockPrior`.
        position: a vector shaped like `initial_position(data, prior)`.
    """
    path, scales, variance = constrain(data, prior, position)
    _, blocks = in_general_form(data, prior)
    normals, log_scales = jnp.split(
        jnp.asarray(position, path.dtype), [len(position) - len(scales)]
    )
    log_prior = norm.logpdf(normals).sum() + log_scale_prior(log_scales, blocks.tail).sum()
    return log_prior + log_likelihood(data, path, variance)
