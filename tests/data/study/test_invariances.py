"""What must not change the posterior, on studies and changes drawn from fixed seeds."""

import numpy as np
import pytest

from tests.data.fits import CUTS, assert_same_posterior, fit
from tests.data.samples import make_table, split_rows

TIMES = np.array([0.2, 1.0, 2.0])


@pytest.fixture(scope="module", params=range(3))
def case(request):
    table = make_table(seed=request.param)
    return table, fit(table), np.random.default_rng(request.param)


def test_row_order(case):
    table, reference, rng = case
    assert_same_posterior(fit(table.sample(frac=1, random_state=rng)), reference)


def test_term_order(case):
    table, reference, _ = case
    for formula in ("city + age + dose", "dose + city + age"):
        assert_same_posterior(fit(table, formula=formula), reference)


def test_units_and_origins(case):
    table, reference, rng = case
    clock, factor = rng.lognormal(0, 6, 2)
    expected = reference.predict_survival_function(table[:10], times=TIMES)
    for unit, changes in [
        (365.25, {"age": table.age * 365.25}),
        (1 / 365.25, {"age": table.age + 1950, "dose": 1e7 + 1e5 * table.dose}),
        (clock, {"dose": table.dose * factor}),
    ]:
        changed = table.assign(time=table.time * unit, **changes)
        result = fit(changed, breakpoints=CUTS * unit)
        survival = result.predict_survival_function(changed[:10], times=TIMES * unit)
        np.testing.assert_allclose(survival.to_numpy(), expected.to_numpy(), rtol=0, atol=1e-4)


def test_splitting_rows(case):
    table, reference, rng = case
    assert_same_posterior(fit(split_rows(table, rng), entry_col="start", id_col="id"), reference)


def test_weights_against_repeats(case):
    table, _, rng = case
    table = table[:100].assign(w=rng.choice([1, 2, 3], 100, p=[0.85, 0.1, 0.05]))
    assert_same_posterior(fit(table, weights_col="w"), fit(table.loc[table.index.repeat(table.w)]))
