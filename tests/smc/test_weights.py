import jax.numpy as jnp
import numpy as np

from pslib_jax.smc.weights import family_size, weighted_moments


def test_weighted_moments_match_numpy():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(9, 2)), rng.dirichlet(np.ones(9))
    mean, sd = weighted_moments(jnp.asarray(points), jnp.log(weights))
    np.testing.assert_allclose(mean, weights @ points, rtol=1e-5)
    np.testing.assert_allclose(sd**2, np.diag(np.cov(points.T, aweights=weights, ddof=0)), 1e-5)


def test_a_family_counts_once_with_all_its_weight():
    size = family_size(jnp.array([3, 0, 3, 3]), jnp.array([0.1, 0.5, 0.2, 0.2]), 4)
    np.testing.assert_allclose(size, 2, rtol=1e-6)
