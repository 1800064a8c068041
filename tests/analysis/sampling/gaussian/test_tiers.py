"""Fits whose fine components are drawn apart, against the fit of all unknowns jointly."""

import jax
import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments.support.cohorts import cohort
from pslib_jax.analysis.sampling import dense_run, settings
from pslib_jax.analysis.sampling.gaussian import tiers
from tests import exact

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning")

RUNS = 16


@pytest.fixture
def splits(monkeypatch):
    """Splits even a small model, and collects the Gaussian fit of each run."""
    found, fit_gaussian = [], dense_run.fit_gaussian

    def recorded(*arguments):
        found.append(fit_gaussian(*arguments))
        return found[-1]

    monkeypatch.setattr(dense_run, "fit_gaussian", recorded)
    monkeypatch.setattr(tiers, "WHOLE_UP_TO", 0)
    monkeypatch.setattr(tiers, "_FIRST_UNKNOWNS", 0)
    return found


def summaries(fit):
    steps = np.diff(fit.paths, axis=1)  # which the fine components make most of
    return {
        "mean": fit.mean,
        "sd": fit.sd,
        "step sd": steps.std(axis=0),
        "scales": fit.hyperparameters()["median"].to_numpy(),
        "evidence": np.array([fit.log_evidence]),
    }


@pytest.mark.parametrize(
    ("features", "options"),
    [
        ("strata smooth", {}),
        ("frailty visits", {}),
        ("entry", {"evolution": ps.Learned(order=2, widths=True)}),
    ],
)
def test_the_split_changes_no_posterior(monkeypatch, splits, features, options):
    study, options = cohort(200, features, groups=30), {"num_particles": 1000, **options}
    options["breakpoints"] = np.linspace(0.5, 5, 10)
    split = [summaries(study.fit(seed=seed, **options)) for seed in range(RUNS)]
    assert all(fitted.fine for fitted in splits)
    monkeypatch.setattr(tiers, "WHOLE_UP_TO", np.inf)
    whole = [summaries(study.fit(seed=RUNS + seed, **options)) for seed in range(RUNS)]
    assert not splits[-1].fine
    for name in whole[0]:
        differences = [ours[name] - theirs[name] for ours, theirs in zip(split, whole, strict=True)]
        exact.assert_agrees(differences, 0, 0.2)


def test_a_fast_swing_is_taken_in_and_a_steady_effect_is_not(splits):
    """The effect of x changes sign every two intervals, which the slow components cannot show."""
    rng, size = np.random.default_rng(0), 3000
    table = pd.DataFrame({"x": rng.normal(size=size), "steady": rng.normal(size=size)})
    effect = 0.5 * np.tile([1, -1, -1, 1], 6)
    waits = rng.exponential(size=(24, size)) / (0.04 * np.exp(effect[:, None] * table["x"].values))
    times = np.where(waits < 1, np.arange(24)[:, None] + waits, 24).min(axis=0)
    table = table.assign(time=times, event=times < 24)
    fit = ps.fit(table, "time", "event", breakpoints=np.arange(1, 24))
    ranks = splits[0].tiers.ranks
    assert ranks["x drift"] >= 23 and ranks["steady drift"] <= 12
    at = fit.names.index("x")
    assert (np.abs(fit.mean[:, at] - effect) < 4 * fit.sd[:, at]).all()


def test_known_scales_are_split_too(monkeypatch, splits):
    study, options = cohort(300, "strata"), {"evolution": ps.Learned(integrate=False)}
    split = study.fit(**options)
    assert splits[-1].fine
    monkeypatch.setattr(tiers, "WHOLE_UP_TO", np.inf)
    whole = study.fit(**options)
    np.testing.assert_allclose(split.hyperparameters(), whole.hyperparameters(), rtol=0.02)
    error = np.hypot(split.diagnostics.mc_error, whole.diagnostics.mc_error)
    assert (np.abs(split.mean - whole.mean) < 4 * error + 0.02 * whole.sd).all()


def test_a_device_draws_the_same_fine_components(splits):
    study, options = cohort(200), {"num_particles": 200, "breakpoints": np.linspace(0.5, 5, 10)}
    on_host, on_device = (study.fit(devices=it, **options) for it in ([], jax.devices()[:1]))
    assert splits[-1].fine
    np.testing.assert_allclose(on_device.mean, on_host.mean, atol=1e-4)


def test_thousands_of_unknowns_keep_their_prior_and_their_clock():
    table = cohort(3000).table.assign(time=lambda it: np.ceil(it["time"] * 150))
    options = {"formula": "x + arm", "resolution": 1, "num_particles": 400}
    fit = ps.fit(table, "time", "event", breakpoints=ps.EqualWidth(width=1), **options)
    assert fit.paths[0].size > 2600 and fit.method == "dense"
    assert fit.hyperparameters().eval("upper > 1.5 * lower").all()
    coarse = ps.fit(table, "time", "event", **options).hazard_ratios()
    assert fit.hazard_ratios()["hazard_ratio"].between(coarse["lower"], coarse["upper"]).all()


def test_algebra_that_cannot_fit_in_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(settings, "_MAX_BYTES", 1e9)
    options = {"breakpoints": ps.EqualWidth(2000), "evolution": ps.RandomWalk(1e-4)}
    with pytest.raises(ps.DataError, match=r"6,000 unknowns .* need about [\d.]+ GB.* is 1.0 GB"):
        cohort(200).fit(method="dense", num_particles=50, **options)
    with pytest.raises(ps.DataError, match="6,000 unknowns"):
        ps.prepare(cohort(200).table, "time", "event", breakpoints=ps.EqualWidth(2000))
    with pytest.raises(ps.DataError, match="a frailty of 20,000 groups"):
        cohort(40_000, "frailty", groups=20_000).fit(
            breakpoints=ps.EqualWidth(600), num_particles=2
        )
