"""Population averages against each subject's own curve, in double precision."""

from dataclasses import replace

import numpy as np
import pytest

import pslib_jax as ps
from pslib_jax.analysis.prediction import rates
from pslib_jax.analysis.prediction.incidence import plan_causes
from pslib_jax.analysis.prediction.predictor import ALL
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.prediction.sweeps.averages import average_each
from pslib_jax.analysis.prediction.sweeps.curves import Measure
from pslib_jax.analysis.reporting.figures.kaplan_meier import expected_survival
from tests.analysis.handmade import EDGES, integral, make_fit, make_table, widened

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

OTHER_EDGES = np.array([0.0, 0.5, 2.0, 6.0])
# Out of order and repeated; before entry, on cut points, and beyond the last edge.
TIMES = np.array([3.0, 0.0, 0.1, 0.35, 0.41, 0.5, 0.7, 0.8, 1.0, 3.0, 6.0, 40.0])
WEIGHTS = np.arange(120) % 4.0
ERRORS = {"double": 1e-12, "single": 2e-6}


@pytest.fixture(params=ERRORS)
def error(request, monkeypatch):
    """Runs a test in each precision, on many batches, and gives the error that it allows."""
    monkeypatch.setattr(rates, "BATCH_ELEMENTS", 100)
    monkeypatch.setattr(rates, "LEAST_SINGLE_WORK", 0 if request.param == "single" else np.inf)
    return ERRORS[request.param]


def causes(variance=None, entry=0.0, level=0.0):
    """Two fits with every kind of term and a column far from 0. Some rows are equal; 5 is wild."""
    table = make_table().assign(site=list("abc") * 40, family=np.arange(120) // 4, start=entry)
    table = table.assign(time=np.maximum(table["time"], entry + 0.1), year=2000 + table["z"])
    reading = {"formula": "s(x) + year + offset(z)", "strata": "site", "entry_col": "start"}
    reading |= {"frailty": "family"} if variance else {}
    fits = []
    for seed, edges in enumerate([EDGES, OTHER_EDGES]):
        fit = make_fit(table, edges=edges, draws=12, seed=seed, **reading)
        paths, year = fit.paths.copy(), fit.names.index("year")
        paths[..., 0] += level - 2000 * paths[..., year]
        fits.append(widened(replace(fit, paths=paths), variance and variance * (1 + seed), seed))
    rows = fits[0]._study.at(np.arange(120) % 100)
    rows.design[5, year] += 400
    return fits, rows


def average(fits, measure, rows, weights, times, draws):
    return average_each(fits, measure, [lambda: rows], weights, times, draws)[0]


def directly(fits, measure, rows, times=TIMES):
    queries, everyone = [Query.of(fit, rows) for fit in fits], np.arange(len(rows))
    if measure.quantity == "restricted_mean":
        curves = queries[0].hazards(everyone).restricted_mean(times)
    elif measure.quantity == "cumulative_incidence":
        curves = plan_causes(queries, *measure[:2]).make_curve(everyone)(times)
    else:
        total = sum(query.hazards(everyone).cumulative_hazard(times) for query in queries)
        curves = np.exp(-total) if measure.quantity == "survival" else -np.expm1(-total)
    return np.average(curves, axis=1, weights=WEIGHTS)


@pytest.mark.parametrize("level", [0.0, 5.0], ids=["gentle", "steep"])
@pytest.mark.parametrize("entry", [0.0, 0.4])
@pytest.mark.parametrize("variance", [None, 1e-9, 1.0])
def test_the_sweep_gives_the_mean_of_the_subjects_curves(variance, entry, level, error):
    both, rows = causes(variance, entry, level)
    parts = [Measure("survival"), *(Measure("cumulative_incidence", cause) for cause in (0, 1))]
    asked = [(both, measure) for measure in (*parts, Measure("risk"))]
    asked += [(both[:1], Measure(it)) for it in ("survival", "risk", "restricted_mean")]
    found = [average(fits, measure, rows, WEIGHTS, TIMES, ALL) for fits, measure in asked]
    for values, (fits, measure) in zip(found, asked, strict=True):
        np.testing.assert_allclose(values, directly(fits, measure, rows), rtol=error, atol=error)
    np.testing.assert_allclose(sum(found[: len(parts)]), 1, rtol=error)


def test_the_restricted_mean_of_two_causes_is_the_area_under_their_survival(error):
    fits, rows = causes(entry=0.4)
    rows = rows.at(np.arange(120) % 5)

    def survival(time):
        return directly(fits, Measure("survival"), rows, np.array([time]))[0, 0]

    area = integral(survival, 0, 7, np.union1d(EDGES, [0.4, *OTHER_EDGES]))
    found = average(fits, Measure("restricted_mean"), rows, WEIGHTS, np.array([7.0]), slice(1))
    assert found.item() == pytest.approx(area, rel=max(error, 1e-8))  # that of the quadrature


@pytest.mark.parametrize("variance", [None, 1.0])
@pytest.mark.parametrize("measure", [Measure("risk"), Measure("cumulative_incidence", 1)])
def test_a_rare_event_keeps_its_digits(measure, variance, error):
    fits, rows = causes(variance, level=-16)
    rows = rows.at(np.arange(120) % 5)
    found = average(fits, measure, rows, WEIGHTS, TIMES, ALL)
    assert found.max() < 1e-4
    np.testing.assert_allclose(found, directly(fits, measure, rows), rtol=10 * error)


def test_only_a_wild_row_of_a_large_population_needs_double_precision():
    fits, rows = causes()
    each = [rates.Rates(fit, rows, ALL, unit=6.0) for fit in fits]
    single, double = rates.batches(each, num_steps=10_000)
    assert (single.dtype, double.dtype, double.rows.tolist()) == (np.float32, np.float64, [5])


def test_the_curve_that_kaplan_meier_is_checked_against_is_the_mean_hazard_at_risk(error):
    table = make_table().assign(w=1 + WEIGHTS)
    table["start"] = np.where(table.index % 2, 0.4 * table["time"], 0)
    fit = make_fit(table, draws=12, entry_col="start", weights_col="w")
    study, group = fit._study, np.arange(120) % 3
    frailties = np.random.default_rng(0).gamma(2, 0.5, (3, 12))
    grid, found = expected_survival(fit, study, study.exit, frailties, group)

    lefts, rights = grid[:-1, None], grid[1:, None]
    spent = (np.minimum(study.exit, rights) - np.maximum(study.entry, lefts)).clip(0)
    shares = spent * study.weights / (spent @ study.weights)[:, None]
    hazards = Query.of(fit, study).hazards(np.arange(120)).hazard((grid[:-1] + grid[1:]) / 2)
    steps = np.einsum("cs,csd->cd", shares, hazards * frailties[group]) * (rights - lefts)
    np.testing.assert_allclose(found[1:], np.exp(-steps.cumsum(axis=0)), atol=error)


def test_a_time_that_stands_for_ever_does_not_spoil_the_others(error):
    fits, rows = causes()
    rows, measure = rows.at(np.arange(120) % 5), Measure("cumulative_incidence", 0)
    times = np.array([1.0, 1e200])
    found = average(fits, measure, rows, WEIGHTS, times, ALL)
    np.testing.assert_allclose(found, directly(fits, measure, rows, times), atol=error)


def test_no_times_give_an_empty_table():
    risks = ps.CompetingRisks(dict(enumerate(causes()[0])))
    assert risks.standardize(times=[], cause=1).empty
