"""Each pure function takes either kind of data and prior, or says why it cannot.

Tracing alone shows that, so nothing here is compiled. Promotion of types is strict throughout.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pslib_jax as ps
from experiments.support.cohorts import cohort
from pslib_jax import inference, model
from tests.exact import EDGES, small_prior, small_rows


def data_of(kind):
    rows = small_rows()
    extras = {
        "offset": {"offset": rows["design"][:, 1]},
        "spans": {"lower": (rows["entry"] + rows["time"]) / 2},
        "frailty": {"groups": np.arange(24) % 3, "num_groups": 3},
    }
    if kind == "risk sets":
        return model.risk_sets(**rows, edges=EDGES.copy())
    return model.survival_data(**rows, edges=EDGES.copy(), **extras[kind])


def prior_of(kind):
    if kind == "walk":
        return jax.device_put(small_prior())
    first, steps = jnp.ones((3, 1)), model.walk(jnp.arange(3))
    return model.block_prior(
        jnp.zeros(2), model.block(first, jnp.eye(2)), [model.block(steps, jnp.eye(2))]
    )


def key():
    return jax.random.key(0)


def moved(data, prior, **options):
    posterior = inference.twisted_smoother(key(), data, prior, 30, **options)
    gaussian = inference.gaussian_fit(data, prior)
    return inference.rejuvenate(key(), data, gaussian, posterior, **options)


def likelihood(data, prior):
    variance = None if getattr(data, "groups", None) is None else 0.5
    return jax.grad(model.log_likelihood, 1)(data, model.sample_prior(key(), prior), variance)


def density(data, prior):
    return jax.grad(model.log_density, 2)(data, prior, model.initial_position(data, prior))


def evidence(data, prior):
    return jax.grad(inference.gaussian_evidence, (0, 1), allow_int=True)(data, prior)[1]


def dense(data, prior, **options):
    return inference.dense_smoother(key(), data, prior, 30, max_passes=5, **options)


FOR_ANY = [likelihood, density, evidence, dense]
FOR_FILTERS = {
    "twisted_smoother": lambda data, prior: inference.twisted_smoother(key(), data, prior, 30),
    "pslib_smoother": lambda data, prior: inference.pslib_smoother(key(), data, prior, 30),
    "gaussian_fit": inference.gaussian_fit,
    "rejuvenate": moved,
}
FOR_INTERVALS = {
    "discount_prior": lambda data: inference.discount_prior(data, jnp.zeros(2), 1.0, 0.5),
    "learn_prior": lambda data: inference.learn_prior(data, jnp.zeros(2), 1.0, 0.1),
    "interval_log_likelihood": lambda data: model.interval_log_likelihood(data, 1, jnp.eye(2)),
}


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def precisions(function, *arguments):
    leaves = jax.tree.leaves(jax.eval_shape(function, *arguments))
    return {leaf.dtype.name for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)}


@pytest.mark.parametrize("function", FOR_ANY, ids=lambda function: function.__name__)
@pytest.mark.parametrize(
    ("data", "prior"),
    [("risk sets", "blocks"), ("offset", "walk"), ("spans", "walk"), ("frailty", "blocks")],
)
def test_the_whole_model_is_taken(function, data, prior):
    assert precisions(function, data_of(data), prior_of(prior)) == {"float32"}


@pytest.mark.parametrize("function", FOR_ANY, ids=lambda function: function.__name__)
def test_a_prepared_problem_with_every_feature_is_taken(precision, function):
    study = cohort(100, "frailty strata smooth offset visits")
    problem = ps.prepare(study.table, **study.arguments, static=["x"], breakpoints=[1.0])
    assert precisions(function, problem.data, problem.prior) == {precision}


@pytest.mark.parametrize("sampler", [dense, moved], ids=lambda function: function.__name__)
def test_float32_particles_go_with_float64_data(float64, sampler):
    def mean(data, prior):
        return sampler(data, prior, particle_dtype=jnp.float32).mean

    data = data_of("frailty" if sampler is dense else "offset")
    prior = prior_of("blocks" if sampler is dense else "walk")
    assert precisions(mean, data, prior) == {"float64"}


@pytest.mark.parametrize("name", [*FOR_FILTERS, *FOR_INTERVALS])
def test_filters_take_an_offset_and_name_what_they_cannot_take(name):
    def call(data, prior="walk"):
        if name in FOR_INTERVALS:
            return precisions(FOR_INTERVALS[name], data)
        return precisions(FOR_FILTERS[name], data, prior_of(prior))

    assert call(data_of("offset")) == {"float32"}
    for kind, cause in {"spans": "span", "frailty": "A frailty"}.items():
        with pytest.raises(TypeError, match=f"{cause} ties the intervals.*dense_smoother"):
            call(data_of(kind))
    with pytest.raises(TypeError, match=r"risk_sets, survival_data.*dict"):
        call(small_rows())
    if name in FOR_FILTERS:
        with pytest.raises(TypeError, match=r"a Prior, not a BlockPrior.*dense_smoother"):
            call(data_of("risk sets"), "blocks")


def test_what_is_missing_or_has_no_use_is_named():
    path = jnp.zeros((3, 2))
    with pytest.raises(TypeError, match="needs frailty_variance"):
        model.log_likelihood(data_of("frailty"), path)
    with pytest.raises(TypeError, match="no use for frailty_variance"):
        model.log_likelihood(data_of("spans"), path, 0.5)
    with pytest.raises(TypeError, match=r"unknown scales.*log_density"):
        model.log_prior(prior_of("blocks"), path)
    with pytest.raises(ValueError, match="has 2 unknown scales"):
        model.sample_prior(key(), prior_of("blocks"), jnp.ones(3))
    with pytest.raises(TypeError, match=r"a Prior or a BlockPrior.*tuple"):
        inference.dense_smoother(key(), data_of("spans"), tuple(small_prior()))
