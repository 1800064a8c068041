"""`fit_imputed` against Rubin's rules on separate fits, and against a simulation's truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import pslib_jax as ps
from experiments.studies.incomplete import FORMULA, TRUTH, impute, simulate
from pslib_jax.analysis.imputation.fitting import _once_each
from pslib_jax.analysis.imputation.pooling import missing_information
from pslib_jax.analysis.reporting.hazard_ratios import averaged_draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MODEL = {"formula": FORMULA, "breakpoints": [1, 3], "num_particles": 3000}
STUDY = simulate(1500)
TABLES = impute(STUDY, 6)
COUNT = len(TABLES)


@cache
def pooled():
    return ps.fit_imputed(TABLES, "time", "event", **MODEL)


@cache
def separate():
    return [ps.fit(table, "time", "event", **MODEL, seed=seed) for seed, table in enumerate(TABLES)]


def on_log_scale(ratios):
    """The estimates, and the sds that the intervals imply."""
    logs = np.log(ratios[["hazard_ratio", "lower", "upper"]].to_numpy())
    return logs[:, 0], (logs[:, 2] - logs[:, 1]) / 3.92


def rubin(estimates, sds):
    """The estimate, its sd and the share of missing information."""
    between = (1 + 1 / COUNT) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(sds), axis=0) + between
    return np.mean(estimates, axis=0), np.sqrt(total), between / total


def test_the_moments_and_the_draws_follow_rubins_rules():
    mean, sd, share = rubin([it.mean for it in separate()], [it.sd for it in separate()])
    fit = pooled()
    assert share.max() > 0.3  # so the sd of one table, or of a plain mixture, would fail
    assert np.abs((fit.mean - mean) / sd).max() < 0.03
    np.testing.assert_allclose(fit.sd, sd, rtol=0.025)
    np.testing.assert_allclose(fit.paths.std(axis=0), fit.sd, rtol=0.04)
    summary = fit.summary()
    np.testing.assert_allclose(summary["upper"] - summary["lower"], 3.92 * summary["sd"], rtol=0.08)


@pytest.mark.parametrize("periods", [None, [1]])
def test_the_hazard_ratios_follow_rubins_rules(periods):
    each = [on_log_scale(fit.hazard_ratios(periods=periods)) for fit in separate()]
    mean, sd, share = rubin(*zip(*each, strict=True))
    table = pooled().hazard_ratios(periods=periods)
    own_mean, own_sd = on_log_scale(table)
    assert np.abs((own_mean - mean) / sd).max() < 0.05
    np.testing.assert_allclose(own_sd, sd, rtol=0.07)
    np.testing.assert_allclose(table["missing_information"], share, atol=0.025)
    assert "missing_information" not in separate()[0].hazard_ratios()


def test_the_truth_is_found_where_complete_cases_miss_it():
    complete = ps.fit(STUDY.dropna(), "time", "event", **MODEL)
    misses = [
        np.abs(mean - list(TRUTH.values())) / sd
        for mean, sd in (on_log_scale(fit.hazard_ratios()) for fit in (pooled(), complete))
    ]
    assert misses[0].max() < 3 and misses[1][0] > 4


def test_what_uses_the_fitted_rows_is_the_mean_over_the_tables():
    def compare(compute, tolerance):
        each = np.array([np.asarray(compute(fit)) for fit in separate()])
        assert np.abs(compute(pooled()) - each.mean(axis=0)).max() < tolerance
        assert np.abs(each[0] - each.mean(axis=0)).max() > 2 * tolerance  # one table would not do

    compare(lambda fit: np.array(fit.waic()), 0.6)
    compare(lambda fit: np.array(fit.log_evidence), 0.1)
    compare(lambda fit: fit.residuals("deviance"), 0.02)
    compare(lambda fit: fit.brier_score(times=[1, 3]), 1e-4)
    compare(lambda fit: fit.time_variation()["probability_varying"], 0.005)
    ranking = ps.compare({"pooled": pooled(), "same": pooled()})
    assert ranking.loc["pooled", "waic"] == pytest.approx(pooled().waic())


def test_each_draw_is_standardised_over_its_own_table():
    shifted = [table.assign(marker=table["marker"] + 2 * k) for k, table in enumerate(TABLES[:2])]
    with pytest.warns(ps.InferenceWarning, match="too few"):
        fit = ps.fit_imputed(shifted * 2, "time", "event", **MODEL | {"num_particles": 400})
    of_draw, paths = fit._imputations.of_draw, fit.paths[:, 0]  # time 1 ends the first interval
    expected = [
        np.exp(-np.exp(fit.design(shifted[table % 2]) @ draw)).mean()
        for table, draw in zip(of_draw[:30], paths[:30], strict=True)
    ]
    result = fit.standardize(times=1, num_draws=30)
    assert result["estimate"].iloc[0] == pytest.approx(np.mean(expected), rel=1e-4)
    assert "4 imputed tables" in result.attrs["over"]


def test_the_first_draws_come_from_all_the_tables_in_no_fixed_order():
    rounds = pooled()._imputations.of_draw.reshape(-1, COUNT)
    assert (np.sort(rounds, axis=1) == np.arange(COUNT)).all()
    assert set(rounds[:, 0]) == set(range(COUNT))


def test_identical_tables_give_the_plain_fit(tmp_path):
    ps.fit_imputed([TABLES[0]] * 3, "time", "event", **MODEL).save(tmp_path / "fit")
    fit = ps.load(tmp_path / "fit")
    np.testing.assert_array_equal(fit.paths, separate()[0].paths)
    assert (fit.hazard_ratios()["missing_information"] == 0).all()
    assert fit.waic() == pytest.approx(separate()[0].waic())


def test_monte_carlo_error_is_not_taken_for_missing_information():
    """Were each table's mean as noisy as that of 10 draws, B would hold W / 10 of noise."""
    fit, within = pooled(), np.mean([it.sd**2 for it in separate()], axis=0)
    noisy = replace(fit.diagnostics, mc_error=np.sqrt(within / 10 / COUNT))
    before, after = (
        missing_information(it, averaged_draws(fit).T)
        for it in (fit, replace(fit, diagnostics=noisy))
    )
    odds = np.maximum(before / (1 - before) - (1 + 1 / COUNT) / 10, 0)
    np.testing.assert_allclose(after, odds / (1 + odds), atol=0.01)


