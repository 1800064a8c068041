"""The forward filter, driven by the user one interval at a time."""

from itertools import pairwise

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats

from pslib_jax import model
from pslib_jax.inference import (
    IntervalData,
    discount_prior,
    filter_init,
    filter_step,
    forward_filter,
    interval_data,
)
from tests.exact import (
    EDGES,
    assert_agrees,
    expand,
    quadrature,
    small_data,
    small_prior,
    small_rows,
)

KEY = jax.random.key(0)
FREEDOM = 5.0


def known_at(date):
    """The study's table on that date: late entrants are missing, and later exits unknown."""
    rows = small_rows()
    rows = {name: column[rows["entry"] < date] for name, column in rows.items()}
    ended = rows["time"] <= date
    return rows | {"time": np.minimum(rows["time"], date), "event": rows["event"] & ended}


def arrivals():
    return [
        interval_data(**known_at(stop), start=start, stop=stop, tile_size=8, capacity=24)
        for start, stop in pairwise(EDGES)
    ]


def stacked(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def start(size=64):
    return filter_init(small_prior().mean, small_prior().cov[0], size)


def heavy_tailed(key, parents, context):
    """Student's t, half way from each parent to the Gaussian fit."""
    fitted = context.gaussian_mean[None]
    centres = jnp.where(context.is_first, fitted, (parents + fitted) / 2)
    scale = jnp.sqrt(jnp.diag(context.gaussian_cov))[None]
    particles = centres + scale * jax.random.t(key, FREEDOM, parents.shape, parents.dtype)
    return particles, stats.t.logpdf(particles, FREEDOM, centres, scale).sum(axis=1)


def multinomial(key, weights, size):
    return jax.random.choice(key, size, (size,), p=weights)


@pytest.mark.parametrize("options", [{}, {"proposal": "bootstrap", "lookahead": "paper"}])
def test_a_scan_by_hand_equals_forward_filter(float64, options):
    data, prior = small_data(), small_prior()

    def step(state, inputs):
        key, j, step_cov = inputs
        state, info = filter_step(key, state, IntervalData(data, j), step_cov, **options)
        return state, (state, info)

    inputs = jax.random.split(KEY, 3), jnp.arange(3), prior.cov
    last, (states, infos) = lax.scan(step, start(), inputs)
    whole = forward_filter(KEY, data, prior, 64, **options)
    chex.assert_trees_all_close(
        (states.particles, states.log_weights, infos.ancestors, infos.ess, infos.ancestor_ess),
        (whole.particles, whole.log_weights, whole.ancestors, whole.ess, whole.ancestor_ess),
        rtol=1e-9,
    )
    np.testing.assert_allclose(last.log_evidence, whole.log_increments.sum(), rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"proposal": heavy_tailed, "resampler": multinomial},
        {"proposal": heavy_tailed, "resampler": multinomial, "lookahead": "none"},
    ],
    ids=["ours", "own", "own without look-ahead"],
)
def test_intervals_fed_as_they_arrive_match_quadrature(options):
    def step(state, inputs):
        key, interval, step_cov = inputs
        return filter_step(key, state, interval, step_cov, **options)

    def run(key):
        inputs = jax.random.split(key, 3), stacked(arrivals()), small_prior().cov
        return lax.scan(step, start(2000), inputs)

    last, infos = jax.jit(jax.vmap(run))(jax.random.split(KEY, 128))
    truth = quadrature()
    assert_agrees(infos.mean, truth.filter_mean, 0.02)
    assert_agrees(infos.sd[:, -1], truth.sd[-1], 0.02)
    assert_agrees(np.exp(last.log_evidence - truth.log_evidence), 1, 0.05)


def test_the_users_proposal_and_resampler_are_the_ones_that_run(float64):
    """With two functions that hold no randomness, every number of a step is known."""
    prior, rows = small_prior(), small_rows()
    shifts, log_densities = np.linspace(-0.5, 0.5, 8).reshape(4, 2), np.array([0.3, -1, 0, 2])
    before = filter_step(KEY, start(4), arrivals()[0], prior.cov[0])[0]
    after, info = filter_step(
        KEY,
        before,
        arrivals()[1],
        prior.cov[1],
        proposal=lambda key, parents, context: (parents + shifts, jnp.asarray(log_densities)),
        resampler=lambda key, weights, size: jnp.argsort(weights),
        lookahead="none",
    )
    ancestors = np.argsort(before.log_weights)
    particles = before.particles[ancestors] + shifts
    exposure, events = (array[:, 1] for array in expand(rows))
    log_hazards = rows["design"] @ particles.T
    weights = np.exp(events @ log_hazards - exposure @ np.exp(log_hazards) - log_densities)
    weights *= stats.multivariate_normal.pdf(shifts, np.zeros(2), prior.cov[1])
    np.testing.assert_array_equal(info.ancestors, ancestors)
    np.testing.assert_allclose(after.particles, particles, rtol=1e-12)
    np.testing.assert_allclose(np.exp(after.log_weights), weights / weights.sum(), rtol=1e-9)
    np.testing.assert_allclose(info.log_increment, np.log(weights.mean()), rtol=1e-9)


