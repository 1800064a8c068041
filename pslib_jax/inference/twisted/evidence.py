"""The Gaussian approximation's evidence, with its gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pslib_jax.inference.arguments import checked_prior
from pslib_jax.inference.twisted.variational import gaussian_fit
from pslib_jax.model.likelihood import expected_log_likelihood
from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.loops import compiled

# The gradient is exact only at the optimum, so it needs a closer fit than a proposal does.
_TOLERANCE = 1e-7


@compiled("return_converged")
def gaussian_evidence(data: RiskSets, prior: Prior, *, return_converged: bool = False) -> Any:
    """The evidence lower bound of `gaussian_fit`: a deterministic stand-in for the log evidence.

    It works under `grad`, in the prior and, through `risk_sets`, in the covariates. The gradient
    costs one more pass over the data, because nothing is differentiated through the iteration.

    Args:
        return_converged: return the pair (bound, whether the fit settled), which suits
            `grad(..., has_aux=True)`. If it did not settle, the bound is loose and its gradient
            is wrong. Static under `jit`.
    """
    bound, converged = _evidence(data, checked_prior(data, prior))
    return (bound, converged) if return_converged else bound


@jax.custom_jvp
def _evidence(data: RiskSets, prior: Prior) -> tuple[Array, Array]:
    fit = gaussian_fit(data, prior, tolerance=_TOLERANCE)
    return fit.log_evidence, fit.converged


@_evidence.defjvp
def _evidence_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    result, slope = _result_and_slope(primals, tangents)
    return result, (slope, np.zeros((), jax.dtypes.float0))


@compiled()
def _result_and_slope(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], Array]:
    (data, prior), (data_tangent, prior_tangent) = primals, tangents
    fit = gaussian_fit(data, prior, tolerance=_TOLERANCE)
    # The bound is stationary in the Gaussian, which can therefore be held fixed.
    _, through_data = jax.jvp(
        lambda rows: expected_log_likelihood(rows, fit.mean, fit.cov), (data,), (data_tangent,)
    )
    score, curvature = fit.chain.score, fit.chain.curvature
    cov_gradient = (jnp.einsum("jp,jq->jpq", score, score) - curvature) / 2
    through_prior = score[0] @ prior_tangent.mean + (cov_gradient * prior_tangent.cov).sum()
    return (fit.log_evidence, fit.converged), through_data + through_prior
