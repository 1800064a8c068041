"""The shortcuts of a large study's scores, against every row and draw in double precision."""

from dataclasses import replace

import numpy as np
import pytest

from pslib_jax.analysis.assessment import cumulants
from pslib_jax.analysis.assessment.forecasts import forecast
from pslib_jax.analysis.assessment.leave_one_out import leave_one_out
from pslib_jax.analysis.assessment.pointwise import reduce_log_likelihood
from pslib_jax.analysis.assessment.scores import score_subjects
from pslib_jax.analysis.prediction import bulk, units
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.prediction.tight.curves import FOR_SCORES, mean_curves
from pslib_jax.analysis.prediction.tight.moments import Moments
from pslib_jax.analysis.prediction.units import FittedUnits
from pslib_jax.analysis.record import FRAILTY_VARIANCE
from pslib_jax.data.study.new_rows import read_study
from tests.analysis.handmade import split_rows
from tests.analysis.large import NUM_RARE, large_fit, large_table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::pslib_jax.DataWarning")

TABLE = large_table(1200).assign(
    start=lambda it: 0.1 * (it.index % 9) * it["time"],
    after=lambda it: (it["time"] - 0.2).where(it["dead"] & (it.index % 3 == 0), it["time"]),
    family=lambda it: it["family"] // 25,
)
CASES = {
    "weights": {"weights_col": "w", "resolution": 0},
    "late entry": {"entry_col": "start", "formula": "s(z) + x + arm + rare"},
    "strata": {"strata": "site", "profiles": True},
    "ticks": {"resolution": 0.25},
    "spans": {"lower_col": "after"},
}


def log_likelihood(fit, monkeypatch, least_work, approximate_groups=False):
    monkeypatch.setattr(units, "LEAST_SHORTCUT_WORK", least_work)
    return reduce_log_likelihood(FittedUnits(fit, fit._study, approximate_groups), lambda it: it)


