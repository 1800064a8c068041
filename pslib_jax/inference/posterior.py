"""The result that both smoothers return."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from pslib_jax.smc.arrays import Array


class SmootherDiagnostics(NamedTuple):
    """How a run went. Compiled code cannot raise, so failure is a value here.

    Attributes:
        ess: a dict that gives, for each stage of the method, the effective sample size in each
            interval, of shape (intervals,).
        mc_error: (intervals, coefficients) the estimated Monte Carlo standard error of the
            posterior mean. After resampling it errs on the high side.
        log_evidence_error: the same for the log evidence.
        converged: whether the Gaussian approximation settled.
        finite: false if the run broke down and its results mean nothing.
        num_moves: how many Hamiltonian moves were made, by `rejuvenate` or by `dense_smoother`.
    """

    ess: Mapping[str, Array]
    mc_error: Array
    log_evidence_error: Array
    converged: Array
    finite: Array
    num_moves: Array


class Posterior(NamedTuple):
    """A particle approximation of the posterior of the coefficient path.

    Attributes:
        mean: (intervals, coefficients) the posterior means. They use the weighted particles, so
            they are more exact than the average of `paths`.
        sd: (intervals, coefficients) the posterior standard deviations.
        paths: (particles, intervals, coefficients) equally weighted joint draws of the path.
        log_evidence: the log of an unbiased estimate of the marginal likelihood.
        diagnostics: a `SmootherDiagnostics`, which says whether to trust the run.
    """

    mean: Array
    sd: Array
    paths: Array
    log_evidence: Array
    diagnostics: SmootherDiagnostics


def all_finite(*arrays: Array) -> Array:
    return jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()
