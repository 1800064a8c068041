import jax
import numpy as np
from scipy import stats

from pslib_jax.smc.arrays import fold_in, uniform
from pslib_jax.smc.gaussian import standard_normal

WORDS = np.array([0xDEADBEEF, 2**32 - 1], np.uint32)


def test_numpy_makes_the_very_draws_of_jax():
    key = jax.random.wrap_key_data(WORDS)
    expected = jax.random.uniform(jax.random.fold_in(key, 7), (3, 50_000))
    np.testing.assert_array_equal(uniform(fold_in(WORDS, 7), (3, 50_000), np.float32), expected)


def test_normal_draws_are_normal_and_independent_within_a_pair():
    first, second = standard_normal(WORDS, (2, 200_000), np.float64)
    for draws in (first, second, (first + second) / np.sqrt(2)):
        assert stats.kstest(draws, "norm").pvalue > 1e-5
    assert stats.pearsonr(first**2, second**2).pvalue > 1e-5
    assert standard_normal(WORDS, (3, 5), np.float32).shape == (3, 5)
