"""The piecewise exponential likelihood: log L_j = beta'(Z'd) - sum_i t_ij exp(z_i'beta)."""

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from pslib_jax.model.risk import RiskSets, Rows, exposure, fold_risk_set
from pslib_jax.smc.loops import compiled

# The cap on z'Vz / 2 in E exp(z'beta). It keeps a very diffuse Gaussian from overflowing.
MAX_HALF_VARIANCE = 20.0


@compiled()
def log_likelihood(data: RiskSets, path: Array) -> Array:
    """The log-likelihood of one coefficient path (J, p).

    Differentiable in both modes, in the path and in the data. Use `vmap` for several paths.
    """
    chex.assert_shape(path, (data.num_intervals, data.num_coefficients))
    return expected_log_likelihood(data, path, None)


def expected_log_likelihood(data: RiskSets, mean: Array, cov: Array | None) -> Array:
    """E log L under Gaussian marginals, in a form that reverse-mode differentiation can follow."""
    intervals = jnp.arange(data.num_intervals, dtype=jnp.int32)

    @jax.checkpoint
    def expected_events(tile: Rows) -> Array:
        times = jax.vmap(exposure, (None, 0, 0))(tile, intervals, data.widths)
        log_rates = mean @ tile.design
        if cov is not None:
            log_rates += jax.vmap(half_variance, (0, None))(cov, tile.design)
        return (times * jnp.exp(jnp.where(times > 0, log_rates, 0))).sum()

    return (mean * data.event_sums).sum() - lax.map(expected_events, data.rows, batch_size=16).sum()


def half_variance(cov: Array, design: Array) -> Array:
    return jnp.minimum(((cov @ design) * design).sum(axis=0) / 2, MAX_HALF_VARIANCE)


@compiled()
def interval_log_likelihood(data: RiskSets, interval: Array | int, particles: Array) -> Array:
    """log L_j (K,) for particles (K, p) in one interval, counted from 0.

    Only rows at risk are visited, a tile at a time. Differentiable in forward mode.
    """
    chex.assert_shape(particles, (None, data.num_coefficients))
    dtype = particles.dtype

    def visit(total: Array, design: Array, times: Array, _: Array) -> Array:
        return total + _expected_events(particles, design, times).sum(axis=1)

    total = fold_risk_set(visit, jnp.zeros(len(particles), dtype), data, jnp.asarray(interval))
    return particles @ data.event_sums[interval].astype(dtype) - total


def _expected_events(particles: Array, design: Array, rates: Array) -> Array:
    """(K, T), in the particles' precision. Nearly all of a fit's time is spent here.

    The rates enter through the product, which leaves XLA one fused product, exponential and sum.
    """
    dtype = particles.dtype
    log_rates = jnp.where(rates > 0, jnp.log(jnp.where(rates > 0, rates, 1)), -1e4).astype(dtype)
    extended = jnp.concatenate([particles, jnp.ones_like(particles[:, :1])], axis=1)
    return jnp.exp(extended @ jnp.concatenate([design.astype(dtype), log_rates[None]]))


def centred_log_likelihood(
    data: RiskSets, interval: Array, centre: Array, deviations: Array
) -> tuple[Array, Array]:
    """log L_j(centre), and how much each of the deviations (K, p) adds to it.

    The large part is thus computed once, in the data's precision, and float32 suffices for the
    small parts even with a million rows.
    """
    dtype = deviations.dtype

    def visit(totals: tuple[Array, Array], design: Array, times: Array, _: Array) -> tuple:
        rates = times * jnp.exp(centre @ design)
        base = rates.sum()
        change = _expected_events(deviations, design, rates).sum(axis=1) - base.astype(dtype)
        return totals[0] + base, totals[1] + change

    zeros = jnp.zeros((), centre.dtype), jnp.zeros(len(deviations), dtype)
    base, change = fold_risk_set(visit, zeros, data, interval)
    sums = data.event_sums[interval]
    return centre @ sums - base, deviations @ sums.astype(dtype) - change


def centred_log_likelihood_and_gradient(
    data: RiskSets, interval: Array, centre: Array, deviations: Array
) -> tuple[Array, Array]:
    """What each of the deviations (K, p) adds to log L_j(centre), and the gradient there."""
    dtype = deviations.dtype

    def visit(total: Array, design: Array, times: Array, _: Array) -> Array:
        rates = times * jnp.exp(centre @ design)
        # With a leading row of ones, one product gives the sum and its gradient.
        terms = jnp.concatenate([rates[None], rates[None] * design]).astype(dtype)
        return total + (jnp.exp(deviations @ design.astype(dtype)) - 1) @ terms.T

    def at_centre(total: Array, design: Array, times: Array, _: Array) -> Array:
        return total + design @ (times * jnp.exp(centre @ design))

    zeros = jnp.zeros((len(deviations), data.num_coefficients + 1), dtype)
    change = fold_risk_set(visit, zeros, data, interval)
    sums = data.event_sums[interval]
    score = sums - fold_risk_set(at_centre, jnp.zeros_like(centre), data, interval)
    return deviations @ sums.astype(dtype) - change[:, 0], score.astype(dtype)[None] - change[:, 1:]
