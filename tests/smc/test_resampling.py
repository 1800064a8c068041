import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pslib_jax.smc.resampling import multinomial, shuffled_systematic, systematic
from pslib_jax.smc.weights import effective_size, family_error, normalize

WEIGHTS = st.lists(st.sampled_from([0.0, 1e-9, 0.1, 1.0, 7.0]), min_size=40, max_size=40).filter(
    any
)
quick = settings(derandomize=True, deadline=None, max_examples=40, database=None)


@quick
@given(WEIGHTS, st.floats(0, 1, width=32, exclude_max=True))
def test_systematic_counts_are_within_one_of_their_expectation(weights, uniform):
    weights = np.array(weights) / sum(weights)
    indices = jax.jit(systematic, static_argnums=2)(jnp.log(weights), jnp.float32(uniform), 100)
    counts = np.bincount(indices, minlength=40)
    assert (np.abs(counts - 100 * weights) < 1 + 1e-4).all()
    assert (counts[weights == 0] == 0).all()


def test_uniforms_of_exactly_zero_or_one_select_live_particles_and_disturb_no_others():
    log_weights = jnp.log(jnp.array([0, 0.25, 0, 0.75, 0], jnp.float32))
    uniforms = jnp.array([0, 0.2, 0.3, 1 - 2**-24, 1], jnp.float32)
    assert multinomial(log_weights, uniforms).tolist() == [1, 1, 3, 3, 3]


def test_shuffling_keeps_the_counts_and_loses_the_order():
    rng = np.random.default_rng(0)
    log_weights, uniforms = jnp.log(rng.dirichlet(np.ones(500))), jnp.array(rng.random(1001))
    indices = np.asarray(shuffled_systematic(log_weights, uniforms))
    np.testing.assert_array_equal(np.sort(indices), systematic(log_weights, uniforms[0], 1000))
    assert abs(np.corrcoef(indices, np.arange(1000))[0, 1]) < 4 / np.sqrt(1000)


def test_failed_weights_count_as_zero_and_total_failure_reaches_the_evidence():
    log_weights, total = normalize(jnp.array([jnp.nan, 1000.0, jnp.inf, 1000.0]))
    np.testing.assert_allclose(np.exp(log_weights), [0, 0.5, 0, 0.5])
    np.testing.assert_allclose(total, 1000 + np.log(2))
    log_weights, total = normalize(jnp.full(4, jnp.nan))
    assert total == -np.inf
    np.testing.assert_allclose(effective_size(log_weights), 4)


def test_copies_of_a_particle_do_not_shrink_the_error():
    points = np.random.default_rng(0).normal(size=(50, 1))
    error = family_error(np.repeat(points, 4, 0), np.full(200, 1 / 200), np.repeat(range(50), 4))
    np.testing.assert_allclose(error, points.std() / np.sqrt(50), rtol=1e-5)


@pytest.mark.parametrize("xp", [np, jnp])
def test_weights_that_are_nan_still_pick_a_particle(xp):
    picks = multinomial(xp.full(5, xp.nan), xp.linspace(0.1, 0.9, 7))
    assert ((picks >= 0) & (picks < 5)).all()
