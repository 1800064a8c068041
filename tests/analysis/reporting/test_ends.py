"""The ends of intervals, from real fits, against plain quantiles of many more draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from experiments.support.cohorts import cohort
from pslib_jax.analysis.prediction.predictor import at_mean
from pslib_jax.analysis.reporting import controls
from pslib_jax.analysis.reporting.ends import average_ends, path_ends

SEEDS, FALSE_ALARM = 30, 1e-4
SHARES = np.broadcast_to([[0.5, 0.3, 0.2], [0.0, 0.4, 0.6]], (2, 2, 3))  # two periods' averages


def ends_of(fit, level):
    """The values and the errors (2, quantities), of every interval and every average."""
    found = path_ends(fit, level), average_ends(fit, level, SHARES)
    return [np.hstack([it.reshape(2, -1) for it in kind]) for kind in zip(*found, strict=True)]


@pytest.fixture(scope="module")
def fits():
    return [cohort(300).fit(breakpoints=[1, 2], seed=seed) for seed in range(SEEDS)]


@pytest.mark.parametrize("level", [0.5, 0.95, 0.99])
def test_the_ends_are_those_of_the_paths_with_far_less_noise_and_know_their_error(fits, level):
    ends, errors = np.moveaxis([ends_of(fit, level) for fit in fits], 1, 0)
    plain = np.array([ends_of(replace(fit, _pulled=None), level)[0] for fit in fits])
    count = ends[0].size
    bound = stats.t(SEEDS - 1).isf(FALSE_ALARM / 2 / count) * stats.sem(plain - ends)
    assert (np.abs((plain - ends).mean(axis=0)) < bound).all()
    assert np.median(plain.std(axis=0) / ends.std(axis=0)) > 1.5 + level
    ratio = ends.std(axis=0, ddof=1) / np.sqrt((errors**2).mean(axis=0))
    assert ratio.max() < np.sqrt(stats.chi2(SEEDS - 1).isf(FALSE_ALARM / count) / (SEEDS - 1))
    assert ratio.mean() > 0.5


def test_the_tables_give_those_ends(fits):
    fit = fits[0]
    lower = fit.summary(0.9).sort_values("interval", kind="stable")["lower"]
    np.testing.assert_array_equal(lower, path_ends(fit, 0.9).values[0].ravel())
    # A period that is one interval has that interval's ends.
    ratios = fit.hazard_ratios(0.9, periods=[1, 2])[["lower", "upper"]].to_numpy()
    expected = path_ends(fit, 0.9).values[..., 1:].T.reshape(-1, 2)
    np.testing.assert_allclose(np.log(ratios), expected, atol=1e-5)


def test_a_static_effect_has_one_interval_everywhere():
    fit = cohort(300).fit(breakpoints=[1, 2], static=["arm"])
    column = next(place for place, name in enumerate(fit.names) if "arm" in name)
    ends = path_ends(fit, 0.95).values[..., column]
    assert (ends == ends[:, :1]).all()
    averages = average_ends(fit, 0.95, SHARES).values[:, column - 1]
    np.testing.assert_allclose(averages, ends[:, :2], rtol=1e-5)


def test_the_ends_follow_a_covariates_unit_beyond_the_range_of_a_float32(fits):
    study = cohort(300)
    tiny = study._replace(table=study.table.assign(x=study.table["x"] * 1e-25))
    column = fits[0].names.index("x")
    ends = path_ends(tiny.fit(breakpoints=[1, 2], seed=0), 0.95).values[..., column]
    np.testing.assert_allclose(
        ends * 1e-25, path_ends(fits[0], 0.95).values[..., column], atol=1e-4
    )


@pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")
@pytest.mark.parametrize("num_particles", [2, 30, 2000])
def test_any_level_of_any_number_of_draws_gives_ordered_ends(num_particles):
    fit = cohort(300).fit(breakpoints=[1, 2], num_particles=num_particles)
    for level in (1e-9, 0.95, 1 - 1e-12):
        ends, errors = ends_of(fit, level)
        assert np.isfinite([ends, errors]).all() and (ends[0] <= ends[1]).all()


def test_the_ends_are_nested_up_to_the_highest_levels(fits):
    for fit in fits:
        ends = [ends_of(fit, 1 - rest)[0] for rest in (0.05, 0.01, 2e-3, 1e-3, 5e-4, 1e-4, 1e-6)]
        lower, upper = np.diff(ends, axis=0).swapaxes(0, 1)
        assert (lower <= 0).all() and (upper >= 0).all()


def test_ends_that_cross_take_their_errors_with_them():
    cuts = np.array([[0.0, 2.0], [-2.0, 0.0]])[..., None]
    tails = np.array([[0.4, 0.6], [0.6, 0.4]])[..., None]
    ends, errors = controls._interpolated(cuts, tails, np.array([[0.01], [0.03]]), 0.0)
    np.testing.assert_allclose(ends[:, 0], [-1, 1])
    assert errors[0, 0] == pytest.approx(3 * errors[1, 0])


def test_a_thinned_fit_has_the_ends_of_its_own_draws(fits):
    mean = at_mean(fits[0])
    np.testing.assert_allclose(path_ends(mean, 0.95).values, [mean.paths[0]] * 2)
