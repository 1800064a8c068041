"""The bends of a shape's noise, and the inverses of small matrices."""

import numpy as np
import pytest

from pslib_jax.inference.dense.indexed.shapes.bends import LEADING, bend, fit_bends
from pslib_jax.inference.dense.indexed.small import invert_each

AXES = np.array([[0.3, 0.2, 0.1, 0.05], [0.3, -0.2, 0.1, -0.05], [-0.3, 0.1, -0.2, 0.05]])


def skewed(x):
    """A standard normal's log density (G, N) plus terms of the third order and above, and their
    gradient."""
    along = AXES[:, : x.shape[1]] @ x
    rest = np.expm1(along) - along - along**2 / 2
    return -(x**2).sum(axis=1) / 2 - rest.sum(axis=1), -AXES.T @ (np.expm1(along) - along)


def test_the_bends_take_most_of_the_weights_variance_away():
    def log_density(x):
        values, slopes = skewed(x)
        return values, slopes[:, LEADING:]

    noise = np.random.default_rng(0).normal(size=(1, 4, 20_000))
    x, log_jacobian = bend(fit_bends(log_density, np.zeros((1, 4))), noise, 1.0)
    own = (noise**2).sum(axis=1) / 2
    assert (skewed(x)[0] + log_jacobian + own).var() < (skewed(noise)[0] + own).var() / 10


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_the_jacobian_is_that_of_the_map_however_wild_the_terms(size):
    rng, step = np.random.default_rng(size), 1e-6
    bends = fit_bends(
        lambda x: (0.3 * np.sin(x.sum(axis=1) ** 2), x[:, :1].repeat(max(size - LEADING, 0), 1)),
        np.zeros((1, size)),
    )
    noise = 2 * rng.normal(size=(1, size, 200))
    nudges = step * np.eye(size)[:, None, :, None]
    columns = [bend(bends, noise + it, 2.0)[0] - bend(bends, noise - it, 2.0)[0] for it in nudges]
    signs, log_dets = np.linalg.slogdet(np.array(columns)[:, 0].T / (2 * step))
    assert (signs == 1).all()
    np.testing.assert_allclose(bend(bends, noise, 2.0)[1][0], log_dets, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (7, 4, 4), (2, 3, 9, 9)])
def test_small_inverses_are_those_of_lapack(shape):
    roots = np.random.default_rng(0).normal(size=shape)
    matrices = roots @ roots.mT + np.eye(shape[-1])
    inverses, log_dets = invert_each(matrices)
    np.testing.assert_allclose(inverses, np.linalg.inv(matrices), atol=1e-12)
    np.testing.assert_allclose(log_dets, np.linalg.slogdet(matrices)[1])
