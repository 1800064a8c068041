"""Fits under scaled priors, against quadrature and against fits that state those priors.

The studies are small, so that the prior moves the results by far more than the tolerances.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

import pslib_jax as ps
from experiments.support.cohorts import cohort
from pslib_jax._errors import collected
from pslib_jax.analysis.assessment.prior_sensitivity import (
    has_sparse_steps,
    is_from_earlier_release,
    settings_of,
    under_priors,
)
from pslib_jax.analysis.sampling import random_walk
from pslib_jax.analysis.terms import effects, smooths

DRAWS = 4000
# In sds: four times the error of a difference of two means, each worth half of its draws.
TOLERANCE = 4 * np.sqrt(2 / (DRAWS / 2))


@pytest.fixture(autouse=True)
def quietly():
    """These fits warn that the prior decides, as it is meant to."""
    with collected():
        yield


def gap(fit, other):
    """The largest difference in a coefficient's mean or sd, in sds."""
    return max(
        np.abs((fit.mean - other.mean) / other.sd).max(), np.abs(fit.sd / other.sd - 1).max()
    )


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_saved_fit_with_a_given_prior_matches_a_fit_of_the_scaled_one(factor, tmp_path):
    def fit(factor, seed):
        initial = ps.Normal([-1, 0, 0], factor**2 * np.array([1, 0.1, 0.2]))
        steps = ps.RandomWalk(factor**2 * 0.05)
        options = {"breakpoints": [1, 3], "num_particles": DRAWS, "seed": seed}
        return cohort(30).fit(initial=initial, evolution=steps, **options)

    fit(1, seed=0).save(tmp_path / "fit")
    loaded, stated = ps.load(tmp_path / "fit"), fit(factor, seed=9)
    assert gap(under_priors(loaded, [factor])[0], stated) < TOLERANCE < gap(loaded, stated) / 2


def test_the_default_prior_is_narrowed_in_every_scale(monkeypatch):
    study, options = cohort(40, "smooth"), {"breakpoints": [1, 3], "num_particles": DRAWS}
    usual = study.fit(**options)
    (narrowed,) = under_priors(usual, [0.25])
    for module, names in (
        (random_walk, ["EFFECT_SD", "BASELINE_SD"]),
        (effects, ["BASELINE_DRIFT", "_TOTAL_DRIFT", "_MOST_DRIFT"]),
        (smooths, ["ROUGHNESS"]),
    ):
        for name in names:
            monkeypatch.setattr(module, name, getattr(module, name) / 4)
    stated = study.fit(seed=9, **options)
    assert gap(narrowed, stated) < TOLERANCE < gap(usual, stated) / 2
    for name, draws in stated._hyperparameters.items():
        found = narrowed._hyperparameters[name].mean()
        assert found == pytest.approx(draws.mean(), abs=TOLERANCE * draws.std()), name


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_frailty_matches_quadrature(factor):
    rng = np.random.default_rng(0)
    family = np.arange(48) % 8
    arm = family % 2
    time = rng.exponential(1 / (rng.gamma(1, 1, 8)[family] * np.exp(arm)))
    table = pd.DataFrame({"time": np.minimum(time, 2), "dead": time < 2, "arm": arm, "of": family})
    options = {"formula": "arm", "frailty": "of", "breakpoints": [], "num_particles": DRAWS}
    fit = ps.fit(table, "time", "dead", initial=ps.Normal(0, 1), resolution=0, **options)
    (found,) = under_priors(fit, [factor])

    line = np.linspace(-6, 6, 81)
    level, effect, sd = np.meshgrid(line, line, np.arange(0.025, 5, 0.05), indexing="ij")
    log_density, shape = -(level**2 + effect**2) / (2 * factor**2) - sd / factor, sd**-2
    for _, own in table.groupby("of"):
        log_rate, events = level + effect * own["arm"].iloc[0], own["dead"].sum()
        log_density += events * log_rate + gammaln(shape + events) - gammaln(shape)
        hazard = np.exp(log_rate) * own["time"].sum()
        log_density += shape * np.log(shape) - (shape + events) * np.log(shape + hazard)
    weights = np.exp(log_density - log_density.max())
    drawn_sd = np.sqrt(found._hyperparameters["frailty variance"])
    for values, mean in ((effect, found.mean[0, 1]), (sd, drawn_sd.mean())):
        exact = np.average(values, weights=weights)
        spread = np.sqrt(np.average((values - exact) ** 2, weights=weights))
        assert mean == pytest.approx(exact, abs=TOLERANCE / np.sqrt(2) * spread)


@pytest.mark.parametrize(
    "options",
    [{}, {"breakpoints": [0.1, 0.2, 0.4, 0.8, 1.6, 40]}, {"cluster_col": "family"}],
)
def test_a_factor_of_one_gives_the_fit_again(options):
    """Late events are sparse, which changes the default steps unless cut points are given."""
    rng = np.random.default_rng(0)
    time = rng.exponential(np.where(np.arange(200) < 180, 0.5, 30))
    table = pd.DataFrame({"time": time, "x": rng.normal(size=200), "family": np.arange(200) // 2})
    fit = ps.fit(table, "time", formula="x", num_particles=500, **options)
    assert has_sparse_steps(fit) == ("breakpoints" not in options)
    np.testing.assert_allclose(under_priors(fit, [1])[0].paths, fit.paths, atol=1e-6)


def test_the_prior_is_read_from_a_fit_without_running_it():
    fit = cohort(60).fit(evolution=ps.Learned(order=2), static=["x"], num_particles=600, seed=3)
    found = settings_of(fit)
    assert (found.evolution, found.static, found.seed) == (ps.Learned(order=2), ("x",), 3)
    assert not settings_of(replace(fit, method="pslib")).evolution.integrate
    for text in ("print(1)", "Learned(order=int('2'))", "Learned(", None):
        with pytest.raises(ps.DataError, match="does not record its prior"):
            settings_of(replace(fit, _settings={"evolution": text}))


def test_a_fit_of_an_earlier_release_is_known():
    assert is_from_earlier_release(ps.load(Path(__file__).parents[1] / "storage/version_2.pslib"))
    assert not is_from_earlier_release(cohort(60, "strata").fit(num_particles=300))
