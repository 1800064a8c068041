"""A level's map, against the density that it is meant to follow."""

import numpy as np
import pytest

from pslib_jax.inference.dense.indexed.levels import level_map, levels_from
from pslib_jax.smc import monotone

NOISE = np.linspace(-7, 7, 2801)
MASSES = np.exp(-(NOISE**2) / 2) / np.exp(-(NOISE**2) / 2).sum()
EVENTS, HAZARDS = np.array(
    [(0, 0), (0, 0.05), (0, 1), (1, 0.02), (1, 1.5), (3, 10), (30, 20), (3000, 1000)]
).T[..., None]


def chi_square(log_density, slopes):
    """The variance of the weights over their mean's square."""
    log_weights = log_density + np.log(slopes) + NOISE**2 / 2
    weights = np.exp(log_weights - np.median(log_weights, axis=-1, keepdims=True))
    return weights**2 @ MASSES / (weights @ MASSES) ** 2 - 1


@pytest.mark.parametrize(("sd", "most"), [(0.001, 1e-9), (0.3, 1e-6), (1, 5e-5), (2, 1e-3)])
def test_thousands_of_levels_would_keep_even_weights(sd, most):
    levels, slopes = levels_from(level_map(EVENTS, HAZARDS, np.array(sd**2)), NOISE)
    log_density = EVENTS * levels - HAZARDS * np.exp(levels) - (levels / sd) ** 2 / 2
    assert (chi_square(log_density, slopes) < most).all()


@pytest.mark.parametrize("sd", [0.001, 0.3, 1, 2, 4])
def test_the_slope_is_that_of_the_map(sd):
    maps, step = level_map(EVENTS, HAZARDS, np.array(sd**2)), 1e-4
    differences = levels_from(maps, NOISE + step)[0] - levels_from(maps, NOISE - step)[0]
    errors = np.log(differences / (2 * step) / levels_from(maps, NOISE)[1])
    assert (np.abs(errors) @ MASSES < 1e-5).all()


def test_single_precision_gives_the_same_levels():
    arguments = EVENTS, HAZARDS, np.array(0.7)
    wanted, slopes = levels_from(level_map(*arguments), NOISE)
    single = levels_from(level_map(*map(np.float32, arguments)), np.float32(NOISE))
    assert single[0].dtype == np.float32
    assert np.abs((single[0] - wanted) / slopes).max() < 1e-3
    np.testing.assert_allclose(single[1], slopes, rtol=1e-4)


def test_a_warp_takes_up_a_small_factor():
    def log_factor(values):
        return 0.2 * np.sin(values) + 0.1 * np.logaddexp(0, values)

    warp = monotone.near_normal(log_factor(monotone.NODES)[None])
    values, slopes = monotone.evaluate(warp, NOISE[None])
    before = chi_square(log_factor(NOISE) - NOISE**2 / 2, 1)
    assert chi_square(log_factor(values) - values**2 / 2, slopes) < before / 30
