"""One fit of each kind, end to end. CI runs this on the oldest and the newest libraries too."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps

EFFECT, CUTS = 0.7, [0.3, 0.8]


@pytest.fixture(scope="module")
def table():
    rng, size = np.random.default_rng(0), 400
    x, arm = rng.normal(size=size), rng.choice(["control", "treated"], size)
    time = rng.exponential(np.exp(-EFFECT * (arm == "treated") - 0.3 * x))
    table = pd.DataFrame({"x": x, "arm": arm, "time": np.minimum(time, 2), "event": time < 2})
    return table.assign(site=rng.choice(["north", "south"], size), family=np.arange(size) // 8)


def assert_finds_the_effect(fit):
    draws = fit.paths[..., next(i for i, name in enumerate(fit.names) if "treated" in name)]
    average = draws.mean(axis=1)
    assert abs(average.mean() - EFFECT) < 4 * average.std() < EFFECT


def assert_predicts_and_reopens(fit, table, path):
    survival = fit.predict_survival_function(table[:3], times=[0.5, 1])
    assert (np.diff(survival, axis=0, prepend=1, append=0) < 0).all()
    fit.save(path)
    reopened = ps.load(path).predict_survival_function(table[:3], times=[0.5, 1])
    pd.testing.assert_frame_equal(reopened, survival)


@pytest.fixture(scope="module", params=["auto", "pslib"])
def fit(request, table):
    return ps.fit(table, "time", "event", formula="arm + x", breakpoints=CUTS, method=request.param)


def test_each_method_fits_predicts_and_saves(fit, table, tmp_path):
    assert not fit.diagnostics.warnings
    assert_finds_the_effect(fit)
    assert_predicts_and_reopens(fit, table, tmp_path / "fit.pslib")


def test_a_fit_is_drawn_and_exported(fit):
    plt.switch_backend("agg")
    picture = io.BytesIO()
    fit.plot()
    plt.savefig(picture)
    plt.close("all")
    assert picture.tell() > 10_000
    exported = fit.to_arviz().posterior
    assert exported.sizes["chain"] * exported.sizes["draw"] == len(fit.paths)


def test_the_estimator_ranks_subjects(table):
    covariates, outcome = table[["arm", "x"]], table[["event", "time"]].to_records(index=False)
    estimator = ps.SurvivalEstimator(breakpoints=CUTS).fit(covariates, outcome)
    # The concordance of the true hazards, over the pairs whose order is known.
    risk = (EFFECT * (table["arm"] == "treated") + 0.3 * table["x"]).to_numpy()
    time, event = table["time"].to_numpy(), table["event"].to_numpy()
    known = event[:, None] & (time[:, None] < time)
    expected = (risk[:, None] > risk)[known].mean()
    assert estimator.score(covariates, outcome) == pytest.approx(expected, abs=0.01)


def test_frailty_strata_a_smooth_and_interval_censoring_fit_together(table, tmp_path):
    visit = np.ceil(table["time"] * 10) / 10
    seen = table.assign(time=visit, well=np.where(table["event"], (visit - 0.1).round(1), visit))
    model = {"formula": "arm + s(x)", "strata": "site", "frailty": "family", "breakpoints": CUTS}
    fit = ps.fit(seen, "time", "event", lower_col="well", resolution=0, **model)
    assert_finds_the_effect(fit)
    assert {"frailty variance", "strata sd", "s(x) roughness"} <= set(fit.hyperparameters().index)
    # An event's probability in a short span is about its density times the span's width.
    exact = ps.fit(table, "time", "event", **model)
    per_event = (fit.log_evidence - exact.log_evidence) / table["event"].sum()
    assert np.exp(per_event) == pytest.approx(0.1, rel=0.02)
    assert_predicts_and_reopens(fit, seen, tmp_path / "fit.pslib")
