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
    """The model's parameters at one position of a sampler, as `constrain` returns them.

    Attributes:
        path: (intervals, coefficients) the coefficients in each interval.
        scales: (scales,) the prior's unknown scales, in the order of its learned blocks. Empty if
            it has none.
        frailty_variance: a scalar, or None if the data have no groups.
    """

    path: Array
    scales: Array
    frailty_variance: Array | None


def initial_position(data: Data, prior: AnyPrior) -> jax.Array:
    """A position from which to start a sampler of `log_density`.

    It stands for the prior's mean path, and moderate values of any unknown variances.

    Args:
        data: the study, from `risk_sets`, `survival_data` or `prepare`.
        prior: a `Prior` or a `BlockPrior`.

    Returns:
        A vector, whose length is that of every position of this model.

    Examples:
        >>> model.initial_position(data, prior).shape
        (6,)
    """
    data, blocks = in_general_form(data, prior)
    dtype = data.survived.widths.dtype
    normals = jnp.zeros(data.num_leading + num_unknowns(blocks), dtype)
    return jnp.concatenate([normals, jnp.full(num_scales(blocks), FIRST_LOG_SCALE, dtype)])


@compiled()
def constrain(data: Data, prior: AnyPrior, position: Array) -> Parameters:
    """Turn a position of `log_density` into the path, the scales and the frailty's variance.

    Use `vmap` for all of a sampler's draws.

    Args:
        data: the study, from `risk_sets`, `survival_data` or `prepare`.
        prior: a `Prior` or a `BlockPrior`.
        position: a vector shaped like `initial_position(data, prior)`.

    Returns:
        The `Parameters` at that position.

    Examples:
        >>> position = model.initial_position(data, prior)
        >>> model.constrain(data, prior, position).path.shape
        (3, 2)
    """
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

    The coordinates are unconstrained and non-centred: the path is written in terms of standard
    normal noise, and the scales as their logarithms. Any frailties are integrated out.
    `initial_position` gives a start, and `constrain` turns draws into paths and variances.
    Differentiable in every argument.

    Args:
        data: the study, from `risk_sets`, `survival_data` or `prepare`.
        prior: a `Prior` or a `BlockPrior`.
        position: a vector shaped like `initial_position(data, prior)`.

    Returns:
        The log density, a scalar.

    Examples:
        >>> position = model.initial_position(data, prior)
        >>> value, slope = jax.value_and_grad(model.log_density, 2)(data, prior, position)
        >>> value.shape, slope.shape
        ((), (6,))
    """
    path, scales, variance = constrain(data, prior, position)
    _, blocks = in_general_form(data, prior)
    normals, log_scales = jnp.split(
        jnp.asarray(position, path.dtype), [len(position) - len(scales)]
    )
    log_prior = norm.logpdf(normals).sum() + log_scale_prior(log_scales, blocks.tail).sum()
    return log_prior + log_likelihood(data, path, variance)
