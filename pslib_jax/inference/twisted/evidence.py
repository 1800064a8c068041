"""The Gaussian approximation's evidence, with its gradient."""

import jax
import jax.numpy as jnp
from jax import Array

from pslib_jax.inference.posterior import checked_prior
from pslib_jax.inference.twisted.variational import gaussian_fit
from pslib_jax.model.likelihood import expected_log_likelihood
from pslib_jax.model.prior import Prior
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.loops import compiled

# The gradient is exact only at the optimum, so it needs a closer fit than a proposal does.
_TOLERANCE = 1e-7


@compiled()
def gaussian_evidence(data: RiskSets, prior: Prior) -> Array:
    """The evidence lower bound of `gaussian_fit`: a deterministic stand-in for the log evidence.

    It works under `grad`, in the prior and, through `risk_sets`, in the covariates. The gradient
    costs one more pass over the data, because nothing is differentiated through the iteration.
    """
    return _evidence(data, checked_prior(data, prior))


@jax.custom_jvp
def _evidence(data: RiskSets, prior: Prior) -> Array:
    return gaussian_fit(data, prior, tolerance=_TOLERANCE).log_evidence


@_evidence.defjvp
@compiled()
def _evidence_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (data, prior), (data_tangent, prior_tangent) = primals, tangents
    fit = gaussian_fit(data, prior, tolerance=_TOLERANCE)
    # The bound is stationary in the Gaussian, which can therefore be held fixed.
    _, through_data = jax.jvp(
        lambda rows: expected_log_likelihood(rows, fit.mean, fit.cov), (data,), (data_tangent,)
    )
    score, curvature = fit.chain.score, fit.chain.curvature
    cov_gradient = (jnp.einsum("jp,jq->jpq", score, score) - curvature) / 2
    through_prior = score[0] @ prior_tangent.mean + (cov_gradient * prior_tangent.cov).sum()
    return fit.log_evidence, through_data + through_prior
