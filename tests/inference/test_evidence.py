"""The Gaussian evidence of the wider model, against quadrature and finite differences."""

import jax
import numpy as np
import pytest

from pslib_jax import inference, model
from tests import exact
from tests.inference.dense.test_smoother import (
    EDGES,
    GROUPS,
    SIZE,
    draw,
    host_target,
    on_host,
    prior,
    quadrature,
    rows,
)

pytestmark = pytest.mark.usefixtures("float64")


def data_of(design, columns):
    return model.survival_data(
        design, edges=EDGES.copy(), num_groups=GROUPS, tile_size=SIZE, **columns
    )


@pytest.mark.parametrize("family", [(), ("lower",), ("lower", "groups")], ids=str)
def test_it_is_near_the_evidence_and_its_gradient_is_its_own(family):
    columns, rng = rows(family), np.random.default_rng(0)

    def evidence(design, offset, mean, fixed, learned):
        blocks = model.block_prior(mean, fixed, [learned])
        data = data_of(design, {**columns, "offset": offset})
        return inference.gaussian_evidence(data, blocks, return_converged=True)

    evaluate = jax.jit(jax.value_and_grad(evidence, range(5), has_aux=True))
    known, (step,) = [np.ones((SIZE, 1)), columns["offset"], prior().mean], prior().learned

    # With every scale known it is a lower bound, and a Gaussian is near this posterior.
    both = np.concatenate([prior().fixed, step[:, :, 0]], axis=2)
    (bound, _), _ = evaluate(*known, both, 0 * step)
    target = host_target(on_host(known[0], **columns), model.block_prior([0.0], both), np.float64)
    weights = np.exp([draw(seed, target).log_weights for seed in range(10)])
    assert 0 < np.log(weights.mean()) - bound < 0.3

    point = [*known, both * [1, 0], step]
    (value, converged), gradients = evaluate(*point)
    # An unknown scale adds the log of its prior's width over its posterior's.
    assert converged and 0 < value - quadrature(family)[1] < np.log(3)
    for index, gradient in enumerate(gradients):
        direction = rng.normal(size=gradient.shape)
        up, down = (
            evaluate(*point[:index], point[index] + step * direction, *point[index + 1 :])[0][0]
            for step in (1e-3, -1e-3)
        )
        # The fit stops within sqrt(1e-7) sds of the optimum, and the gradient inherits that.
        np.testing.assert_allclose((gradient * direction).sum(), (up - down) / 2e-3, atol=3e-3)
        assert abs(up - down) / 2e-3 > 0.03


def test_the_chain_and_the_dense_algebra_agree_on_a_walk_with_an_offset():
    """The dense algebra takes over where the data could hold a span, though none does."""
    columns = exact.small_rows()

    def evidence(offset, walk, lower):
        data = model.survival_data(**columns, edges=exact.EDGES.copy(), offset=offset, lower=lower)
        return inference.gaussian_evidence(data, walk)

    evaluate = jax.jit(jax.value_and_grad(evidence, (0, 1)))
    point = np.linspace(-1, 2, 24), exact.small_prior()
    chain, dense = (jax.tree.leaves(evaluate(*point, it)) for it in (None, columns["time"]))
    for first, second in zip(chain, dense, strict=True):
        np.testing.assert_allclose(first, second, atol=3e-3)


@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.grad(jax.grad(f))])
@pytest.mark.parametrize("wide", [False, True])
def test_a_second_derivative_is_refused(second, wide):
    data = data_of(np.ones((SIZE, 1)), rows(("groups",))) if wide else exact.small_data()
    given = prior() if wide else exact.small_prior()

    def evidence(shift):
        return inference.gaussian_evidence(data, given._replace(mean=given.mean + shift))

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(second(evidence), 0.0)


def test_the_gradient_at_a_step_variance_of_zero_is_the_one_sided_one():
    data = data_of(np.ones((SIZE, 1)), rows(("groups",)))

    def evidence(variance):
        return inference.gaussian_evidence(data, model.random_walk_prior([0.0], 2.0, variance, 2))

    values, slopes = jax.vmap(jax.value_and_grad(evidence))(np.array([0, 1e-4]))
    assert abs(slopes[0]) > 0.1
    np.testing.assert_allclose(slopes[0], (values[1] - values[0]) / 1e-4, rtol=0.02)
