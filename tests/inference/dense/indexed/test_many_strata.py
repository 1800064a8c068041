"""Strata that are fitted one by one. NUTS checks them too, in test_joint_posterior.py."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pslib_jax as ps
from experiments.support import cohorts
from experiments.support.cohorts import cohort
from pslib_jax import inference, model
from pslib_jax.analysis.sampling import dense_run, settings
from pslib_jax.analysis.terms import strata
from tests.exact import assert_agrees

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning")
RUNS = 12
CUTS = {"breakpoints": [1, 2, 4]}


def deviations(fit):
    """(K, J, strata)."""
    return fit._strata if fit._strata_profiles is None else fit._strata_profiles @ fit._strata


def summary(fit):
    """Means and sds in units of log hazard, then the log evidence."""
    draws = np.hstack([it.reshape(len(it), -1) for it in (fit.paths, deviations(fit)[..., :3])])
    scales = [np.median(values) for values in fit._hyperparameters.values()]
    return np.concatenate([draws.mean(axis=0), draws.std(axis=0), scales, [fit.log_evidence]])


def test_three_strata_have_the_evidence_and_the_levels_of_quadrature(monkeypatch):
    monkeypatch.setattr(strata, "MOST_JOINT", 1)
    events, times = np.array([0, 1, 6]), np.array([5.0, 2.0, 3.0])
    rows = [(g, times[g] / 8, row < events[g]) for g in range(3) for row in range(8)]
    table = pd.DataFrame(rows, columns=["site", "time", "event"])
    options = {"formula": "1", "strata": "site", "breakpoints": [], "resolution": 0}
    options["initial"] = ps.Normal(0.0, 1.0)
    fits = [ps.fit(table, "time", "event", seed=seed, **options) for seed in range(RUNS)]

    axis, log_sds = np.linspace(-6, 6, 49), np.linspace(-8, 3, 45)
    intercept, first, second, sd = np.ix_(axis / 1.5, axis, axis, np.exp(log_sds))
    contrasts = first / 2**0.5 + second / 6**0.5, second / 6**0.5 - first / 2**0.5
    levels = [sd * it for it in (*contrasts, -2 * second / 6**0.5)]
    log_density = sum(map(stats.norm.logpdf, (intercept, first, second)))
    log_density = log_density + np.log(2 * sd * stats.t(5).pdf(sd))
    for level, count, time in zip(levels, events, times, strict=True):
        log_density += count * (intercept + level) - time * np.exp(intercept + level)
    total = logsumexp(log_density)

    assert_agrees([fit.log_evidence for fit in fits], total + np.log(0.25**4 / 1.5), 0.05)
    means = [(np.exp(log_density - total) * level).sum() for level in levels]
    assert_agrees([deviations(fit).mean(axis=(0, 1)) for fit in fits], means, 0.1)


@pytest.mark.parametrize(
    ("features", "options"),
    [
        ("entry weights offset", {}),
        ("smooth visits", {"static": ["arm"]}),
        ("frailty", {"static": True}),
        ("", {"evolution": ps.RandomWalk(0.2)}),
        ("", {"breakpoints": ps.EqualWidth(150), "num_particles": 1000}),  # with fine unknowns
    ],
)
def test_one_by_one_and_jointly_give_one_posterior(features, options, monkeypatch):
    study, runs = cohort(400, f"strata {features}", strata=25), []
    # Many intervals give many more numbers to compare, so the same power takes more runs.
    seeds = range(RUNS + 6 if "breakpoints" in options else RUNS)
    for most in (1, 100):
        monkeypatch.setattr(strata, "MOST_JOINT", most)
        fits = [study.fit(seed=seed, **CUTS | options) for seed in seeds]
        assert (fits[0]._strata_profiles is None) == (most == 100)
        runs.append([summary(fit) for fit in fits])
    assert_agrees(np.subtract(*runs), 0, 0.2)


def test_plugged_in_scales_and_bayes_factors_are_those_of_the_joint_fit(monkeypatch):
    study, found = cohort(1000, "strata", strata=25), []
    for most in (1, 100):
        monkeypatch.setattr(strata, "MOST_JOINT", most)
        fit = study.fit(evolution=ps.Learned(integrate=False), **CUTS)
        found.append((fit.hyperparameters()["median"], fit.time_variation()["log_bayes_factor"]))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=0.1)
    np.testing.assert_allclose(found[0][1], found[1][1], atol=0.1)


def test_two_thousand_strata_need_no_moves_and_little_memory(tmp_path):
    study = cohort(5000, "strata", strata=2000)
    tracemalloc.start()
    fit = study.fit(num_particles=400)
    ratios, peak = fit.hazard_ratios(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.diagnostics.num_moves == 0
    assert peak < 200e6  # one (J, P, P) array would take 800 MB
    ends = np.log(ratios.loc[list(cohorts.EFFECTS), ["lower", "upper"]].to_numpy())
    truth = np.array(list(cohorts.EFFECTS.values()))
    assert (np.abs(ends.mean(axis=1) - truth) < np.ptp(ends, axis=1)).all()
    assert np.abs(fit._strata.sum(axis=2)).max() < 1e-3

    fit.save(tmp_path / "fit.pslib")
    rows = study.table.head(3)
    pd.testing.assert_frame_equal(
        ps.load(tmp_path / "fit.pslib").predict_survival_function(rows, [1, 3]),
        fit.predict_survival_function(rows, [1, 3]),
    )


def test_strata_whose_hazards_differ_much_in_shape_keep_even_weights():
    study = cohort(3000, "strata", strata=1000)
    powers = np.exp(np.random.default_rng(0).normal(0, 0.5, 1000))
    study.table["time"] **= powers[study.table["site"]]
    with pytest.warns(ps.InferenceWarning, match="misses the data"):  # in the long last interval
        fit = study.fit(num_particles=500, static=True, breakpoints=[0.1, 0.3, 0.6, 1, 1.5, 2, 4])
    assert np.median(fit._hyperparameters["strata drift"]) > 1.5
    assert fit.diagnostics.num_moves == 0 and fit.diagnostics.ess["filter"].min() > 250


def test_draws_that_cannot_fit_in_memory_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(settings, "_available_bytes", lambda: 1e8)
    with pytest.raises(ps.DataError, match=r"[\d,]{5} unknowns of the strata.*fewer particles"):
        cohort(5000, "strata", strata=2000).fit()


def test_one_large_stratum_among_tiny_ones():
    study = cohort(2000, "strata", strata=600)
    study.table.loc[::2, "site"] = 0
    assert study.fit(num_particles=400).diagnostics.num_moves == 0


def test_the_pure_functions_give_the_posterior_of_fit():
    study = cohort(200, "strata", strata=60)
    problem = ps.prepare(study.table, **study.arguments, **CUTS)
    assert problem.columns[3:] == ("between strata[0]", "between strata[1]")
    posteriors = [
        inference.dense_smoother(key, problem.data, problem.prior, 1000)
        for key in jax.random.split(jax.random.key(0), RUNS)
    ]
    ours = [summary(problem.to_fit(posterior)) for posterior in posteriors]
    wanted = [summary(study.fit(seed=seed, **CUTS)) for seed in range(RUNS)]
    assert_agrees(np.subtract(ours, wanted), 0, 0.2)

    with pytest.raises(ps.DataError, match="strata differ"):
        problem.to_fit(inference.DensePosterior(*posteriors[0][:-1]))
    with pytest.raises(TypeError, match="only dense_smoother"):
        model.initial_position(problem.data, problem.prior)


def test_moves_keep_the_posterior(monkeypatch):
    study, options = cohort(120, "strata", strata=50), {"breakpoints": [2], "static": True}
    wanted = study.fit(num_particles=20_000, **options)
    monkeypatch.setattr(dense_run, "_LEAST_ESS", 100)
    moved = study.fit(num_particles=1000, **options)
    assert moved.diagnostics.num_moves and not wanted.diagnostics.num_moves
    sizes = np.array([fit.diagnostics.ess["paths"].iloc[0] for fit in (moved, wanted)])
    for draws in (lambda fit: fit.paths, deviations):
        errors = draws(wanted).std(axis=0) * np.sqrt((1 / sizes).sum())
        distances = np.abs(draws(moved).mean(axis=0) - draws(wanted).mean(axis=0))
        assert (distances < stats.norm.isf(1e-4 / errors.size) * errors).all()


def test_the_export_has_each_interval_unless_that_is_too_much(monkeypatch):
    fit = cohort(200, "strata", strata=60).fit(**CUTS)
    term = strata.Strata(fit._study, np.ones(3, bool))
    (whole,) = term.exported(fit)
    assert whole.draws.shape == (2000, 4, term.width)
    monkeypatch.setattr(strata, "_LARGEST_EXPORT", 0)
    (levels,) = term.exported(fit)
    np.testing.assert_allclose(levels.draws, whole.draws.mean(axis=1), atol=1e-12)
