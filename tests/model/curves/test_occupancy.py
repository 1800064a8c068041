from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from pslib_jax.model.curves.occupancy import advance
from pslib_jax.model.curves.states import occupancy_function, time_in_state_function

GRAPH = (*permutations(range(3), 2), (0, 3), (2, 3))
ILLNESS_DEATH = (0, 1), (0, 2), (1, 2)


def generator(rates, graph=GRAPH):
    matrix = np.zeros((1 + np.max(graph),) * 2)
    matrix[tuple(np.transpose(graph))] = rates
    return matrix - np.diag(matrix.sum(axis=1))


def end_and_mean(matrix):
    """exp(H) and its mean, as the blocks of one larger exponential."""
    size = len(matrix)
    both = expm(np.block([[matrix, np.eye(size)], [np.zeros((size, 2 * size))]]))
    return both[:size, :size], both[:size, size:]


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-11), (np.float32, 3e-6)])
@pytest.mark.parametrize("largest", [1e-3, 0.3, 3.0, 1e3])
def test_a_step_is_the_matrix_exponential(dtype, error, largest):
    rng = np.random.default_rng(0)
    hazards = largest * rng.random((len(GRAPH), 5, 8)) * rng.random((5, 8)) ** 3
    shares = np.moveaxis(rng.dirichlet(np.ones(4), (5, 8)), -1, 0)
    step = np.array(advance(list(shares.astype(dtype)), list(hazards.astype(dtype)), GRAPH))
    assert step.dtype == dtype
    for at in np.ndindex(5, 8):
        expected = shares[:, *at] @ np.array(end_and_mean(generator(hazards[:, *at])))
        np.testing.assert_allclose(step[..., *at], expected, atol=error, rtol=0)


@pytest.mark.parametrize("rate", [0.2, 7.0])
def test_equal_rates_along_a_line_give_poissons_probabilities(rate):
    shares = [np.full(1, float(state == 0)) for state in range(4)]
    end, _ = advance(shares, [np.full(1, rate)] * 3, ((0, 1), (1, 2), (2, 3)))
    expected = np.exp(-rate) * np.array([1, rate, rate**2 / 2])
    np.testing.assert_allclose(np.ravel(end)[:3], expected, atol=1e-12)


@pytest.mark.parametrize("fast", [1e6, 1e11, 1e100])
def test_a_slow_rate_keeps_its_digits_beside_a_fast_one(fast):
    slow, shares = 1e-3, [np.ones(1), np.zeros(1), np.zeros(1)]
    end, _ = advance(shares, list(np.array([[3 * fast], [fast], [slow]])), ILLNESS_DEATH)
    ill = 3 * fast / (4 * fast - slow) * np.exp(-slow)
    np.testing.assert_allclose(np.ravel(end), [0, ill, 1 - ill], atol=1e-11)


def test_the_pure_functions_multiply_the_intervals_exponentials():
    rates = np.random.default_rng(1).exponential([0.3, 20.0, 1.0], (2, len(GRAPH), 3))
    edges, times, start = [0, 1, 1.5, 2], [3.0, 0.2, 1.5], [0.2, 0.8, 0, 0]
    with jax.enable_x64(True):
        occupancy, time_in_state = (
            np.asarray(function(rates, edges, times, GRAPH, start=start, since=0.4))
            for function in (occupancy_function, time_in_state_function)
        )
    for draw, place in np.ndindex(2, 3):
        shares, spent = np.array(start), 0
        widths = np.diff(np.clip([0, 1, 1.5, np.inf], 0.4, max(times[place], 0.4)))
        for own, width in zip(rates[draw].T, widths, strict=True):
            end, mean = end_and_mean(generator(own) * width)
            shares, spent = shares @ end, spent + width * shares @ mean
        np.testing.assert_allclose(occupancy[draw, :, place], shares, atol=1e-10)
        np.testing.assert_allclose(time_in_state[draw, :, place], spent, atol=1e-10)


def test_gradients_under_jit_and_vmap_are_those_of_the_closed_form():
    def ill(rates, time):
        return occupancy_function(rates[:, None], [0, 1], time, ILLNESS_DEATH)[1]

    def closed(rates, time):
        leaving = rates[0] + rates[1]
        falls = jnp.exp(-rates[2] * time) - jnp.exp(-leaving * time)
        return rates[0] / (leaving - rates[2]) * falls

    rates, times = jnp.array([[0.2, 0.1, 0.5], [4.0, 0.0, 0.3]]), jnp.array([2.0, 0.5])
    got, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(it, (0, 1))))(rates, times) for it in (ill, closed)
    )
    for own, other in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-5)


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="two different states"):
        occupancy_function(np.ones((1, 1)), [0, 1], 1.0, [(1, 1)])
    with pytest.raises((AssertionError, TypeError, ValueError), match="rates must be"):
        occupancy_function(np.ones((2, 1)), [0, 1], 1.0, ILLNESS_DEATH)
