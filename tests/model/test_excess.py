"""The excess hazard's likelihood, against sums that are written out by hand."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from pslib_jax import inference, model
from pslib_jax.model.excess import law_of_deaths
from pslib_jax.model.follow_up import FollowUp, SpanHazards
from pslib_jax.model.frailty import log_marginal_likelihood

EDGES = np.array([0.0, 1.0, 2.5, 4.0])
PATH = np.array([[-1.0, 0.5], [-2.0, 0.3], [-4.0, -0.2]])
SIZE = 60


def rows():
    rng = np.random.default_rng(0)
    time = np.append(rng.uniform(0.2, 5, SIZE - 1), 2.5)  # some past the last edge, one on a cut
    entry = time * rng.uniform(0, 0.5, SIZE)
    return {
        "design": np.column_stack([np.ones(SIZE), rng.normal(size=SIZE)]),
        "time": time,
        "event": np.append(rng.random(SIZE - 1) < 0.7, True),
        "entry": entry,
        "lower": np.where(np.arange(SIZE) % 3 == 0, (entry + time) / 2, time),
        "weights": rng.uniform(0.5, 2, SIZE),
        "offset": rng.normal(0, 0.3, SIZE),
        "expected": rng.uniform(0.01, 0.3, SIZE) * (np.arange(SIZE) % 7 > 0),
    }


def by_hand(design, time, event, entry, lower, weights, offset, expected):
    total = 0.0
    for i in range(SIZE):
        rates = np.exp(PATH @ design[i] + offset[i])

        def cumulative(until, rates=rates):
            return rates @ np.clip(until - EDGES[:-1], 0, [1, 1.5, np.inf])

        end = lower[i] if event[i] else time[i]
        term = cumulative(entry[i]) - cumulative(end)
        if event[i] and end < time[i]:
            within = cumulative(time[i]) - cumulative(end) + expected[i] * (time[i] - end)
            term += np.log(1 - np.exp(-within))
        elif event[i]:
            term += np.log(expected[i] + rates[np.searchsorted(EDGES[1:-1], time[i])])
        total += weights[i] * term
    return total


def log_likelihood(given):
    return model.log_likelihood(model.survival_data(edges=EDGES, tile_size=16, **given), PATH)


def test_the_likelihood_and_its_slope_in_the_rates_are_those_by_hand(float64):
    given = rows()
    np.testing.assert_allclose(log_likelihood(given), by_hand(**given), rtol=1e-12)

    def scaled(factor, function=log_likelihood):
        return function(given | {"expected": factor * given["expected"]})

    value, slope = jax.jit(jax.value_and_grad(scaled))(1.0)
    low, high = (scaled(it, lambda own: by_hand(**own)) for it in (1 - 1e-5, 1 + 1e-5))
    np.testing.assert_allclose([value, slope], [by_hand(**given), (high - low) / 2e-5], rtol=1e-7)


@pytest.mark.parametrize("length", [0.0, 2.0])
def test_the_closed_forms_are_the_derivatives_of_the_law(length):
    hazards, step = np.geomspace(1e-3, 8, 9), 1e-4
    law = law_of_deaths(np.full(9, 0.1), np.zeros(9), np.full(9, length))
    low, middle, high = (law.log_probability(hazards * np.exp(it)) for it in (-step, 0, step))
    slope, curvature = law.match(hazards)
    for ours in (slope, law.score(hazards), law.slope(hazards) * hazards):
        np.testing.assert_allclose(ours, (high - low) / (2 * step), rtol=1e-6)
    np.testing.assert_allclose(curvature, (2 * middle - high - low) / step**2, atol=1e-6)


@pytest.mark.parametrize("variance", [0.05, 0.5, 2.0])
@pytest.mark.parametrize("deaths", [1, 12])
def test_a_frailty_multiplies_only_the_excess(variance, deaths):
    hazards, lengths = np.geomspace(0.05, 0.5, deaths), np.arange(deaths) % 2.0
    law = law_of_deaths(np.full(deaths, 0.05), np.zeros(deaths), lengths)
    spans = SpanHazards(hazards[:, None], np.ones((deaths, 1)), np.zeros(deaths, int), law)
    follow_up = FollowUp(np.zeros((1, 1)), np.full((1, 1), 0.4 * deaths), spans)
    frailty = stats.gamma(1 / variance, scale=variance)

    def integrand(log_u):
        whole, u = 0.05 + np.exp(log_u) * hazards, np.exp(log_u)
        of_deaths = np.where(lengths > 0, 1 - np.exp(-whole), whole).prod()
        return u * frailty.pdf(u) * np.exp(-0.4 * deaths * u) * of_deaths

    exact = np.log(integrate.quad(integrand, -60, 5, points=[-2, 0], epsabs=0)[0])
    assert log_marginal_likelihood(follow_up, np.array([variance])) == pytest.approx(
        exact, abs=1e-4
    )


@pytest.mark.parametrize("rate", [-0.1, np.nan, np.inf])
def test_a_wrong_rate_is_refused_where_there_is_an_event(rate):
    arguments = np.ones((2, 1)), [1.0, 2.0], [1, 0], EDGES
    with pytest.raises(ValueError, match="expected must be finite"):
        model.survival_data(*arguments, expected=[rate, 0.1])
    data = model.survival_data(*arguments, expected=[0.1, rate])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(data))


def test_the_filters_refuse_it_by_name():
    data = model.survival_data(edges=EDGES, **rows())
    with pytest.raises(TypeError, match="excess hazard"):
        inference.discount_prior(data, np.zeros(2), np.eye(2), 0.5)
