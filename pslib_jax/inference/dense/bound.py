"""The evidence lower bound of the wider model, in a form that can be differentiated.

    bound = E_q log L  -  KL(q || prior)  +  log p(log s) - log p(0),

at the best Gaussian q and the best scales s. The last two terms stand for the integral over the
scales, as if their posterior were as wide as their prior.

At a maximum over q and s, the bound's derivative in the data or the prior is the one with q and s
held fixed. That needs the very maximum of the number that is computed. The sampler's own iteration
only comes near it where there are spans or a frailty, so here the steps come from `jax.grad`:

    E_q gradient of log L = d E_q log L / d mean
    E_q Hessian of log L  = 2 d E_q log L / d covariance

(Opper and Archambeau 2009, Neural Computation 21). Under this q, a frailty's variance is
independent of the path.
"""

import jax
import jax.numpy as jnp

from pslib_jax.inference.dense.averaging import Belief, belief_about, expected_log_likelihood
from pslib_jax.inference.dense.expansion import Expansion
from pslib_jax.inference.dense.gaussian import DenseGaussian, belief_of, dense_gaussian, model_of
from pslib_jax.model.blocks import BlockPrior, log_scale_prior
from pslib_jax.model.survival import SurvivalData
from pslib_jax.smc.arrays import Array, compiled_unless_numpy


def _exact_expansion(data: SurvivalData, basis: Array, belief: Belief) -> Expansion:
    prior_mean = belief.marginals.mean[0] - basis[0] @ belief.mean

    def expected(mean: Array, cov: Array) -> Array:
        return expected_log_likelihood(data, basis, belief_about(prior_mean, basis, mean, cov))

    value, (by_mean, by_cov) = jax.value_and_grad(expected, (0, 1))(belief.mean, belief.cov)
    return Expansion(value, by_mean, -(by_cov + by_cov.T))


def maximise_bound(data: SurvivalData, prior: BlockPrior, tolerance: float) -> DenseGaussian:
    return dense_gaussian(data, prior, tolerance=tolerance, expand=_exact_expansion)


@compiled_unless_numpy()
def bound_at(data: SurvivalData, prior: BlockPrior, gaussian: DenseGaussian) -> Array:
    """The bound for a given q, which is stated for the prior's noise, and given scales."""
    model, log_scales = model_of(data, prior), gaussian.position.log_scales
    belief = belief_of(model, gaussian.position, gaussian.whitened)
    at_mode = log_scale_prior(jnp.zeros_like(log_scales), prior.tail)
    for_scales = (log_scale_prior(log_scales, prior.tail) - at_mode).sum()
    expected = expected_log_likelihood(data, model.basis, belief)
    return expected - gaussian.whitened.divergence + for_scales
