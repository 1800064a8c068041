"""The piecewise exponential model as pure JAX functions: data, likelihood, prior, simulation.

Time is cut into *intervals*, and within each the hazard of a subject with covariates `z` is
constant: `exp(z @ path[j])` in interval `j`. The *path* holds the coefficients of every interval,
so its shape is (intervals, coefficients). The *design* holds the covariates, with a column of ones
for the baseline hazard, so its shape is (rows, coefficients). The functions here neither centre nor
scale it.

The examples of this package use the names that are defined below.

Examples:
    >>> import jax
    >>> import jax.numpy as jnp
    >>> from pslib_jax import model
    >>> key = jax.random.key(0)
    >>> edges = jnp.array([0.0, 1.0, 2.0, 3.0])  # 3 intervals
    >>> path = jnp.array([[-1.0, 0.8], [-1.0, 0.4], [-1.0, 0.0]])  # an effect that fades
    >>> design = jnp.column_stack([jnp.ones(100), jnp.arange(100) % 2])  # two arms
    >>> onset = model.sample_times(key, design, path, edges)
    >>> time, event = jnp.minimum(onset, 3.0), onset <= 3.0
    >>> data = model.risk_sets(design, time, event, edges)
    >>> prior = model.random_walk_prior(jnp.zeros(2), 4.0, 0.1, num_intervals=3)
"""

from pslib_jax.model.blocks import BlockPrior, block, block_prior, walk
from pslib_jax.model.curves.functions import (
    cumulative_hazard_function,
    hazard_function,
    survival_function,
)
from pslib_jax.model.curves.states import occupancy_function, time_in_state_function
from pslib_jax.model.density import Parameters, constrain, initial_position, log_density
from pslib_jax.model.discrimination import expected_discrimination
from pslib_jax.model.likelihood import interval_log_likelihood, log_likelihood
from pslib_jax.model.prior import Prior, log_prior, random_walk_prior, sample_prior
from pslib_jax.model.risk import RiskSets, risk_sets
from pslib_jax.model.simulation import Simulation, sample_times, simulate
from pslib_jax.model.survival import SurvivalData, survival_data

__all__ = [
    "BlockPrior",
    "Parameters",
    "Prior",
    "RiskSets",
    "Simulation",
    "SurvivalData",
    "block",
    "block_prior",
    "constrain",
    "cumulative_hazard_function",
    "expected_discrimination",
    "hazard_function",
    "initial_position",
    "interval_log_likelihood",
    "log_density",
    "log_likelihood",
    "log_prior",
    "occupancy_function",
    "random_walk_prior",
    "risk_sets",
    "sample_prior",
    "sample_times",
    "simulate",
    "survival_data",
    "survival_function",
    "time_in_state_function",
    "walk",
]
