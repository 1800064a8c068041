"""The result that both smoothers return."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets


class SmootherDiagnostics(NamedTuple):
    """How a run went. Compiled code cannot raise, so failure is a value here.

    Attributes:
        ess: for each stage of the method, the effective sample size (J,) in each interval.
        mc_error: (J, p) estimated Monte Carlo standard error of the mean. After resampling it
            errs on the high side.
        log_evidence_error: the same for the log evidence.
        converged: whether the Gaussian approximation settled.
        finite: false if the run broke down and its results mean nothing.
        num_moves: Hamiltonian moves made by `rejuvenate`.
    """

    ess: dict[str, Array]
    mc_error: Array
    log_evidence_error: Array
    converged: Array
    finite: Array
    num_moves: Array


class Posterior(NamedTuple):
    """A particle approximation of the posterior of the coefficient path.

    Attributes:
        mean: (J, p). It uses the weighted particles, so it is more exact than the paths' average.
        sd: (J, p).
        paths: (K, J, p) equally weighted joint draws.
        log_evidence: the log of an unbiased estimate of the marginal likelihood.
        diagnostics: a `SmootherDiagnostics`.
    """

    mean: Array
    sd: Array
    paths: Array
    log_evidence: Array
    diagnostics: SmootherDiagnostics


def all_finite(*arrays: Array) -> Array:
    return jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()


def checked_prior(data: RiskSets, prior: Prior) -> Prior:
    """The prior in the data's precision, once its shapes are seen to match."""
    size = data.num_coefficients
    message = "the prior needs a mean (p,) and a covariance (J, p, p) that match the data"
    chex.assert_shape(
        list(prior), [(size,), (data.num_intervals, size, size)], custom_message=message
    )
    return Prior(*(jnp.asarray(array, data.widths.dtype) for array in prior))


def check_count(name: str, value: int) -> None:
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
