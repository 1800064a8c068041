"""`pareto_k` against tails of a known shape, and against ArviZ's Pareto smoothing."""

import math

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pslib_jax.smc.tails import pareto_k
from tests.exact import assert_agrees

# Each makes log weights from a generator and a size.
WEIGHTS = {
    "bounded": lambda rng, size: np.log(rng.random(size)),
    "lognormal": lambda rng, size: rng.normal(size=size),
    "narrow proposal": lambda rng, size: 0.4 * rng.normal(size=size) ** 2,
    "no mean": lambda rng, size: 1.5 * rng.exponential(size=size),
    "some of zero": lambda rng, size: np.where(np.arange(size) % 3, rng.normal(size=size), -np.inf),
}


def by_arviz(log_weights):
    return float(arviz.psislw(np.array(log_weights, np.float64), reff=1)[1])


@pytest.mark.parametrize("shape", [-0.3, 0, 0.3, 0.7, 1.2])
def test_the_shape_of_generalised_pareto_weights_is_found(shape):
    """Their excess over any threshold has the same shape."""
    size = 40_000
    weights = stats.genpareto(shape).rvs((40, size), random_state=np.random.default_rng(0))
    # Vehtari et al. fit the largest 3 sqrt(size), and add a prior worth 10 weights at 0.5.
    fitted = 3 * math.sqrt(size)
    expected = (fitted * shape + 10 * 0.5) / (fitted + 10)
    assert_agrees([pareto_k(np.log(it)) for it in weights], expected, power=0.08)


@pytest.mark.parametrize("size", [25, 100, 226, 2000, 16_000])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_numpy_weights_give_the_shape_of_arviz(kind, size):
    log_weights = WEIGHTS[kind](np.random.default_rng(size), size)
    assert pareto_k(log_weights) == pytest.approx(by_arviz(log_weights), abs=1e-9)


def test_jax_weights_give_the_shape_of_arviz(precision):
    rng = np.random.default_rng(0)
    log_weights = jnp.asarray([make(rng, 2000) for make in WEIGHTS.values()], precision)
    with jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(pareto_k))(log_weights)
    assert found.dtype == precision
    rounding = 1e-4 if precision == "float32" else 1e-9
    np.testing.assert_allclose(found, [by_arviz(it) for it in log_weights], rtol=0, atol=rounding)


@pytest.mark.parametrize("constant", [-1e4, 1e4])
def test_weights_too_large_or_small_to_hold_keep_their_shape(constant):
    log_weights = np.random.default_rng(0).normal(size=500)
    assert pareto_k(log_weights + constant) == pytest.approx(by_arviz(log_weights), abs=1e-9)


@pytest.mark.parametrize("hold", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(
    "log_weights", [np.linspace(0, 1, 20), np.zeros(500)], ids=["few", "equal"]
)
def test_weights_with_no_tail_to_fit_have_no_shape(log_weights, hold):
    with np.errstate(all="ignore"):
        assert np.isnan(pareto_k(hold(log_weights)))
