"""The log-likelihood's expected value, gradient and Hessian under a Gaussian, in closed form."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pslib_jax.model.likelihood import MAX_HALF_VARIANCE, half_variance
from pslib_jax.model.risk import RiskSets, exposure, fold_risk_set, tiles_to_visit

_MAX_SHARED = 48  # coefficients; above this a tile's products z z' take too much memory


def _with_ones(design: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(design[:1]), design])


def _by_interval(data: RiskSets, intervals: Array, means: Array, covs: Array) -> Array:
    def one(inputs: tuple[Array, Array, Array]) -> Array:
        interval, mean, cov = inputs

        def visit(total: Array, design: Array, times: Array, _: Array) -> Array:
            rates = times * jnp.exp(mean @ design + half_variance(cov, design))
            return total + (_with_ones(design) * rates[None]) @ _with_ones(design).T

        return fold_risk_set(visit, jnp.zeros((len(mean) + 1,) * 2, mean.dtype), data, interval)

    return lax.map(one, (intervals, means, covs))


def _by_tile(data: RiskSets, intervals: Array, means: Array, covs: Array) -> Array:
    """All intervals share a tile's products z z', so a few large matrix products do the work."""
    count, size = len(intervals), data.num_coefficients + 1
    forms = jnp.pad(covs / 2, ((0, 0), (1, 0), (1, 0))).reshape(count, -1)

    def visit(index: Array, total: Array) -> Array:
        tile = jax.tree.map(lambda array: array[index], data.rows)
        extended = _with_ones(tile.design)
        products = (extended[:, None] * extended[None]).reshape(size**2, -1)
        times = jax.vmap(exposure, (None, 0, 0))(tile, intervals, data.widths[intervals])
        log_rates = means @ tile.design + jnp.minimum(forms @ products, MAX_HALF_VARIANCE)
        return total + jnp.where(times > 0, times * jnp.exp(log_rates), 0) @ products.T

    # The tiles that hold only padding come last.
    used = tiles_to_visit(data.span[:, 1] >= 0)
    return lax.fori_loop(0, used, visit, jnp.zeros_like(forms)).reshape(count, size, size)


def expected_moments(
    data: RiskSets, intervals: Array, means: Array, covs: Array
) -> tuple[Array, Array, Array]:
    """For each interval, the sums of r, r z and r z z' over its rows, with r = t E exp(z'beta)."""
    shared = len(intervals) > 1 and data.num_coefficients <= _MAX_SHARED
    total = (_by_tile if shared else _by_interval)(data, intervals, means, covs)
    return total[:, 0, 0], total[:, 0, 1:], total[:, 1:, 1:]
