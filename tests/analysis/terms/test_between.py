"""Effects come from within strata. Each test also sees that the model alone achieved that."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pslib_jax as ps
from experiments.support.matched import Design, stratified_cox
from pslib_jax.analysis.terms.between import Between
from pslib_jax.analysis.terms.strata import WITHIN
from pslib_jax.analysis.terms.within import anchor
from tests.data.samples import load_study

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning")
FAR = stats.norm.isf(1e-3 / 2)
COLUMNS = {"duration_col": "time", "event_col": "event", "strata": "set", "entry_col": "entry"}
# The first is fitted one by one, and the second jointly.
ROUTES = {"pairs": (300, 2), "fives": (40, 5)}


def fitted(table, formula="x", **options):
    fit = ps.fit(table, formula=formula, num_particles=400, **COLUMNS, **options)
    assert fit._settings[WITHIN] is True
    return fit


@pytest.fixture
def model_alone(monkeypatch):
    monkeypatch.setattr(anchor, "_WORTH_COMPARING", np.inf)


@pytest.mark.filterwarnings("error::pslib_jax.DataWarning")
@pytest.mark.parametrize("static", [True, False])
@pytest.mark.parametrize(
    "design",
    [
        Design(300, 2, level_sd=1.5),
        Design(40, 5, level_sd=1.5),
        Design(200, 3, level_sd=1.5, late=True),
        Design(4, 100),
    ],
    ids=["pairs", "fives", "late", "centres"],
)
def test_the_effect_and_its_interval_are_those_of_a_stratified_cox_model(design, static):
    table = design.table(0)
    (cox,), (error,) = stratified_cox(table, ["x"])
    row = fitted(table, static=static).hazard_ratios().loc["x"]
    estimate, lower, upper = np.log(row[["hazard_ratio", "lower", "upper"]].to_numpy(float))
    own_error = (upper - lower) / (2 * stats.norm.isf(0.025))
    assert 0.65 * error < own_error < 1.2 * error
    # An efficient estimate differs from another with the difference of their variances.
    assert abs(estimate - cox) < FAR * np.sqrt(max(error**2 - own_error**2, error**2 / 16))


def test_a_level_that_follows_the_mean_exposure_is_all_between_strata(model_alone):
    """Without the between part, the joint fit of these gives the exposure most of the credit."""
    rng, stratum = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    x = rng.normal(size=40)[stratum] + 0.3 * rng.normal(size=200)
    time = rng.exponential(np.exp(-pd.Series(x).groupby(stratum).transform("mean")))
    table = pd.DataFrame({"set": stratum, "entry": 0.0, "time": time, "event": True, "x": x})
    fit, ((cox,), (error,)) = fitted(table, static=True), stratified_cox(table, ["x"])
    assert fit._strata_profiles is None
    assert abs(fit.mean[0, 1] - cox) < FAR * error / 2 and fit.sd[0, 1] > 0.7 * error


def test_shapes_that_go_with_the_exposure_are_not_a_changing_effect(model_alone):
    fit = fitted(Design(500, 2, level_sd=0.3, shape_sd=0.6, effect=0.0).table(0))
    row = fit.time_variation().loc["x"]
    assert row["verdict"] != "varies"
    change = fit.paths[:, -1, 1] - fit.paths[:, 0, 1]
    assert abs(change.mean()) < FAR * change.std()


def test_a_level_that_is_curved_in_the_mean_age_does_not_bend_its_smooth(model_alone):
    rng, stratum = np.random.default_rng(0), np.repeat(np.arange(300), 2)
    centre = rng.uniform(-2, 2, 300)[stratum]
    table = pd.DataFrame({"set": stratum, "entry": 0.0, "event": True})
    table = table.assign(
        age=centre + 0.4 * rng.normal(size=600), time=rng.exponential(np.exp(-0.6 * centre**2))
    )
    fit = fitted(table, "s(age)", static=True)
    study = fit._study
    bends = fit._curves @ study.basis.T @ (study.design[:, 1] ** 2 - 1.5) / len(study)
    assert abs(bends.mean()) < FAR * bends.std()


@pytest.mark.parametrize("size", ROUTES.values(), ids=ROUTES)
def test_the_recorded_baselines_expect_the_events_of_much_and_little_exposed_strata(size):
    """The part that goes with the covariates must have reached the strata's draws."""
    table = Design(*size, level_sd=1.5, shape_sd=0.3).table(0)
    fit = fitted(table)
    assert (fit._strata_profiles is None) == (size[0] == 40)
    own = fit._strata if fit._strata_profiles is None else fit._strata_profiles @ fit._strata
    np.testing.assert_allclose(own.sum(axis=2), 0, atol=1e-3)
    exposure = np.clip(table.time.to_numpy() - fit.edges[:-1, None], 0, np.diff(fit.edges)[:, None])
    hazards = np.exp(fit.paths @ fit._study.design.T + own[..., table.set]) * exposure
    shares = table.groupby("set").x.transform("mean")
    for rows in (shares > 0.5, shares < 0.5):
        events = table.event[rows].sum()
        assert abs(hazards[..., rows].sum(axis=(1, 2)).mean() - events) < FAR * np.sqrt(events)


def test_competing_causes_are_each_compared_within_strata():
    table = Design(300, 2, level_sd=1.5, effect=0.0).table(0)
    table["event"] *= np.random.default_rng(0).integers(1, 3, len(table))
    both = ps.fit_competing(table, formula="x", static=True, **COLUMNS)
    for cause, fit in both.fits.items():
        (cox,), (error,) = stratified_cox(table.assign(event=table.event == cause), ["x"])
        assert abs(fit.mean[0, 1] - cox) < FAR * np.sqrt(error**2 - fit.sd[0, 1] ** 2)


def directions(table, formula):
    study = load_study(table, formula=formula, **COLUMNS)
    return Between(study, np.ones(len(study.schema.names), bool)).directions.every


def test_the_directions_do_not_depend_on_the_coding_or_the_order_of_the_rows():
    table = Design(30, 4).table(0).assign(z=lambda it: np.sin(it.id))
    wanted = directions(table, "x + z")
    np.testing.assert_allclose(wanted @ wanted.T / 30, np.eye(2), atol=1e-9)
    recoded = table.assign(a=1e4 + 50 * table.z - table.x, b=table.x / 1e3).iloc[::-1]
    np.testing.assert_allclose(directions(recoded, "a + b"), wanted, atol=1e-6)


def test_strata_whose_means_are_equal_or_differ_by_chance_need_no_direction():
    assert not len(directions(Design(50, 3, exposure="first").table(0), "x"))
    table = Design(5, 2000).table(0).assign(z=np.random.default_rng(0).normal(size=10_000))
    assert (len(directions(table, "z")), len(directions(table, "x + z"))) == (0, 1)
