"""The paper's linear Bayes recursion, which turns a Gaussian prior into a proposal."""

import jax.numpy as jnp
from jax import Array, lax

from pslib_jax.model.risk import fold_risk_set
from pslib_jax.model.survival import Data, as_risk_sets
from pslib_jax.smc.loops import compiled

_MAX_EXPONENT = 80  # exp of more would overflow float32


@compiled()
def linear_bayes_update(
    data: Data, interval: Array | int, means: Array, cov: Array
) -> tuple[Array, Array]:
    """Compute the paper's linear Bayes proposal for one interval, from each parent particle.

    It updates the Gaussian with mean `means[k]` and covariance `cov` by the rows at risk in the
    interval, one row after the other.

    Args:
        data: the study, from `risk_sets`, `survival_data` or `prepare`, with no censoring
            intervals, frailty or excess hazard.
        interval: which interval, counted from 0.
        means: (particles, coefficients) the particles of the interval before, the paper's
            beta_{j-1}.
        cov: (coefficients, coefficients) the covariance of the random walk's step, the paper's U_j.

    Returns:
        The proposals' means (particles, coefficients), and the covariance
        (coefficients, coefficients) that they share. These are the paper's m_j and C_j.

    Examples:
        >>> means, cov = inference.linear_bayes_update(data, 1, jnp.zeros((200, 2)), prior.cov[1])
        >>> means.shape, cov.shape
        ((200, 2), (2, 2))
    """
    data, dtype = as_risk_sets(data), means.dtype

    def cov_step(cov: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        z, event = row
        spread = cov @ z
        return cov - jnp.outer(spread, spread) * event / (1 + event * (z @ spread)), spread

    def visit(state: tuple[Array, Array], design: Array, times: Array, events: Array) -> tuple:
        columns, cov = state
        # A, Q and C do not depend on the particle, and C changes only at an event.
        cov, spreads = lax.cond(
            (events > 0).any(),
            lambda: lax.scan(cov_step, cov, (design.T, events)),
            lambda: (cov, design.T @ cov),
        )
        variances = (spreads * design.T).sum(axis=1)
        gains = spreads / jnp.where(variances > 0, variances, 1)[:, None]
        rows = design.T, gains, jnp.log1p(variances * events), jnp.log(variances * times)
        z, gain, rise, log_load = (array.astype(dtype) for array in rows)

        def mean_step(i: Array, columns: Array) -> Array:
            predictor = log_load[i] + sum(z[i, c] * columns[c] for c in range(len(columns)))
            fall = jnp.log1p(jnp.exp(jnp.minimum(predictor, _MAX_EXPONENT)))
            return columns + gain[i][:, None] * (rise[i] - fall)[None]

        active = (times > 0) | (events > 0)
        start, stop = jnp.argmax(active), len(active) - jnp.argmax(active[::-1])
        return lax.fori_loop(start, stop, mean_step, columns), cov

    state = means.T, cov.astype(data.widths.dtype)
    columns, cov = fold_risk_set(visit, state, data, jnp.asarray(interval, jnp.int32))
    return columns.T, cov
