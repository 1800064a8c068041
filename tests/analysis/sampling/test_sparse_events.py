"""The default cut points and prior where events are sparse, against simulated truth."""

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments import sparse_events
from experiments.sparse_events import DESIGNS, simulate
from pslib_jax._errors import collected

AGE = DESIGNS["age, few enter young"]


def step_sds(fit, column=0):
    return np.sqrt(fit.prior.cov[1:, column, column])


@pytest.mark.parametrize("name", ["age, few enter young", "Weibull, shape 5", "quiet middle"])
def test_the_band_holds_the_truth(name):
    """With steps alike on cuts of equal events, under 60% do. The sd here is about 0.06."""
    with collected():
        results = [sparse_events.measure(name, 3000, seed) for seed in range(10)]
    assert sparse_events.summarise(results)["coverage"] > 0.75


def test_only_the_default_baseline_takes_larger_steps():
    study = simulate(AGE, 3000, 0)
    study = study._replace(table=study.table.assign(x=np.resize([-1.0, 1.0], 3000)))
    with collected():
        default = study.fit(num_particles=300)
        given = study.fit(num_particles=300, breakpoints=default.edges[1:-1])
    steps = step_sds(default)
    assert steps[0] > 3 * np.median(steps)
    assert np.ptp(step_sds(default, 1)) < 1e-9 and np.ptp(step_sds(given)) < 1e-9
    drift = np.median(default._hyperparameters["Intercept drift"])
    assert np.linalg.norm(steps) == pytest.approx(drift, rel=1e-3)


def test_a_study_with_no_sparse_stretch_is_as_with_its_cut_points_given():
    rng = np.random.default_rng(0)
    death = rng.exponential(2, 500)
    table = pd.DataFrame({"time": np.minimum(death, 2), "dead": death < 2})
    default = ps.fit(table, "time", "dead", num_particles=300)
    given = ps.fit(table, "time", "dead", num_particles=300, breakpoints=default.edges[1:-1])
    np.testing.assert_array_equal(default.paths, given.paths)


def test_the_check_of_misfit_sees_what_given_cut_points_miss_and_its_advice_is_right():
    study = simulate(AGE, 20_000, 0)
    with pytest.warns(ps.InferenceWarning, match="events are sparse"):
        study.fit(breakpoints=ps.EqualEvents(100), num_particles=300)
    cuts, evolution = [10, 20, 30, *range(40, 95, 5)], ps.Learned(order=2, widths=True)
    with collected() as found:
        fit = study.fit(breakpoints=cuts, evolution=evolution, num_particles=1000)
        band = fit.predict_survival_function({"x": 0}, [30], conditional_after=10, level=0.99)
    _, lower, upper = np.ravel(band)
    assert not found and lower < sparse_events.true_survival(AGE._replace(times=(40,)))[0] < upper