def test_too_few_tables_draw_a_warning_only_where_much_is_missing():
    model = MODEL | {"num_particles": 300}
    with pytest.warns(ps.InferenceWarning, match="2 imputed tables are too few.*Impute 20"):
        ps.fit_imputed(TABLES[:2], "time", "event", **model)
    nearly = TABLES[0].copy()
    nearly[:20] = TABLES[1][:20]
    assert not ps.fit_imputed([TABLES[0], nearly], "time", "event", **model).diagnostics.warnings


def test_a_warning_of_every_table_is_raised_once():
    tables = [table[:300] for table in TABLES]
    with pytest.warns(ps.InferenceWarning) as raised:
        ps.fit_imputed(tables, "time", "event", **MODEL | {"num_particles": 40})
    assert sum("effective sample size" in str(it.message) for it in raised) == 1


def test_findings_that_differ_only_in_figures_are_one():
    low, prior = "The size is down to {:.1f} in 3 intervals.", "The prior decides 'x{}'."
    by_table = [[low.format(k), prior.format(k // 3)] for k in range(4)]
    assert _once_each(by_table) == [
        (low.format(0), [0, 1, 2, 3]),
        (f"In 3 of the 4 tables, such as table 1: {prior.format(0)}", [0, 1, 2]),
        (f"In table 4 of 4: {prior.format(1)}", [3]),
    ]


def test_one_table_that_lacks_a_level_draws_a_warning_however_many_have_it():
    stages = np.resize(["a", "b", "c"], 300)
    tables = [table[:300].assign(stage=stages) for table in TABLES]
    tables[2]["stage"] = np.resize(["a", "b"], 300)
    with pytest.warns(ps.InferenceWarning) as raised:
        ps.fit_imputed(
            tables, "time", "event", **MODEL | {"formula": "stage", "num_particles": 300}
        )
    assert str(raised[0].message).startswith("In table 3 of 6: The prior decides 'stage[T.c]'")


def test_a_model_of_imputed_strata_needs_no_covariate():
    tables = [table[:300].assign(high=table["marker"] > 0) for table in TABLES[:2]]
    model = MODEL | {"formula": "1", "strata": "high", "num_particles": 300}
    fit = ps.fit_imputed(tables, "time", "event", **model)
    assert fit.hazard_ratios().empty and "from 2 imputed tables" in fit.diagnostics.notes[-1]
