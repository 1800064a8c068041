import numpy as np
import pytest

from pslib_jax.smc import arrays


@pytest.mark.parametrize("density", [0, 0.02, 0.5])
@pytest.mark.parametrize("order", ["C", "F"])
def test_skipping_a_matrixs_zeros_leaves_its_product_as_it_was(monkeypatch, density, order):
    monkeypatch.setattr(arrays, "_WORTH_SKIPPING", 0)
    rng = np.random.default_rng(0)
    matrix = np.array(rng.normal(size=(50, 30)) * (rng.random((50, 30)) < density), order=order)
    other = rng.normal(size=(30, 7))
    found = arrays.mostly_empty_product(matrix, other)
    np.testing.assert_allclose(found, matrix @ other, atol=1e-14)
