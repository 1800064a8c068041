import jax
import numpy as np
import pytest

from pslib_jax.model.moments import _by_interval, _by_tile
from tests.exact import expand, small_data, small_prior, small_rows


@pytest.mark.parametrize("method", [_by_interval, _by_tile])
def test_both_loop_orders_give_the_closed_form(float64, method):
    rows, covs = small_rows(), small_prior().cov
    means, z = np.random.default_rng(0).normal(size=(3, 2)), rows["design"]
    rates = expand(rows)[0] * np.exp(z @ means.T + np.einsum("np,jpq,nq->nj", z, covs, z) / 2)
    extended = np.column_stack([np.ones(len(z)), z])
    expected = np.einsum("nj,np,nq->jpq", rates, extended, extended)
    np.testing.assert_allclose(jax.jit(method)(small_data(), np.arange(3), means, covs), expected)