@pytest.mark.parametrize("frailty", [None, "family"])
@pytest.mark.parametrize("case", [*CASES, "split"])
def test_single_precision_agrees_with_double(case, frailty, monkeypatch):
    table = TABLE.head(300).copy()
    table.loc[7, "x"] = 150  # too large for single precision
    if case == "split":
        fit = large_fit(split_rows(table), entry_col="start", id_col="id", frailty=frailty)
    else:
        fit = large_fit(table, frailty=frailty, **CASES[case])
    monkeypatch.setattr(units, "BATCH_ELEMENTS", 5000)
    monkeypatch.setattr(units.blocks, "BLOCK_ELEMENTS", 2000)
    monkeypatch.setattr(units, "SPAN_ELEMENTS", 50_000)
    single, double = (log_likelihood(fit, monkeypatch, least) for least in (0, np.inf))
    assert not np.array_equal(single, double)
    np.testing.assert_allclose(single, double, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_cumulants_give_the_scores_of_all_but_the_vague_rows(case, monkeypatch):
    fit = large_fit(TABLE, sd=0.08, draws=1000, **CASES[case])
    exact = score_subjects(fit, fit._study)
    monkeypatch.setattr(cumulants, "LEAST_ROWS", 0)
    is_known = np.isfinite(cumulants.cumulants_from_moments(FittedUnits(fit, fit._study))[:, 0])
    assert is_known.mean() > 0.6
    assert not is_known[:NUM_RARE].any()

    error = score_subjects(fit, fit._study) - exact
    assert (error["log_density"].abs() < 0.5 * np.sqrt(exact["penalty"] / 1000)).all()
    draws = log_likelihood(fit, monkeypatch, np.inf)
    squares = (draws - draws.mean(axis=1, keepdims=True)) ** 2
    assert (error["penalty"].abs() < 2 * squares.std(axis=1) / 1000**0.5).all()
    total_error = draws.sum(axis=0).std() / 1000**0.5
    assert (error.sum().abs() < 0.5 * total_error).all()


@pytest.mark.parametrize("case", ["weights", "ticks"])
def test_cumulants_leave_one_out_as_the_draws_do(case, monkeypatch):
    fit = large_fit(TABLE, sd=0.08, draws=1000, **CASES[case])
    own = FittedUnits(fit, fit._study)
    exact, sd = leave_one_out(own), log_likelihood(fit, monkeypatch, np.inf).std(axis=1)
    monkeypatch.setattr(cumulants, "LEAST_ROWS", 0)
    errors = leave_one_out(own) - exact
    assert 0.6 < (errors[:, 0] != 0).mean() < 1
    assert (0.5 * own.weights * sd / 1000**0.5 > np.abs(errors[:, :2]).T).all()
    assert abs(errors[:, 2].mean()) < 95**-0.5  # the error of a k from a tail of 95 weights


@pytest.mark.parametrize("lower", [None, "after"])
def test_the_second_order_terms_count_where_an_event_is_due(lower, monkeypatch):
    """With as many events expected as seen, the log likelihood has hardly any slope."""
    fit = large_fit(TABLE, sd=0.1, draws=20_000, num_intervals=1, resolution=0, lower_col=lower)
    table = TABLE.head(2).assign(x=1.2, z=0.0, rare=0.0, arm=0, dead=True, time=np.e, after=np.e)
    if lower:
        table = table.assign(after=1.0, time=1 + np.e * np.log(1 + np.e))
    study = read_study(fit._study.schema, table)
    exact = score_subjects(fit, study)["penalty"][0]
    monkeypatch.setattr(cumulants, "LEAST_ROWS", 0)
    found = cumulants.cumulants_from_moments(FittedUnits(fit, study))[0, 1]
    assert found == pytest.approx(exact, rel=0.2)  # what is left out is smaller by a factor of C


@pytest.mark.parametrize("case", CASES)
def test_a_large_group_s_expansion_follows_each_draw(case, monkeypatch):
    fit = large_fit(TABLE, sd=0.06, frailty="family", **CASES[case])
    exact = log_likelihood(fit, monkeypatch, np.inf)
    found = log_likelihood(fit, monkeypatch, 0, approximate_groups=True)
    errors = np.sqrt(((found - exact) ** 2).mean(axis=1)) / exact.std(axis=1)
    assert 1e-4 < errors.max() < len(fit.paths) ** -0.5  # more than rounding


@pytest.mark.parametrize("frailty", [None, "family"])
def test_a_wild_row_spoils_no_other_score(frailty, monkeypatch):
    fit = large_fit(TABLE, frailty=frailty)
    study = read_study(fit._study.schema, TABLE.assign(x=TABLE["x"].mask(TABLE.index == 37, -1e30)))
    exact = score_subjects(fit, study)
    monkeypatch.setattr(cumulants, "LEAST_ROWS", 0)
    monkeypatch.setattr(units, "LEAST_SHORTCUT_WORK", 0)
    error = (score_subjects(fit, study) - exact)["log_density"]
    assert (error.abs() < 0.5 * np.sqrt(exact["penalty"] / len(fit.paths)) + 1e-9).all()


@pytest.mark.parametrize("frailty", [None, "family"])
@pytest.mark.parametrize("case", ["late entry", "strata"])
def test_forecasts_from_moments_are_within_the_monte_carlo_error(case, frailty, monkeypatch):
    fit, times = large_fit(TABLE, sd=0.1, frailty=frailty, **CASES[case]), np.array([0.5, 2.0, 6.0])
    if frailty:  # a larger variance goes with a higher baseline, as it does in a real fit
        variance = 0.5 * np.exp(4 * (fit.paths[:, 5, 0] - fit.mean[5, 0]))
        fit = replace(fit, _hyperparameters={FRAILTY_VARIANCE: variance})
    query = Query.of(fit, fit._study, fit._study.entry)
    draws = query.hazards(np.arange(len(TABLE))).survival(times)
    monkeypatch.setattr(bulk, "LEAST_WORK", 0)
    assert np.isfinite(mean_curves(query, "survival", times, FOR_SCORES)).mean() > 0.6
    error = np.abs(
        forecast(fit, fit._study, np.arange(len(fit._study)), times) - draws.mean(axis=-1)
    )
    assert (error <= 0.25 * draws.std(axis=-1) / len(fit.paths) ** 0.5 + 1e-6).all()


def with_twin(vagueness, **reading):
    """A fit with a copy of x, in which only the sum of their coefficients is known closely."""
    fit = large_fit(TABLE.assign(twin=TABLE["x"]), formula="x + twin + arm + rare", **reading)
    paths = fit.paths.copy()
    shift = np.random.default_rng(0).normal(0, vagueness, (len(paths), 1))
    paths[..., fit.names.index("x")] += shift
    paths[..., fit.names.index("twin")] -= shift
    return replace(fit, paths=paths, mean=paths.mean(axis=0))


@pytest.mark.parametrize("frailty", [None, "family"])
@pytest.mark.parametrize("vagueness", [30, 1e3, 1e7])
def test_collinear_columns_under_a_vague_prior_change_no_score(vagueness, frailty, monkeypatch):
    """The log hazards are the same at any vagueness."""
    plain, vague = (with_twin(it, frailty=frailty) for it in (0, vagueness))
    exact = score_subjects(plain, plain._study)["penalty"]
    monkeypatch.setattr(cumulants, "LEAST_ROWS", 0)
    monkeypatch.setattr(units, "LEAST_SHORTCUT_WORK", 0)
    found = score_subjects(vague, vague._study)["penalty"]
    np.testing.assert_allclose(found, exact, rtol=2 * (2 / len(plain.paths)) ** 0.5)


def test_collinear_columns_under_a_vague_prior_change_no_forecast(monkeypatch):
    monkeypatch.setattr(bulk, "LEAST_WORK", 0)
    plain, vague = (
        mean_curves(Query.of(fit, fit._study, fit._study.entry), "survival", np.array([2.0]))
        for fit in map(with_twin, (0, 1e3))
    )
    assert np.isfinite(plain).mean() > 0.6
    np.testing.assert_allclose(vague, plain, atol=1e-6)


def test_an_ordinary_fit_s_moments_are_in_single_precision():
    fit = large_fit(TABLE)
    assert Moments(fit, fit._study).deviations.dtype == np.float32
