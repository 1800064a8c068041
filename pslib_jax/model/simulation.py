"""Survival times from the model, and the paper's simulation design."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pslib_jax.smc.loops import compiled

_INTERVAL_WIDTH = 20.0
_STEP_SD = 0.5
_FIRST_LOG_HAZARD = -11.0


class Simulation(NamedTuple):
    """A simulated study and the truth behind it, as `simulate` returns them.

    Attributes:
        covariates: (subjects, covariates), without the intercept.
        time: (subjects,) the time of the event or of censoring.
        event: (subjects,) True where the time is an event.
        edges: (intervals + 1,) the ends of the intervals.
        coefficients: (intervals, covariates + 1) the true path, with the intercept first.
    """

    covariates: Array
    time: Array
    event: Array
    edges: Array
    coefficients: Array

    @property
    def design(self) -> Array:
        """A column of ones and then the covariates, of shape (subjects, covariates + 1)."""
        return jnp.concatenate([jnp.ones_like(self.time)[..., None], self.covariates], axis=-1)


@compiled()
def sample_times(key: Array, design: Array, path: Array, edges: Array) -> Array:
    """Draw an event time for each subject, under a given path of the coefficients.

    Nobody is censored: the last interval's hazard continues past the last edge.

    Args:
        key: a JAX random key.
        design: (rows, coefficients) the covariates. Include a column of ones for the baseline
            hazard.
        path: (intervals, coefficients) the coefficients in each interval.
        edges: (intervals + 1,) the ends of the intervals, in rising order.

    Returns:
        The event times, of shape (rows,).

    Examples:
        >>> model.sample_times(key, design, path, edges).shape
        (100,)
    """

    def step(state: tuple[Array, Array], interval: tuple) -> tuple[tuple[Array, Array], None]:
        (time, hazard_left), (beta, width) = state, interval
        rate = jnp.exp(design @ beta)
        spent = jnp.where(hazard_left > 0, jnp.minimum(hazard_left / rate, width), 0)
        return (time + spent, jnp.where(spent < width, 0, hazard_left - rate * width)), None

    # -log(u) with u < 1 is never 0, so that no event falls on the origin.
    hazard = -jnp.log(jax.random.uniform(key, design.shape[:1], design.dtype))
    widths = jnp.diff(edges).astype(design.dtype).at[-1].set(jnp.inf)
    return lax.scan(step, (jnp.full_like(hazard, edges[0]), hazard), (path, widths))[0][0]


@compiled("num_subjects", "num_covariates", "num_intervals", "scheme")
def simulate(
    key: Array,
    num_subjects: int,
    num_covariates: int,
    num_intervals: int = 26,
    *,
    censoring: float | Array = 0.25,
    scheme: Literal["paper", "independent"] = "paper",
) -> Simulation:
    """Simulate a study from the design of the PSLiB paper.

    The intervals have width 20, and the log baseline hazard in interval j, counted from 1, is -11 +
    log j. The covariates are standard normal, and their effects walk from 0 in steps of variance
    0.25. Everyone still at risk at the last edge is censored there, on top of `censoring`. The
    three counts and `scheme` are static under `jit`.

    Args:
        key: a JAX random key.
        num_subjects: the number of subjects.
        num_covariates: the number of covariates, not counting the intercept.
        num_intervals: the number of intervals.
        censoring: the probability that a subject is picked for censoring.
        scheme: "paper" flags the picked subjects as censored at their own event time, which
            multiplies the hazard that a fit sees by `1 - censoring`. "independent" censors them at
            a time uniform over the study, unless the event comes first; that leaves the hazard as
            it is.

    Returns:
        A `Simulation`, with the data and the true path.

    Examples:
        >>> study = model.simulate(key, num_subjects=100, num_covariates=2)
        >>> study.design.shape, study.coefficients.shape
        ((100, 3), (26, 3))
    """
    if scheme not in ("paper", "independent"):
        raise ValueError(f"scheme must be 'paper' or 'independent', not {scheme!r}")
    covariate_key, path_key, time_key, flag_key, dropout_key = jax.random.split(key, 5)
    covariates = jax.random.normal(covariate_key, (num_subjects, num_covariates))
    effects = _STEP_SD * jax.random.normal(path_key, (num_intervals, num_covariates)).cumsum(axis=0)
    counts = jnp.arange(num_intervals + 1, dtype=covariates.dtype)
    path = jnp.column_stack([_FIRST_LOG_HAZARD + jnp.log(counts[1:]), effects])
    edges = _INTERVAL_WIDTH * counts
    design = jnp.column_stack([jnp.ones(num_subjects, covariates.dtype), covariates])
    time = sample_times(time_key, design, path, edges)
    picked = jax.random.uniform(flag_key, time.shape) < censoring
    if scheme == "paper":
        end, event = edges[-1], ~picked & (time <= edges[-1])
    else:
        dropout = edges[-1] * (1 - jax.random.uniform(dropout_key, time.shape))
        end = jnp.where(picked, dropout, edges[-1])
        event = time <= end
    return Simulation(covariates, jnp.minimum(time, end), event, edges, path)
