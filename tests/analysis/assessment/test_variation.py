import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pslib_jax as ps
from experiments.calibration import draw_table
from experiments.support.cohorts import cohort
from pslib_jax.analysis.assessment import variation
from pslib_jax.analysis.sampling.gaussian import stages

CUTS = np.array([0.25, 0.5, 1.0, 1.5])
STEADY = np.tile([-0.5, 0.5, -0.5], (5, 1))
FADING = np.column_stack([STEADY[:, 0], [1.5, 1, 0, -0.5, -1], STEADY[:, 2]])
CHANGE = ["late_vs_early_lower", "late_vs_early", "late_vs_early_upper"]


def table(path, size):
    return draw_table(np.random.default_rng(0), path, CUTS, size)


def verdicts(data, **options):
    options = {"breakpoints": CUTS, "num_particles": 500, **options}
    return ps.fit(data, "time", "event", **options).time_variation()


@pytest.mark.parametrize("static", [False, True])
def test_a_changing_effect_is_told_from_a_steady_one(static):
    result = verdicts(table(FADING, 200), static=static)
    assert result.loc["x", "verdict"] == "varies" and result.loc["x", "log_bayes_factor"] > 5
    assert result.loc["all covariates", "verdict"] == "varies"
    assert result.loc["x", "late_vs_early_upper"] < 1
    assert (verdicts(table(STEADY, 200), static=static)["log_bayes_factor"] < np.log(3)).all()


def test_large_steady_studies_are_mostly_called_constant():
    tables = (draw_table(np.random.default_rng(seed), STEADY, CUTS, 5000) for seed in range(8))
    results = pd.concat(map(verdicts, tables))
    assert (results["verdict"] == "constant").mean() > 0.6
    assert np.abs(np.log(results["late_vs_early"])).median() < 0.1


@pytest.mark.filterwarnings("ignore:The model misses the data")
def test_the_size_of_a_change_is_that_of_two_separate_fits():
    """With two intervals of equal events, late against early compares two Poisson regressions."""
    from statsmodels.api import GLM, families

    data = table(FADING, 3000).assign(x=lambda it: 10 * it["x"] + 50)
    cut = data.query("event")["time"].median()
    parts = []
    for start, stop in ((0, cut), (cut, np.inf)):
        rows = data[data["time"] > start]
        spent, event = (
            np.minimum(rows["time"], stop) - start,
            rows["event"] & (rows["time"] <= stop),
        )
        design = rows[["x", "rare"]].assign(one=1.0)
        parts.append(GLM(event * 1.0, design, families.Poisson(), exposure=spent).fit())
    change, error = parts[1].params - parts[0].params, np.hypot(parts[0].bse, parts[1].bse)
    result = verdicts(data, breakpoints=[cut])
    for term in ("x", "rare"):
        scores = (np.log(result.loc[term, CHANGE].to_numpy(float)) - change[term]) / error[term]
        np.testing.assert_allclose(scores, [-1.96, 0, 1.96], atol=0.1)


@pytest.mark.parametrize("formula", ["x + {}", "x * {}"])
def test_the_coding_of_a_factor_changes_nothing(formula):
    data = table(FADING, 400)
    data["stage"] = pd.cut(
        data["x"] + np.random.default_rng(1).normal(size=400), [-9, -1, 0.2, 9], labels=[*"abc"]
    )
    data["x"] = np.random.default_rng(2).normal(size=400)
    codings = "stage", "C(stage, contr.treatment('c'))", "C(stage, contr.sum)"
    first, *others = (
        verdicts(data, formula=formula.format(it)).drop(columns="verdict") for it in codings
    )
    assert first.loc["stage", "log_bayes_factor"] > 3
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-3, atol=1e-3)


def test_a_frailty_is_not_mistaken_for_a_fading_effect():
    study = cohort(4000, "frailty", groups=2000)
    naive = study.fit(frailty=None, num_particles=500).time_variation()
    assert naive.loc["arm", "verdict"] == "varies"
    assert study.fit(num_particles=500).time_variation().loc["arm", "verdict"] != "varies"


def test_one_interval_can_show_no_change():
    assert (verdicts(table(FADING, 200), breakpoints=[])["log_bayes_factor"] == 0).all()


def test_the_bayes_factor_is_the_integral_over_the_half_cauchy():
    def log_ratio(sd):
        return stats.norm(0, np.hypot(0.5, sd)).logpdf(2) - stats.norm(0, 0.5).logpdf(2)

    exact = integrate.quad(lambda sd: np.exp(log_ratio(sd)) * stats.halfcauchy.pdf(sd), 0, np.inf)
    sds = np.exp(variation._GRID)
    log_factor, _ = variation._integrate(
        log_ratio(sds) + np.log(sds * stats.halfcauchy.pdf(sds)) + 7
    )
    np.testing.assert_allclose(log_factor, np.log(exact[0]), atol=0.02)


@pytest.mark.parametrize(
    ("features", "static"), [("strata smooth", False), ("frailty", False), ("ticks", True)]
)
def test_a_start_from_the_fit_gives_the_table_of_a_fresh_start(monkeypatch, features, static):
    fit = cohort(6000, features).fit(num_particles=500, static=static)
    fresh = variation._table(fit)
    monkeypatch.setattr(stages, "_MANY_ROWS", 1000)
    started = variation._table(fit)
    assert not fresh.equals(started)
    np.testing.assert_allclose(
        started["probability_varying"], fresh["probability_varying"], atol=0.01
    )
    np.testing.assert_allclose(started[CHANGE], fresh[CHANGE], rtol=0.01)
