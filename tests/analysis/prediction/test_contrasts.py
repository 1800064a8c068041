import numpy as np
import pytest

import pslib_jax as ps
from tests.analysis.handmade import DESIGN, PROFILES, cumulative_hazard, make_fit, over_draws


def test_a_survival_difference_is_paired_by_draw():
    fit = make_fit()
    survival = over_draws(fit, lambda path, z: np.exp(-cumulative_hazard(path, z, 0, 2.0)))
    difference = survival - survival[1]
    result = fit.predict_contrast(PROFILES, PROFILES.loc[["a"]], [2.0], level=0.9).loc[2.0]
    np.testing.assert_allclose(result["estimate"], difference.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(result["upper"], np.quantile(difference, 0.95, axis=1), atol=1e-12)


def test_a_hazard_ratio_has_its_closed_form_for_paired_rows():
    fit = make_fit()
    result = fit.predict_contrast(PROFILES, PROFILES[::-1], 0.5, quantity="hazard_ratio")
    ratios = np.exp(fit.paths[:, 1] @ (DESIGN - DESIGN[::-1]).T)
    np.testing.assert_allclose(result.iloc[0], np.median(ratios, axis=0))


def test_time_gained_under_constant_hazards():
    fit = make_fit(paths=np.tile([0.0, 1.0, 0.0], (1, 4, 1)))
    rates = np.exp(PROFILES["x"])
    lived = (1 - np.exp(-3 * rates)) / rates
    result = fit.predict_contrast(PROFILES, PROFILES[:1], 3, quantity="restricted_mean_difference")
    np.testing.assert_allclose(result.iloc[0], lived - lived.iloc[0], atol=1e-12)


def test_bad_arguments_are_named():
    with pytest.raises(ps.DataError, match="reference has 2 rows and X has 3"):
        make_fit().predict_contrast(PROFILES, PROFILES[:2])
    with pytest.raises(ps.DataError, match="quantity must be one of"):
        make_fit().predict_contrast(PROFILES, PROFILES, quantity="odds")
