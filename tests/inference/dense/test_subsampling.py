"""The log weights from a sample of the rows, draw by draw, against those from all of them."""

import jax
import numpy as np
import pytest

from experiments.support.cohorts import cohort
from pslib_jax.analysis.sampling import dense_run
from pslib_jax.inference.dense import subsampling
from pslib_jax.inference.dense.draws import build_target, draw_noise, weighted_draws
from pslib_jax.inference.dense.samples import spans
from pslib_jax.smc.arrays import fold_in

KEY = np.array([1, 2], np.uint32)


class Reached(Exception):
    pass


@pytest.fixture
def fitted(monkeypatch):
    """Gives the arguments of `sampled_target` but its key. Samples are small, so errors show."""

    def stop(_, *arguments):
        raise Reached(*arguments)

    def arguments_for(features, groups=30, **options):
        study = cohort(4000, features, groups=groups)
        with pytest.raises(Reached) as reached:
            study.fit(breakpoints=[1, 2, 3], **options)
        return reached.value.args

    monkeypatch.setattr(dense_run, "sampled_target", stop)
    monkeypatch.setattr(dense_run, "_LARGE", 0)
    monkeypatch.setattr(dense_run, "_FLOAT32_EVENTS", 0)
    monkeypatch.setattr(subsampling, "_LEAST_SIZE", 200)
    monkeypatch.setattr(spans, "_LEAST_PICKS", 50)
    return arguments_for


@pytest.mark.parametrize(
    "features",
    [
        "weights entry",
        "ticks weights",
        "ticks strata smooth offset",
        "visits",
        "frailty weights",
        "frailty ticks smooth",
    ],
)
def test_the_error_is_unbiased_and_as_large_as_reported(fitted, features, monkeypatch):
    monkeypatch.setattr(subsampling, "MAX_ERROR", 0.2)
    data, gaussian, proposal, visits = fitted(features, groups=200)
    noise = draw_noise(KEY, proposal, 48)
    exact = weighted_draws(build_target(data, proposal), noise).log_weights
    errors, reported = [], []
    for number in range(12):
        key = fold_in(KEY, number)
        target, error = subsampling.sampled_target(key, data, gaussian, proposal, visits)
        errors.append(weighted_draws(target, noise).log_weights - exact)
        reported.append(error)
    size, expected = np.sqrt(np.mean(np.square(errors))), np.sqrt(np.mean(np.square(reported)))
    assert expected / 3 < size < 1.5 * expected
    assert abs(np.mean(errors)) < expected / 2


def test_spans_inside_an_interval_are_sampled_and_those_across_an_edge_are_all_in(fitted):
    data, *others = fitted("visits")
    rows = data.spans.sets.rows
    likelihood = subsampling.sampled_target(KEY, data, *others)[0].likelihood
    crosses = (likelihood.spans.rates > 0).sum(axis=1).ravel() > 1
    assert crosses.sum() == (rows.first < rows.last).sum() > 0
    np.testing.assert_array_equal(likelihood.span_sample.weights[crosses], 1)
    assert (
        0
        < (likelihood.span_sample.weights[~crosses] > 0).sum()
        < (rows.first == rows.last).sum() / 2
    )


def test_groups_that_their_trends_miss_get_every_row(fitted, monkeypatch):
    arguments = fitted("frailty", groups=200)
    assert subsampling.sampled_target(KEY, *arguments) is not None
    monkeypatch.setattr(subsampling, "_FOR_TRENDS", 1e-4)
    assert subsampling.sampled_target(KEY, *arguments) is None


@pytest.mark.parametrize("features", ["ticks strata", "frailty"])
def test_numpy_and_jax_take_the_same_sample(fitted, features, float64, monkeypatch):
    monkeypatch.setattr(subsampling, "MAX_ERROR", 0.2)
    *arguments, visits = fitted(features, groups=200)
    target, error = subsampling.sampled_target(KEY, *arguments, visits)
    key = jax.random.wrap_key_data(KEY, impl="threefry2x32")
    traced, traced_error = subsampling.sampled_target(key, *jax.device_put(arguments), visits)
    noise = draw_noise(KEY, target.proposal, 8)
    assert traced_error == pytest.approx(error, rel=1e-3)
    weights = (weighted_draws(it, noise).log_weights for it in (target, traced))
    np.testing.assert_allclose(*weights, rtol=0, atol=1e-6)
