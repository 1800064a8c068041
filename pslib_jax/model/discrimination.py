"""The paper's expected discrimination measure (EDM) between a true and a fitted model."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from pslib_jax.smc.loops import compiled
from pslib_jax.smc.shapes import assert_shape


@compiled("num_nodes")
def expected_discrimination(
    design: Array, true_path: Array, paths: Array, edges: Array, *, num_nodes: int = 8
) -> Array:
    """Measure how far a posterior's predictions are from a known truth. Lower is better.

    It is the Kullback-Leibler divergence of the posterior predictive time of the event from the
    true one, both given an event by the last edge, averaged over the rows of `design`.

    Args:
        design: (rows, coefficients) the covariates of test subjects, with the intercept's column.
        true_path: (intervals, coefficients) the true coefficients.
        paths: (draws, intervals, coefficients) joint posterior draws on the same intervals.
        edges: (intervals + 1,) the ends of the intervals, in rising order.
        num_nodes: the number of quadrature nodes in each interval. Static under `jit`.

    Returns:
        The divergence, a scalar, which is 0 if every draw is the true path.

    Examples:
        >>> draws = jnp.stack([path + 0.5, path + 1.0])
        >>> print(f"{model.expected_discrimination(design, path, draws, edges):.2f}")
        0.33
    """
    assert_shape(paths, (None, *true_path.shape))
    widths = jnp.diff(edges)
    # Gauss-Legendre in the true conditional probability, so that the nodes follow the mass however
    # steep the density is. Bending the scale at its upper end tames the logarithm there.
    nodes, weights = np.polynomial.legendre.leggauss(num_nodes)
    rest = (1 - nodes) / 2
    levels, node_weights = jnp.asarray([1 - rest**2, rest * weights], paths.dtype)

    def conditional(log_rates: Array, offsets: Array) -> Array:
        """log f(u) / F(t) at `offsets` (J, nodes) into each interval, for a mixture of paths."""
        hazards = jnp.exp(log_rates) * widths[None]
        before = jnp.cumsum(jnp.pad(hazards[:, :-1], ((0, 0), (1, 0))), axis=1)
        log_f = (log_rates - before)[..., None] - jnp.exp(log_rates)[..., None] * offsets[None]
        return logsumexp(log_f, axis=0) - jnp.log(-jnp.expm1(-hazards.sum(axis=1)).sum())

    def one_subject(z: Array) -> Array:
        log_rate = true_path @ z
        hazard = jnp.exp(log_rate) * widths
        within = -jnp.expm1(-hazard)
        mass = within * jnp.exp(-jnp.cumsum(jnp.pad(hazard[:-1], (1, 0))))
        offsets = -jnp.log1p(-within[:, None] * levels[None]) * jnp.exp(-log_rate)[:, None]
        log_ratio = conditional(log_rate[None], offsets) - conditional(paths @ z, offsets)
        return jnp.where(mass > 0, mass * (log_ratio @ node_weights), 0).sum() / mass.sum()

    return lax.map(one_subject, design).mean()
