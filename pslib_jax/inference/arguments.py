"""Checks of the arguments that the pure functions share."""

import jax.numpy as jnp

from pslib_jax.model.blocks import BlockPrior
from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.shapes import assert_shape


def checked_prior(data: RiskSets, prior: Prior | BlockPrior) -> Prior:
    """The random walk that a filter needs, in the data's precision."""
    if not isinstance(prior, Prior):
        raise TypeError(
            "A filter steps from one interval to the next, so it needs a random walk with given "
            f"steps: a Prior, not a {type(prior).__name__}. Build one with random_walk_prior, "
            'discount_prior or learn_prior, or use dense_smoother (method="dense" in replicate), '
            "which takes a BlockPrior too."
        )
    size = data.num_coefficients
    message = "the prior needs a mean (p,) and a covariance (J, p, p) that match the data"
    assert_shape(list(prior), [(size,), (data.num_intervals, size, size)], custom_message=message)
    return Prior(*(jnp.asarray(array, data.widths.dtype) for array in prior))


def check_count(name: str, value: int) -> None:
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")


def check_choice(name: str, value: str, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
