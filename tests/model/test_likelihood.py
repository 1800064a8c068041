import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

from pslib_jax.model import interval_log_likelihood, log_likelihood, risk_sets
from pslib_jax.model.likelihood import centred_log_likelihood
from pslib_jax.model.risk import fold_risk_set
from tests.exact import EDGES, expand, log_likelihoods, small_data, small_rows

PATH = np.array([[-0.4, 0.5], [0.1, 0.2], [-0.8, -0.3]])


def test_matches_a_poisson_glm_and_is_stationary_at_its_estimate(precision):
    rows = small_rows(size=200)
    rows["weights"] = np.ceil(rows["weights"])
    exposure, events = expand({**rows, "weights": np.ones(200)})
    i, j = np.nonzero(exposure)
    design = (np.eye(3)[j][:, :, None] * rows["design"][i][:, None, :]).reshape(len(i), -1)
    weights, offset = rows["weights"][i], np.log(exposure[i, j])
    glm = sm.GLM(events[i, j], design, sm.families.Poisson(), offset, freq_weights=weights).fit()
    expected = glm.llf - (weights * events[i, j]) @ offset

    data, path = small_data(rows), jnp.asarray(glm.params.reshape(3, 2))
    value, gradient = jax.value_and_grad(log_likelihood, 1)(data, path)
    rounding = 100 * np.finfo(precision).eps
    assert value.dtype == precision
    np.testing.assert_allclose(value, expected, rtol=rounding)
    np.testing.assert_allclose(gradient, 0, atol=max(1e-6, rounding * abs(expected)))
    pieces = [interval_log_likelihood(data, k, path[k][None]) for k in range(3)]
    np.testing.assert_allclose(sum(pieces)[0], expected, rtol=rounding)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_risk_sets_built_in_jax_give_the_defined_value(self):
        rows = small_rows()

        @self.variant
        def evaluate(rows):
            return log_likelihood(risk_sets(**rows, edges=EDGES.copy(), tile_size=8), PATH.copy())

        expected = np.trace(log_likelihoods(rows, PATH))
        np.testing.assert_allclose(evaluate(jax.tree.map(jnp.asarray, rows)), expected, rtol=1e-5)


def test_gradients_in_covariates_and_particles_match_the_closed_form(float64):
    rows = small_rows()
    exposure, events = expand(rows)
    residuals = events - exposure * np.exp(rows["design"] @ PATH.T)
    gradient = jax.jit(
        jax.grad(lambda z: log_likelihood(small_data({**rows, "design": z}), PATH.copy()))
    )
    np.testing.assert_allclose(gradient(rows["design"]), residuals @ PATH, atol=1e-12)

    centre = np.array([0.2, -0.1])
    evaluate = jax.value_and_grad(
        lambda x: centred_log_likelihood(small_data(), 1, centre, x)[1][0]
    )
    change, slope = jax.jit(evaluate)(PATH[1:2] - centre)
    np.testing.assert_allclose(
        change, np.diff(log_likelihoods(rows, np.stack([centre, PATH[1]]))[1])
    )
    np.testing.assert_allclose(slope[0], residuals[:, 1] @ rows["design"])


@pytest.mark.parametrize("seed", range(5))
def test_row_order_changes_no_bit_even_with_ties(seed):
    rows = small_rows(seed)
    rows["time"], rows["entry"] = np.ceil(rows["time"] * 2) / 2, np.floor(rows["entry"])
    order = np.random.default_rng(seed).permutation(24)
    shuffled = {name: values[order] for name, values in rows.items()}
    chex.assert_trees_all_equal(small_data(rows), small_data(shuffled))


def test_interval_ends_belong_to_the_interval_before(float64):
    time = np.array([0, 0.4, 1.0, 4.0])
    data = risk_sets(np.ones((4, 1)), time, np.ones(4), EDGES)
    np.testing.assert_array_equal(data.event_counts, [2, 1, 1])
    exposures = data.event_counts - jax.grad(log_likelihood, 1)(data, np.zeros((3, 1)))[:, 0]
    np.testing.assert_allclose(exposures, [1.2, 1.2, 3.0])


def test_only_tiles_at_risk_are_visited():
    start = np.repeat(EDGES[:-1], 16)
    data = risk_sets(
        np.ones((48, 1)), start + 0.1, np.ones(48), EDGES, entry=start, tile_size=8, capacity=999
    )
    count = jax.jit(lambda j: fold_risk_set(lambda total, *_: total + 1, 0, data, j))
    assert [count(j) for j in range(3)] == [2, 2, 2]


def test_a_row_that_has_left_cannot_overflow():
    data = risk_sets(np.array([[1, 500.0], [1, 0]]), np.array([0.2, 2]), np.ones(2), EDGES)
    path = np.array([[0.0, 0], [0, 5], [0, 5]])
    np.testing.assert_allclose(log_likelihood(data, path), -2.2, rtol=1e-6)
    np.testing.assert_allclose(interval_log_likelihood(data, 1, path[1:2]), -0.6, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": np.ones(3)}, "time"),
        ({"design": np.ones(24)}, "design"),
        ({"edges": [0, 2, 1]}, "rise"),
    ],
)
def test_wrong_shapes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        risk_sets(**{**small_rows(), "edges": EDGES, **change})
