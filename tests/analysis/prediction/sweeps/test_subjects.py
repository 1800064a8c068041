"""Predictions by the sweep in single precision, against those of `Hazards` in double."""

import numpy as np
import pytest

import pslib_jax as ps
from pslib_jax.analysis.prediction import rates
from pslib_jax.analysis.prediction.sweeps import subjects
from tests.analysis.large import large_fit, large_table

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::pslib_jax.InferenceWarning"
)

TIMES = [3.0, 0.0, 0.05, 0.4, 3.0, 9.0]  # out of order, repeated, before entry and beyond the data
CALLS = {
    "median": lambda fit, _, rows: fit.predict_median(rows, level=0.9),
    "percentile": lambda fit, _, rows: fit.predict_percentile(rows, 0.02, num_draws=7),
    "restricted mean": lambda fit, _, rows: fit.predict_restricted_mean(rows, 4.1, level=0.9),
    "short mean": lambda fit, _, rows: fit.predict_restricted_mean(rows, 0.05),
    "incidence": lambda _, risks, rows: risks.predict_cumulative_incidence(rows, TIMES, 1, 0.9),
    "survival": lambda _, risks, rows: risks.predict_survival_function(rows, TIMES),
    "brier": lambda fit, _, rows: fit.brier_score(times=[1, 3]),
    "later": lambda fit, _, rows: fit.predict_restricted_mean(rows, 2, conditional_after=1),
    "fixed frailty": lambda fit, _, rows: fit.predict_restricted_mean(rows, 2, frailty=2),
}


@pytest.mark.parametrize(("entry", "frailty"), [(0.0, None), (0.1, None), (0.1, "family")])
@pytest.mark.parametrize("name", CALLS)
def test_the_sweep_agrees_with_the_closed_forms(name, entry, frailty, monkeypatch):
    table = large_table(60).assign(start=entry)
    reading = {"draws": 20, "sd": 0.2, "entry_col": "start", "strata": "site", "frailty": frailty}
    fit = large_fit(table, **reading)
    risks = ps.CompetingRisks({0: fit, 1: large_fit(table, seed=2, num_intervals=4, **reading)})
    rows = table.iloc[np.arange(60) % 50].reset_index(drop=True)
    rows.loc[9, "x"] = 200  # too large for single precision
    exact = CALLS[name](fit, risks, rows)
    monkeypatch.setattr(subjects, "LEAST_WORK", 0)
    monkeypatch.setattr(rates, "LEAST_SINGLE_WORK", 0)
    monkeypatch.setattr(rates, "BATCH_ELEMENTS", 200)
    found = CALLS[name](fit, risks, rows)
    np.testing.assert_allclose(found, exact, rtol=1e-5, atol=1e-7)
    assert found.index.equals(exact.index) and found.attrs == exact.attrs
    if name in ("restricted mean", "incidence", "survival", "brier"):
        assert not found.equals(exact)  # so the sweep ran
