"""The piecewise exponential model as pure JAX functions: data, likelihood, prior, simulation."""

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
