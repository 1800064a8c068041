"""The Gaussian approximation's evidence, with its gradient.

The evidence lower bound is a maximum over Gaussians. Its first derivative is therefore the one with
the best Gaussian held fixed (the envelope theorem), and nothing is differentiated through the
iteration. A second derivative would also need the Gaussian's own change, so it is refused.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from pslib_jax.inference.arguments import checked_prior
from pslib_jax.inference.dense.bound import bound_at, maximise_bound
from pslib_jax.inference.dense.gaussian import DenseGaussian
from pslib_jax.inference.twisted.variational import GaussianFit, bound_near, gaussian_fit
from pslib_jax.model.prior import AnyPrior, Prior, in_general_form
from pslib_jax.model.survival import Data, as_risk_sets, as_survival_data
from pslib_jax.smc.arrays import Array
from pslib_jax.smc.loops import compiled

# The gradient is exact only at the optimum, so it needs a closer fit than a proposal does. The
# dense algebra cannot come so close in float32.
_TOLERANCE, _DENSE_ROUNDING = 1e-7, 1000
_LEAST_STEP = 1e-14  # variance, as a share of the first interval's


@compiled("return_converged")
def gaussian_evidence(data: Data, prior: AnyPrior, *, return_converged: bool = False) -> Any:
    """Approximate the log marginal likelihood, with no randomness and with a gradient.

    The value is the evidence lower bound of the best Gaussian approximation of the posterior. With
    censoring intervals, a frailty or unknown scales, the bound is itself approximate.

    It works under `grad`, in the prior and, through `risk_sets` or `survival_data`, in the
    covariates and the offset. The gradient costs one more pass over the data. Second derivatives
    raise a `TypeError`.

    Args:
        data: the study, from `risk_sets`, `survival_data` or `prepare`.
        prior: a `Prior` or a `BlockPrior`.
        return_converged: also return whether the approximation settled, which suits
            `grad(..., has_aux=True)`. If it did not settle, the bound is loose and its gradient is
            wrong. Static under `jit`.

    Returns:
        The bound, a scalar. With `return_converged`, the pair of the bound and a boolean.

    Examples:
        >>> print(f"{inference.gaussian_evidence(data, prior):.1f}")
        -119.8
    """
    data = as_survival_data(data)
    if isinstance(prior, Prior) and data.spans is None and data.groups is None:
        sets = as_risk_sets(data)
        bound, converged = _evidence(sets, checked_prior(sets, prior))
    else:
        bound, converged = _evidence(*in_general_form(data, _off_zero(prior)))
    return (bound, converged) if return_converged else bound


def _off_zero(prior: AnyPrior) -> AnyPrior:
    """Dense algebra takes a root of each step's variance, which has no derivative at 0."""
    if not isinstance(prior, Prior):
        return prior
    least = _LEAST_STEP * jax.lax.stop_gradient(jnp.diag(jnp.diag(prior.cov[0])))
    return prior._replace(cov=prior.cov + least[None])


@jax.custom_jvp
def _best_gaussian(data: Any, prior: AnyPrior) -> GaussianFit | DenseGaussian:
    """By the Kalman chain for a random walk, and otherwise by dense algebra."""
    if isinstance(prior, Prior):
        return gaussian_fit(data, prior, tolerance=_TOLERANCE)
    rounding = _DENSE_ROUNDING * float(jnp.finfo(prior.mean.dtype).eps)
    return maximise_bound(data, prior, max(_TOLERANCE, rounding))


@_best_gaussian.defjvp
def _refuse_second_derivative(primals: tuple, tangents: tuple) -> NoReturn:
    raise TypeError(
        "gaussian_evidence has first derivatives only: its gradient holds the Gaussian fit fixed, "
        "which is wrong at second order. For a Hessian, take finite differences of the gradient in "
        "float64, or differentiate log_density, which has derivatives of every order."
    )


def _bound(data: Any, prior: Any, gaussian: GaussianFit | DenseGaussian) -> Array:
    if isinstance(gaussian, GaussianFit):
        return bound_near(data, prior, gaussian)
    return bound_at(data, prior, gaussian)


@jax.custom_jvp
def _evidence(data: Any, prior: AnyPrior) -> tuple[Array, Array]:
    gaussian = _best_gaussian(data, prior)
    return _bound(data, prior, gaussian), gaussian.converged


@_evidence.defjvp
def _evidence_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    gaussian = _best_gaussian(*primals)
    bound, slope = jax.jvp(lambda data, prior: _bound(data, prior, gaussian), primals, tangents)
    return (bound, gaussian.converged), (slope, np.zeros((), jax.dtypes.float0))
