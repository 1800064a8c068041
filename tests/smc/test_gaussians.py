import jax
import numpy as np
import pytest
from scipy import linalg, stats

from pslib_jax.smc.gaussian import balanced_normal, factor, log_density, psd_root, whitener
from pslib_jax.smc.kalman import Sites, color, smooth

pytestmark = pytest.mark.usefixtures("float64")


def random_cov(rng, size, rank):
    root = rng.normal(size=(size, rank))
    return root @ root.T


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_roots_and_whiteners_of_badly_scaled_and_singular_covariances(rank):
    units = np.array([1e-7, 1, 1e6, 3])
    cov = random_cov(np.random.default_rng(rank), 4, rank) * np.outer(units, units)
    root, (white, full_rank) = psd_root(cov), whitener(cov)
    np.testing.assert_allclose(root @ root.T, cov, rtol=1e-9)
    np.testing.assert_allclose(cov @ white.T @ white @ cov, cov, rtol=1e-8)
    assert full_rank == (rank == 4)


def test_an_indefinite_matrix_has_no_root():
    assert np.isnan(psd_root(np.array([[1.0, 2], [2, 1]]))).any()


def test_density_matches_scipy():
    rng = np.random.default_rng(0)
    cov, points = random_cov(rng, 3, 5), rng.normal(size=(6, 3))
    expected = stats.multivariate_normal(cov=cov).logpdf(points)
    np.testing.assert_allclose(log_density(points, factor(cov, float)), expected)


def test_balanced_noise_sums_to_zero_and_is_still_standard_normal():
    noise = np.asarray(balanced_normal(jax.random.key(0), (20_000, 3, 1), float))
    np.testing.assert_allclose(noise.sum(axis=1), 0, atol=1e-12)
    assert stats.kstest(noise[:, 0, 0], "norm").pvalue > 1e-4


@pytest.mark.parametrize("static", [False, True])
def test_smoother_matches_dense_conditioning(static):
    rng, count, size = np.random.default_rng(1), 4, 3
    roots = rng.normal(size=(count, size, size))
    roots[1:, 1] *= not static
    start = rng.normal(size=size)
    precisions = np.array([random_cov(rng, size, rank) for rank in (3, 0, 1, 5)])
    sites = Sites(rng.normal(size=(count, size)), precisions)
    chain = jax.jit(smooth)(start, roots, sites)

    walk = np.kron(np.tri(count), np.eye(size)) @ linalg.block_diag(*roots)
    precision, origin = linalg.block_diag(*precisions), np.tile(start, count)
    noise_cov = np.linalg.inv(np.eye(count * size) + walk.T @ precision @ walk)
    noise_mean = noise_cov @ walk.T @ (sites.shift.ravel() - precision @ origin)
    cov = walk @ noise_cov @ walk.T
    np.testing.assert_allclose(chain.mean.ravel(), origin + walk @ noise_mean)
    np.testing.assert_allclose(chain.cov, np.einsum("jpjq->jpq", cov.reshape((count, size) * 2)))
    spread = np.trace(noise_cov) - count * size - np.linalg.slogdet(noise_cov)[1]
    np.testing.assert_allclose(chain.divergence, (noise_mean @ noise_mean + spread) / 2)
    root = color(chain, np.eye(count * size).reshape(count, size, -1)).reshape(count * size, -1)
    np.testing.assert_allclose(root @ root.T, cov, atol=1e-12)
    assert (np.ptp(chain.mean[:, 1]) == 0) == static
