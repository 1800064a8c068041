import numpy as np
import pytest
from scipy.optimize import brentq

import pslib_jax as ps
from tests.analysis.handmade import PROFILES, cumulative_hazard, integral, make_fit, over_draws


@pytest.mark.filterwarnings("ignore:The answer reaches")
@pytest.mark.parametrize(("p", "after"), [(0.9, 0.0), (0.5, 0.0), (0.3, 1.4)])
def test_percentiles_match_root_finding(p, after):
    fit = make_fit(draws=10)

    def root(path, z):
        return brentq(lambda t: cumulative_hazard(path, z, after, after + t) + np.log(p), 0, 1e3)

    expected = np.quantile(over_draws(fit, root), [0.5, 0.1, 0.9], axis=1).T
    result = fit.predict_percentile(PROFILES, p, conditional_after=after, level=0.8)
    assert list(result.columns) == ["estimate", "lower", "upper"]
    np.testing.assert_allclose(result, expected, rtol=1e-8)


def test_the_median_of_a_constant_hazard_is_log_two_over_it():
    fit = make_fit(paths=np.tile([0.0, 1.0, 0.0], (1, 4, 1)))
    result = fit.predict_median(PROFILES)
    assert list(result.index) == list(PROFILES.index)
    np.testing.assert_allclose(result, np.log(2) / np.exp(PROFILES["x"]))


def test_a_median_beyond_the_data_comes_with_a_warning():
    fit = make_fit(paths=np.tile([-4.0, 0.0, 0.0], (1, 4, 1)))
    with pytest.warns(ps.InferenceWarning, match="beyond the last interval"):
        np.testing.assert_allclose(fit.predict_median(PROFILES), np.log(2) * np.exp(4))


@pytest.mark.parametrize(("horizon", "after"), [(None, 0.0), (0.8, 0.0), (3.0, 0.6)])
def test_the_restricted_mean_is_the_area_under_the_curve(horizon, after):
    fit, end = make_fit(draws=3), after + (horizon or 6.0)

    def area(path, z):
        return integral(lambda t: np.exp(-cumulative_hazard(path, z, after, t)), after, end)

    result = fit.predict_restricted_mean(PROFILES, horizon, conditional_after=after)
    np.testing.assert_allclose(result, over_draws(fit, area).mean(axis=1), rtol=1e-9)


def test_with_no_hazard_the_restricted_mean_is_the_horizon():
    fit = make_fit(paths=np.tile([-2000.0, 0.0, 0.0], (1, 4, 1)))
    np.testing.assert_allclose(fit.predict_restricted_mean(PROFILES, 5), 5)


def test_bad_arguments_are_named():
    with pytest.raises(ps.DataError, match="p must be"):
        make_fit().predict_percentile(PROFILES, 50)
    with pytest.raises(ps.DataError, match="horizon must be one time"):
        make_fit().predict_restricted_mean(PROFILES, [1, 2])
