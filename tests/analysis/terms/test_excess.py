"""The excess hazard, from the table to the report."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import pslib_jax as ps
from experiments.studies.registry import EFFECTS, FORMULA, net_survival, registry
from pslib_jax.analysis.assessment import cumulants
from pslib_jax.analysis.assessment.misfit import misfit_findings
from pslib_jax.analysis.prediction.units import FittedUnits
from pslib_jax.analysis.sampling import dense_run
from pslib_jax.inference.dense.draws import build_target, draw_noise, weighted_draws

pytestmark = pytest.mark.filterwarnings(
    "error::pslib_jax.DataWarning", "error::pslib_jax.InferenceWarning"
)
PROFILES = pd.DataFrame({"age": [65, 80], "male": [0, 1], "advanced": [0, 0]})
CUTS = [0.5, 1, 2, 3, 5]


def fit_of(table, **options):
    options = {"formula": FORMULA, "expected_col": "rate", "num_particles": 500, **options}
    return ps.fit(table, "time", "event", **options)


@pytest.fixture(scope="module")
def table():
    rng, size = np.random.default_rng(1), 1000
    return registry(size).assign(
        hospital=rng.integers(0, 6, size),
        ward=rng.integers(0, 45, size),
        weight=rng.uniform(0.5, 2, size),
        id=np.arange(size),
    )


@pytest.fixture(scope="module")
def fit(table):
    return fit_of(table, breakpoints=CUTS)


@pytest.mark.parametrize(("unit", "per_year"), [("years", 1), ("months", 12)])
def test_the_truth_is_found_with_no_moves(unit, per_year):
    fit, years = fit_of(registry(4000, unit=unit), num_particles=1000), np.array([1, 5, 9])
    found = fit.predict_survival_function(PROFILES, years * per_year, level=0.95)
    sd = (found["upper"] - found["lower"]) / 4
    assert (np.abs(found["estimate"] - net_survival(PROFILES, years)) < 3.5 * sd).all(axis=None)
    effects = fit.paths[:, :, 1:].mean(axis=1)
    assert (np.abs(effects.mean(axis=0) - list(EFFECTS.values())) < 3.5 * effects.std(axis=0)).all()
    assert not fit.diagnostics.num_moves


def test_a_ratio_that_changes_is_followed():
    """Two registries, in one of which the excess starts four times as high and falls faster."""
    table = pd.concat(
        [registry(3000, 0).assign(acute=0), registry(3000, 1, first=1.0, decay=1.2).assign(acute=1)]
    )
    fit = fit_of(table, formula=f"{FORMULA} + acute", static=list(EFFECTS))
    middles = (fit.edges[1:] + fit.edges[:-1]) / 2
    truth, is_informed = np.log(4) - 0.6 * middles, middles < 3
    assert (np.abs(fit.mean[:, -1] - truth) < 3.5 * fit.sd[:, -1])[is_informed].all()
    assert fit.time_variation().loc["acute", "verdict"] == "varies"


def test_the_weights_stay_even_where_the_excess_vanishes():
    """Without the layer of inference/dense/skew.py, the share is about 0.1."""
    cured = registry(2000, 1, floor=0, decay=1.5, first=0.6)
    diagnostics = fit_of(cured, num_particles=2000).diagnostics
    assert diagnostics.log_evidence_error < np.sqrt((1 / 0.4 - 1) / 2000)
    assert 0.4 * 2000 < diagnostics.ess["filter"].min() < 2000 and not diagnostics.num_moves


def test_deaths_on_day_zero_leave_the_weights_usable(monkeypatch):
    """They make the baseline's steps large, and so the late levels vague and closely correlated.

    Where each interval's skew ignores the others', the sampler needs moves.
    """
    runs, original = [], dense_run._pooled_draws
    monkeypatch.setattr(
        dense_run, "_pooled_draws", lambda *it: runs.append(original(*it)) or runs[-1]
    )
    for seed in range(3):
        table = registry(1000, seed, "days")
        table.loc[:30, ["time", "event"]] = 0, 1
        assert not fit_of(table).diagnostics.num_moves
    shares = [quality.ess / len(draws.log_weights) for draws, quality in runs]
    assert np.mean(shares) > 0.14


@pytest.mark.parametrize("unit", ["years", "months"])
def test_rates_of_zero_give_the_plain_fit(unit):
    table = registry(300, unit=unit).assign(rate=0.0)
    np.testing.assert_array_equal(fit_of(table).paths, fit_of(table, expected_col=None).paths)


def test_splitting_the_rows_changes_nothing(table, fit):
    late = table[table["time"] > 1.5].assign(start=1.5)
    early = table.assign(start=0.0, time=table["time"].clip(upper=1.5))
    early.loc[late.index, ["event", "rate"]] = 0, np.nan
    split = fit_of(pd.concat([early, late]), breakpoints=CUTS, entry_col="start", id_col="id")
    np.testing.assert_allclose(split.mean, fit.mean, atol=1e-3)
    assert split.waic() == pytest.approx(fit.waic(), abs=0.5)


def test_scores_and_residuals_are_those_by_hand(table, fit):
    design = np.column_stack([np.ones(len(table)), table[list(EFFECTS)]])
    time, event, rate = (table[name].to_numpy() for name in ("time", "event", "rate"))
    spent = np.clip(time[:, None] - fit.edges[:-1], 0, np.diff(fit.edges))

    def hazards(paths):
        rates = np.exp(np.einsum("np,kjp->knj", design, paths))
        return rates[:, np.arange(len(time)), np.searchsorted(CUTS, time)], (rates * spent).sum(2)

    at_exit, cumulative = hazards(fit.paths)
    logs = event * np.log(rate + at_exit) - cumulative
    scores = logsumexp(logs, axis=0) - np.log(len(logs))
    np.testing.assert_allclose(fit.log_predictive_density(), scores, atol=1e-5)
    (at_exit,), (cumulative,) = hazards(fit.paths.mean(axis=0)[None])
    np.testing.assert_allclose(fit.residuals(), event * at_exit / (rate + at_exit) - cumulative)


def test_a_large_study_is_sampled_and_scored_as_all_its_rows_would_be(monkeypatch):
    targets, original = [], dense_run.sampled_target
    monkeypatch.setattr(
        dense_run, "sampled_target", lambda *it: targets.append(original(*it)) or targets[-1]
    )
    fit = fit_of(registry(15_000, floor=0, decay=1.5, first=0.6), num_particles=1000)
    ((target, error),) = targets
    noise = draw_noise(np.array([0, 1], np.uint32), target.proposal, 64)
    whole = build_target(target.data, target.proposal)
    gaps = weighted_draws(target, noise).log_weights - weighted_draws(whole, noise).log_weights
    assert target.num_cells < whole.num_cells / 4 and np.sqrt(np.mean(gaps**2)) < 3 * error

    units = FittedUnits(fit, fit._study)
    quick = cumulants.cumulants_from_moments(units)[:, 0]
    some = np.flatnonzero(np.isfinite(quick) & fit._study.event)[:200]
    np.testing.assert_allclose(quick[some], units.log_likelihood(some).mean(axis=1), atol=2e-3)
    assert len(some) == 200


def test_robust_intervals_of_independent_rows_are_the_posteriors(table):
    options = {"breakpoints": CUTS, "static": True, "num_particles": 2000}
    plain, robust = fit_of(table, **options), fit_of(table, robust=True, **options)
    np.testing.assert_allclose(robust.sd[0, 1:], plain.sd[0, 1:], rtol=0.15)


def test_a_wrong_shape_is_noticed(fit):
    flat = np.broadcast_to(fit.paths.mean(axis=1, keepdims=True), fit.paths.shape)
    assert "excess deaths" in next(misfit_findings(replace(fit, paths=flat)))


@pytest.mark.parametrize(
    "options",
    [
        {"strata": "hospital"},
        {"strata": "ward"},
        {"frailty": "ward", "weights_col": "weight", "static": True},
        {"formula": "s(age) + advanced + offset(0.1 * male)"},
        {"formula": f"{FORMULA} + random(hospital)"},
        {"weights_col": "weight", "cluster_col": "ward"},
        {"lower_col": "lower"},
        {"evolution": ps.RandomWalk([0.5, 0, 0, 0.01]), "method": "twisted"},
    ],
    ids=str,
)
def test_other_features_leave_the_net_survival_as_it_was(table, fit, options):
    """Survival from all causes is lower by about 0.2."""
    lower = np.where(table["id"] % 2, table["time"], 0.8 * table["time"])
    other = fit_of(table.assign(lower=lower), breakpoints=CUTS, **options)
    found, usual = (it.standardize(times=[8]).iloc[0] for it in (other, fit))
    assert other.method == "dense" and np.isfinite(other.residuals()).all()
    assert abs(found["estimate"] - usual["estimate"]) < (found["upper"] - found["lower"]) / 2


def test_what_cannot_be_right_is_refused_by_name(table, fit):
    columns, options = (table, "time", "event"), {"formula": FORMULA, "expected_col": "rate"}
    plain = {"formula": FORMULA, "breakpoints": CUTS, "num_particles": 500}
    calls = [
        lambda: fit.brier_score(times=1),
        lambda: fit.calibration(times=1),
        lambda: fit.plot_calibration(times=1),
        lambda: fit.residuals("deviance"),
        lambda: ps.cross_predict(*columns, times=1, **options),
        lambda: ps.compare({"excess": fit, "all": ps.fit(*columns, **plain)}),
        lambda: fit_of(table, method="pslib"),
        lambda: fit_of(table, evolution=ps.Discount(0.5)),
        lambda: fit_of(table, formula="age + rate"),
        lambda: ps.fit_competing(
            table.eval("event = event * (1 + id % 2)"), *columns[1:], **options
        ),
    ]
    for call in calls:
        with pytest.raises(ps.DataError, match="expected_col"):
            call()


def test_every_output_says_excess_or_net(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = ps.load(tmp_path / "fit.npz")
    assert "Excess hazard ratios" in repr(loaded) and loaded.waic() == fit.waic()
    assert loaded.plot_survival(PROFILES).get_ylabel() == "net survival probability"
    assert loaded.plot_forest().get_xlabel().startswith("excess hazard ratio")
    check = loaded.plot_kaplan_meier()
    assert check.get_ylabel() == "cumulative excess hazard"
    expected, estimate = (line.get_ydata()[-1] for line in check.lines[:2])
    assert estimate == pytest.approx(expected, rel=0.05)
