import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter
from scipy.optimize import brentq

import pslib_jax as ps
from pslib_jax.analysis import fitting
from tests.analysis.handmade import (
    DESIGN,
    EDGES,
    PROFILES,
    cumulative_hazard,
    fit_of,
    hazard,
    integral,
    make_fit,
    make_table,
    widened,
)

OTHER_EDGES = np.array([0.0, 0.5, 2.0, 6.0])
NOBODY = pd.DataFrame(index=[0])


def two_causes(variance=None):
    table, groups = make_table().assign(family=np.arange(120) // 4), {}
    if variance:
        groups = {"frailty": "family"}
    first = make_fit(table, draws=1, **groups)
    second = make_fit(table, draws=1, edges=OTHER_EDGES, seed=4, **groups)
    return ps.CompetingRisks({1: widened(first, variance), "other": widened(second, variance)})


@pytest.mark.parametrize(("variance", "error"), [(None, 1e-9), (1.0, 2e-4)])
def test_incidences_match_quadrature_and_sum_to_one_with_survival(variance, error):
    risks, z, times = two_causes(variance), DESIGN[2], [0.1, 0.5, 1.7, 6.0]
    (first,), (second,) = (fit.paths for fit in risks.fits.values())

    def alive(time):
        other = integral(lambda t: hazard(second, z, t, OTHER_EDGES), 0, time, OTHER_EDGES)
        totals = np.array([cumulative_hazard(first, z, 0, time), other])
        if variance is None:
            return np.exp(-totals.sum()), 1
        return np.prod(1 + variance * totals) ** (-1 / variance), 1 / (1 + variance * totals[0])

    breaks = np.union1d(EDGES, OTHER_EDGES)
    expected = [
        integral(lambda t: np.prod(alive(t)) * hazard(first, z, t), 0, it, breaks) for it in times
    ]
    np.testing.assert_allclose(
        risks.predict_cumulative_incidence(PROFILES, times, 1)["c"], expected, atol=error
    )
    mean = risks.standardize(PROFILES[2:], times=1.7, quantity="restricted_mean").iloc[0, 0]
    assert mean == pytest.approx(integral(lambda t: alive(t)[0], 0, 1.7, breaks), abs=10 * error)
    for after in (None, [0.0, 0.7, 2.0]):
        total = risks.predict_survival_function(PROFILES, conditional_after=after)
        for cause in risks.fits:
            total += risks.predict_cumulative_incidence(
                PROFILES, cause=cause, conditional_after=after
            )
        np.testing.assert_allclose(total, 1, rtol=1e-12)


def test_saved_risks_standardize_as_they_predict(tmp_path):
    two_causes(0.5).save(tmp_path / "risks.pslib")
    result = ps.load(tmp_path / "risks.pslib").standardize(at={"x": 1}, times=2, cause="other")
    each = two_causes(0.5).predict_cumulative_incidence(make_table().assign(x=1), 2, "other")
    assert result.iloc[0, 0] == pytest.approx(each.iloc[0].mean())


@pytest.fixture
def seeds(monkeypatch):
    """In place of the sampler: the maximum of the likelihood of one constant hazard."""
    seen = []

    def fit_study(study, model, progress):
        seen.append(model.seed)
        widths = (study.exit - study.lower)[study.event]

        def score(rate):
            events = np.where(widths > 0, rate * widths / np.expm1(rate * widths + 1e-300), 1)
            return events.sum() - rate * (study.lower - study.entry).sum()

        paths = np.log(np.full((1, 1, 1), brentq(score, 1e-3, 10)))
        return fit_of(study, paths, np.array([0, study.exit.max()]))

    monkeypatch.setattr(fitting, "fit_study", fit_study)
    return seen


def race(count, rates=(0.3, 0.9)):
    waits = np.random.default_rng(0).exponential(1 / np.array(rates), (count, 2))
    time = waits.min(axis=1)
    return pd.DataFrame({"time": np.minimum(time, 4), "cause": (waits.argmin(1) + 1) * (time < 4)})


def test_incidences_agree_with_aalen_johansen_under_delayed_entry(seeds):
    """Most enter late, so that counting their time from 0 would lower the early incidence."""
    table = race(12_000).assign(start=np.linspace(-0.5, 2, 12_000).clip(0)).query("start < time")
    risks = ps.fit_competing(table, "time", "cause", entry_col="start")
    assert list(risks.fits) == [1, 2]
    assert len(set(seeds)) == len(seeds) == 2
    theirs = AalenJohansenFitter(calculate_variance=False)
    theirs.fit(table["time"], table["cause"], 1, entry=table["start"])
    ours = risks.predict_cumulative_incidence(NOBODY, [1, 3], 1)[0]
    np.testing.assert_allclose(ours, theirs.predict([1, 3]), atol=0.015)


def test_whole_years_give_the_rates_of_the_joint_likelihood(seeds):
    table = race(5000).assign(time=lambda table: np.ceil(table["time"]))
    risks = ps.fit_competing(table, "time", "cause")
    events = table["cause"].value_counts()[[1, 2]]
    total = -np.log1p(-events.sum() / table["time"].sum())
    rates = [np.exp(fit.mean.item()) for fit in risks.fits.values()]
    np.testing.assert_allclose(rates, total * events / events.sum(), rtol=0.005)


def test_named_causes_and_bad_arguments(seeds):
    table = race(200)
    named = table.assign(cause=np.array(["alive", "relapse", "death"])[table["cause"]])
    risks = ps.fit_competing(named, "time", "cause", censored="alive")
    assert risks.fits["relapse"]._study.event.sum() == (table["cause"] == 1).sum()
    for call, message in [
        (lambda: ps.fit_competing(named, "time", "cause"), "censored="),
        (lambda: ps.fit_competing(table, "cause", "time", censored=4), "causes"),
        (lambda: ps.fit_competing(table, "time", "cause", event_value=1), "event_value"),
        (
            lambda: risks.predict_cumulative_incidence(NOBODY, 1),
            "'death' and 'relapse'|'death', 'relapse'",
        ),
        (lambda: risks.standardize(cause="death", quantity="survival"), "Leave out cause"),
    ]:
        with pytest.raises(ps.DataError, match=message):
            call()
