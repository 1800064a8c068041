"""Every public function of the paper's method, with each kind of data, prior and precision."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pslib_jax import inference, model
from tests.exact import EDGES, assert_agrees, quadrature, small_data, small_prior, small_rows

KEY = jax.random.key(0)


def step(data, prior, particle_dtype=None):
    state = inference.filter_init(prior.mean, prior.cov[0], 16, particle_dtype=particle_dtype)
    return inference.filter_step(KEY, state, inference.IntervalData(data, 0), 0.1, discount=0.5)


def filters():
    """The shapes of a forward and a backward filter, which are all that tracing needs."""
    forward = jax.eval_shape(lambda: inference.forward_filter(KEY, small_data(), small_prior(), 16))
    return forward, forward


# Each takes (data, prior, forward, backward).
WITH_DATA_AND_PRIOR = {
    "forward_filter": lambda data, prior, *_: inference.forward_filter(KEY, data, prior, 16),
    "backward_filter": lambda *given: inference.backward_filter(KEY, *given[:3]),
    "smoothing_step": lambda *given: inference.smoothing_step(KEY, *given),
    "pslib_smoother": lambda data, prior, *_: inference.pslib_smoother(KEY, data, prior, 16),
}
WITH_DATA = WITH_DATA_AND_PRIOR | {
    "filter_step": lambda data, prior, *_: step(data, prior),
    "linear_bayes_update": lambda data, prior, *_: inference.linear_bayes_update(
        data, 0, prior.mean[None], prior.cov[0]
    ),
}
WITH_PRIOR = WITH_DATA_AND_PRIOR | {
    "two_filter_combination": lambda data, *rest: inference.two_filter_combination(*rest),
    "filter_init": lambda data, prior, *_: inference.filter_init(prior, 16),
}


def wider(**columns):
    return model.survival_data(**small_rows(), edges=EDGES.copy(), tile_size=8, **columns)


@pytest.mark.parametrize("name", WITH_DATA)
def test_survival_data_is_taken_unless_it_ties_the_intervals_together(name):
    def trace(data):
        return jax.eval_shape(WITH_DATA[name], data, small_prior(), *filters())

    chex.assert_trees_all_equal_shapes_and_dtypes(trace(wider()), trace(small_data()))
    with pytest.raises(TypeError, match=r"frailty.*dense_smoother"):
        trace(wider(groups=np.arange(24) % 3, num_groups=3))
    with pytest.raises(TypeError, match=r"span.*dense_smoother"):
        trace(wider(lower=small_rows()["time"] / 2))
    with pytest.raises(TypeError, match=r"data must come from.*dict"):
        trace(small_rows())


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_a_block_prior_is_refused_by_name(name):
    levels = model.block(np.ones((3, 1)), np.eye(2))
    walks = model.block(model.walk(np.arange(3)), np.eye(2))
    prior = model.block_prior(np.zeros(2), levels, [walks])
    with pytest.raises(TypeError, match="not a BlockPrior"):
        jax.eval_shape(WITH_PRIOR[name], small_data(), prior, *filters())


def test_an_offset_enters_the_posterior_and_the_evidence():
    """An offset of z'shift is the same model as a prior mean that is greater by `shift`."""
    shift, prior, truth = np.array([0.7, -0.4]), small_prior(), quadrature()
    data = wider(offset=small_rows()["design"] @ shift)

    def run(key):
        return inference.pslib_smoother(key, data, prior._replace(mean=prior.mean - shift), 1000)

    runs = jax.jit(jax.vmap(run))(jax.random.split(KEY, 32))
    assert_agrees(runs.mean, truth.mean - shift, 0.05)
    assert_agrees(np.exp(runs.log_evidence - truth.log_evidence), 1, 0.1)


@pytest.mark.parametrize(
    ("x64", "data_dtype", "particle_dtype"),
    [
        (False, "float32", None),
        (True, "float64", None),
        (True, "float64", "float32"),
        (True, "float32", None),
    ],
)
def test_no_precision_or_rank_changes_unasked(x64, data_dtype, particle_dtype):
    """A promotion is refused while a function is traced, so nothing here needs compiling."""

    def everything(rows, edges, prior):
        data = model.risk_sets(**rows, edges=edges)
        interval = inference.interval_data(**rows, start=0, stop=edges[1])
        state, _ = step(interval.data, prior, particle_dtype)
        posteriors = [
            inference.pslib_smoother(KEY, data, prior, 16, particle_dtype=particle_dtype, **options)
            for options in (
                {},
                {"proposal": "bootstrap", "combination": "quadratic"},
                {"lookahead": "predictive", "combination": "quadratic"},
                {"lookahead": "paper", "pool_paths": False},
            )
        ]
        return state, posteriors

    with jax.enable_x64(x64):
        given = small_rows(), EDGES, small_prior()
        given = jax.tree.map(lambda array: jnp.asarray(array, data_dtype), given)
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            state, posteriors = jax.eval_shape(everything, *given)
    assert state.particles.dtype == (particle_dtype or data_dtype)
    assert state.log_evidence.dtype == data_dtype
    for posterior in posteriors:
        assert posterior.mean.dtype == posterior.log_evidence.dtype == data_dtype
