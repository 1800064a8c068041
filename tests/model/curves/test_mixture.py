"""The lognormal frailty against adaptive quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from pslib_jax.model.curves.mixture import Mixture
from pslib_jax.model.frailty import Gamma

HAZARDS = np.array([1e-9, 0.01, 0.5, 3.0, 20.0])


@pytest.mark.parametrize(("sd", "tolerance"), [(0.0, 1e-12), (0.5, 1e-5), (1.0, 1e-5), (2.0, 2e-4)])
@pytest.mark.parametrize("variance", [None, 0.5])
def test_survival_is_the_integral(sd, tolerance, variance):
    def given(z, hazard):
        own = hazard * np.exp(sd * z)
        survival = np.exp(-own) if variance is None else (1 + variance * own) ** (-1 / variance)
        return survival * stats.norm.pdf(z)

    law = Mixture.lognormal(np.array(sd), variance and Gamma.with_variance(np.array(variance)))
    exact = [integrate.quad(given, -9, 9, (hazard,))[0] for hazard in HAZARDS]
    np.testing.assert_allclose(np.exp(-law.cumulative_hazard(HAZARDS)), exact, atol=tolerance)
    np.testing.assert_allclose(law.mean, np.exp(sd**2 / 2), rtol=1e-4)


@pytest.mark.parametrize("gamma", [None, Gamma(np.array(2.0), np.array(2.0))])
def test_the_methods_agree_with_each_other(gamma):
    law = Mixture.lognormal(np.array([[0], [0.3], [1], [3]]), gamma)
    hazards = np.append(HAZARDS, 1e4) + np.zeros((4, 1))
    total, step = law.cumulative_hazard(hazards), 1e-5 * hazards
    np.testing.assert_allclose(law.hazard_for(total), hazards, rtol=1e-6)
    later = law.given(hazards).cumulative_hazard(hazards)
    np.testing.assert_allclose(total + later, law.cumulative_hazard(2 * hazards), rtol=1e-8)
    slope = (law.cumulative_hazard(hazards + step) - total) / step
    np.testing.assert_allclose(law.given(hazards).mean, slope, rtol=1e-3)
