"""The nonparametric estimates on coarse clocks, against a simulation's truth."""

import numpy as np
import pandas as pd
import pytest

from pslib_jax.analysis.reporting.figures.product_limit import kaplan_meier, on_separate_clocks
from tests.data.samples import load

ROWS, ERROR = 40_000, 0.009  # 3 standard errors


@pytest.mark.parametrize(("record", "rounding"), [(np.floor, "down"), (np.round, "nearest")])
def test_those_lost_inside_a_tick_count_for_half_of_it(record, rounding):
    rng = np.random.default_rng(0)
    death, end = rng.exponential(3, ROWS), rng.uniform(0, 8, ROWS)
    table = pd.DataFrame({"time": record(np.minimum(death, end)), "dead": death < end})
    times, survival = kaplan_meier(load(table, formula="1", rounding=rounding))
    np.testing.assert_allclose(survival[times <= 4], np.exp(-times[times <= 4] / 3), atol=ERROR)


def test_a_cause_that_is_seen_at_visits_beside_an_exact_one():
    rates, rng = np.array([0.4, 0.25]), np.random.default_rng(0)
    found, death = np.ceil(rng.exponential(1 / rates[0], ROWS)), rng.exponential(1 / rates[1], ROWS)
    table = pd.DataFrame({"time": np.minimum(found, death)})
    studies = [load(table.assign(dead=it), formula="1") for it in (found < death, death < found)]
    estimate = on_separate_clocks(studies)
    truth = np.outer(rates / rates.sum(), -np.expm1(-rates.sum() * estimate.times))
    np.testing.assert_allclose(estimate.incidences, truth, atol=ERROR)
