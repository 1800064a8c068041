import numpy as np
import pytest

from pslib_jax.data.outcomes.tallies import tally, time_up_to, weight_from


@pytest.mark.parametrize("num_times", [40, 10**9], ids=["tied", "distinct"])
@pytest.mark.parametrize("most_weight", [1, 3])
def test_a_long_table_is_counted_as_by_brute_force(num_times, most_weight):
    rng = np.random.default_rng(0)
    times = rng.integers(num_times, size=30_000).astype(float)
    weights = rng.integers(1, most_weight + 1, len(times)).astype(float)
    at = times[:20]
    distinct, totals = tally(times, weights)
    up_to = totals[np.searchsorted(distinct, at)]
    np.testing.assert_array_equal(up_to, (times <= at[:, None]) @ weights)
    np.testing.assert_array_equal(weight_from(times, weights, at), (times >= at[:, None]) @ weights)
    spent = np.minimum(times, at[:, None]) @ weights
    np.testing.assert_allclose(time_up_to(times, weights, at), spent, rtol=1e-12)