def test_a_discount_applied_as_the_data_arrive_is_the_discount_prior(float64):
    prior = discount_prior(small_data(), small_prior().mean, small_prior().cov[0], 0.6)
    online = planned = start()
    for interval, step_cov in zip(arrivals(), prior.cov, strict=True):
        online, info = filter_step(KEY, online, interval, discount=0.6)
        planned, _ = filter_step(KEY, planned, interval, step_cov)
        np.testing.assert_allclose(info.step_cov, step_cov, rtol=1e-9)
    chex.assert_trees_all_close(online, planned, rtol=1e-7)


@pytest.mark.parametrize("traced", [False, True])
def test_an_interval_sees_its_own_follow_up_and_no_other(precision, traced):
    """The last four rows end at the origin, on an edge, after the last edge and never."""
    rows = small_rows()
    rows["time"][-4:], rows["entry"][-4:] = [0, EDGES[1], EDGES[-1] + 1, np.inf], 0
    rows["event"][-4:] = True
    exposure, events = expand(rows)
    events[-4, 0] = rows["weights"][-4]
    points = np.random.default_rng(0).normal(size=(3, 2))
    log_hazards = rows["design"] @ points.T

    def log_likelihood(start, stop):
        interval = interval_data(**rows, start=start, stop=stop, tile_size=8)
        return model.interval_log_likelihood(*interval, jnp.asarray(points))

    if traced:
        found = jax.vmap(log_likelihood)(jnp.asarray(EDGES[:-1]), jnp.asarray(EDGES[1:]))
    else:
        found = list(map(log_likelihood, EDGES[:-1], EDGES[1:]))
    expected = events.T @ log_hazards - exposure.T @ np.exp(log_hazards)
    np.testing.assert_allclose(found, expected, rtol=100 * np.finfo(precision).eps)


def test_a_step_that_cannot_be_taken_spoils_the_evidence_for_good():
    data = small_data()
    state = filter_step(KEY, start(), IntervalData(data, 0), 0.1, discount=1.0)[0]
    for position, step_cov, discount, sound in [
        (1, 0.1, 1.0, True),
        (3, 0.1, 1.0, False),
        (-1, 0.1, 1.0, False),
        (1, 0.0, 1.0, False),
        (1, 0.1, 1.1, False),
    ]:
        after = filter_step(KEY, state, IntervalData(data, position), step_cov, discount=discount)[
            0
        ]
        later = filter_step(KEY, after, IntervalData(data, 2), 0.1, discount=1.0)[0]
        assert np.isfinite(after.log_evidence) == np.isfinite(later.log_evidence) == sound


def test_wrong_uses_are_named():
    interval = arrivals()[0]
    with pytest.raises(TypeError, match=r"prior\.mean and prior\.cov\[0\]"):
        filter_init(small_prior(), 100)
    with pytest.raises(TypeError, match="interval_data"):
        filter_step(KEY, start(), interval.data, 0.1)
    with pytest.raises(ValueError, match=r"lax\.scan"):
        filter_step(KEY, start(), stacked(arrivals()), 0.1)
    with pytest.raises(TypeError, match="step_cov or discount"):
        filter_step(KEY, start(), interval)
    with pytest.raises(ValueError, match="2 coefficients"):
        filter_step(KEY, filter_init([0, 0, 0], 1.0), interval, 0.1)
    with pytest.raises(ValueError, match="lookahead"):
        filter_step(KEY, start(), interval, 0.1, lookahead="future")
    with pytest.raises(TypeError, match="resampler must be a function"):
        filter_step(KEY, start(), interval, 0.1, resampler="multinomial")
    with pytest.raises(ValueError, match="resampler must return 64 whole numbers"):
        filter_step(KEY, start(), interval, 0.1, resampler=lambda key, weights, size: weights)
    with pytest.raises(ValueError, match=r"log densities \(64,\)"):
        filter_step(KEY, start(), interval, 0.1, proposal=lambda key, x, context: (x, x))
    with pytest.raises(ValueError, match="rise"):
        interval_data(**small_rows(), start=1.0, stop=1.0)
    with pytest.raises(ValueError, match="single times"):
        interval_data(**small_rows(), start=EDGES[:-1], stop=EDGES[1:])
