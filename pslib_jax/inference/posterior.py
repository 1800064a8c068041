"""The result that both smoothers return."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from pslib_jax.smc.arrays import Array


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

    ess: Mapping[str, Array]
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
