"""A large pass in float32 against float64, and the crude start."""

import numpy as np
import pytest

from pslib_jax.model.passes import expectations
from pslib_jax.model.passes.sparse import with_sparse_products
from pslib_jax.model.predictor import Columns
from pslib_jax.model.survival import arrange

SIZE, WIDTH, EDGES = 30_000, 24, np.linspace(0, 1, 9)


def large_study(apart):
    """Heavy weights, rare levels, and two columns that are `apart` from being the same."""
    rng = np.random.default_rng(0)
    design = (rng.random((SIZE, WIDTH)) < np.geomspace(0.3, 0.002, WIDTH)) - 0.1
    design[:, 0], design[:, 2] = 1, design[:, 1] + apart * rng.normal(size=SIZE)
    time = rng.random(SIZE)
    rows = {"time": time, "event": time > 0, "entry": 0 * time, "weights": np.full(SIZE, 300.0)}
    sets = arrange(Columns.from_design(design), WIDTH, EDGES, 0, 1000, **rows).survived
    mean = rng.normal(0, 0.2, (len(EDGES) - 1, WIDTH))
    second = expectations.precise_moments(sets, expectations.known_path(mean)).second
    return sets, expectations.Marginals(mean, np.linalg.inv(second + np.eye(WIDTH)))


def error_in_log_likelihood(found, exact, cov):
    """The largest among some deviations from the Gaussian."""
    noise = np.random.default_rng(1).normal(size=(*cov.shape[:2], 200))
    total, first, second = (a - b for a, b in zip(found, exact, strict=True))
    deviations = np.linalg.cholesky(cov) @ noise
    by_draw = (first[..., None] + second @ deviations / 2) * deviations
    return np.abs(total.sum() - (second * cov).sum() / 2 + by_draw.sum(axis=(0, 1))).max()


@pytest.mark.parametrize("apart", [1, 0.1, 0.01])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_float32_costs_a_log_likelihood_of_nine_million_events_next_to_nothing(apart, is_sparse):
    sets, marginals = large_study(apart)
    if is_sparse:
        sets = with_sparse_products(sets)
        assert sets.products is not None
    exact = expectations.precise_moments(sets, marginals)
    bound = expectations.rounding_error(exact, marginals.cov, np.float32)
    error = error_in_log_likelihood(
        expectations.interval_moments(sets, marginals), exact, marginals.cov
    )
    assert error < min(bound, expectations.MAX_ROUNDING)
    assert (error > 0) == (bound < expectations.MAX_ROUNDING) == (apart > 0.01)


def test_sparse_products_go_with_every_kind_of_column_and_not_with_dense_ones():
    rng = np.random.default_rng(0)
    time, factors = rng.random(SIZE), (rng.random((WIDTH, SIZE)) < 0.05) - 0.05
    factors[0], factors[1] = 1, rng.normal(size=SIZE)
    columns = Columns(factors, rng.normal(size=(2, SIZE)), rng.integers(3, size=(1, SIZE)))
    rows = {"time": time, "event": time > 0, "entry": time / 2, "weights": 1 + time}
    sets = arrange(columns, WIDTH + 5, EDGES, 0, 1024, **rows).survived
    root = rng.normal(0, 0.05, (len(EDGES) - 1, WIDTH + 5, 30))
    marginals = expectations.Marginals(root[..., 0], root @ root.mT)
    prepared = with_sparse_products(sets)
    assert prepared.products is not None
    found = expectations._moments(prepared, marginals, None, np.float32)
    for rough, exact in zip(found, expectations.precise_moments(sets, marginals), strict=True):
        np.testing.assert_allclose(rough, exact, atol=1e-5 * exact.max())

    continuous = Columns.from_design(rng.normal(size=(SIZE, WIDTH)))
    sets = arrange(continuous, WIDTH, EDGES, 0, 1024, **rows).survived
    assert with_sparse_products(sets).products is None


def test_collinear_columns_would_lose_too_much_and_so_get_float64(monkeypatch):
    sets, marginals = large_study(1e-4)
    exact = expectations.precise_moments(sets, marginals)
    np.testing.assert_array_equal(
        expectations.interval_moments(sets, marginals).second, exact.second
    )
    monkeypatch.setattr(expectations, "MAX_ROUNDING", np.inf)
    rough = expectations.interval_moments(sets, marginals)
    assert error_in_log_likelihood(rough, exact, marginals.cov) > 0.01


def test_the_crude_start_shares_a_spans_event_among_its_intervals():
    ones = np.ones(100)
    rows = {"time": ones, "event": ones, "entry": 0 * ones, "weights": ones, "lower": 0 * ones}
    data = arrange(Columns.from_design(ones[:, None]), 1, EDGES, 0, 128, **rows)
    halves = data.spans.sets, data.spans.weights / 2
    shift, precision = expectations.crude_stand_in(data.survived, halves)
    events, time = 100 / 8 + 0.5, 100 / 8 / 2
    np.testing.assert_allclose(shift[:, 0] / precision[:, 0, 0], np.log(events / time))
