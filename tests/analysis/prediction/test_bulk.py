import numpy as np
import pytest

from pslib_jax.analysis.prediction import bulk
from pslib_jax.analysis.prediction.queries import read_query
from pslib_jax.analysis.prediction.tight.curves import mean_curves
from tests.analysis.handmade import make_fit, make_table, widened


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("variance", [None, 0.7])
@pytest.mark.parametrize("after", [None, np.linspace(0, 2, 120)])
def test_single_precision_agrees_with_double(variance, after, monkeypatch):
    table = make_table().assign(site=list("abc") * 40, family=np.arange(120) // 4)
    table["year"] = 2000 + table["z"]
    groups = {} if variance is None else {"frailty": "family"}
    fit = make_fit(table, formula="s(x) + year + offset(z)", strata="site", **groups)
    paths = fit.paths.copy()
    paths[..., 0] -= 2000 * paths[..., 2]
    fit = make_fit(table, paths=paths, formula="s(x) + year + offset(z)", strata="site", **groups)
    fit = widened(fit, variance)
    table.loc[5, "year"] = 1e6

    def answers():
        ask = {"times": [0, 0.2, 3.0], "conditional_after": after, "level": 0.9}
        return (
            fit.predict_survival_function(table, **ask),
            fit.predict_cumulative_hazard(table, **ask),
        )

    exact = answers()
    monkeypatch.setattr(bulk, "LEAST_WORK", 0)
    monkeypatch.setattr(bulk, "COLUMNS", 50)
    rough = answers()
    in_single = [not result.equals(expected) for result, expected in zip(rough, exact, strict=True)]
    updates_frailty = variance is not None and after is not None  # which is done in double
    assert in_single == [not updates_frailty, not updates_frailty]
    for result, expected in zip(rough, exact, strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("quantity", ["survival", "cumulative_hazard"])
def test_moments_stand_in_for_the_draws_only_where_they_are_as_good(quantity, monkeypatch):
    rng, table, times = np.random.default_rng(0), make_table(300), np.array([0, 0.2, 3.0, 6.0])
    skewed = (rng.gamma(20, size=(2000, 4, 3)) - 20) / 20**0.5
    fit = make_fit(paths=[-1, 1, 0.3] + 0.03 * skewed.cumsum(axis=1))
    table.loc[5, "x"] = 1e30
    query, _ = read_query(fit, table)
    draws = getattr(query.hazards(np.arange(300)), quantity)(times)
    monkeypatch.setattr(bulk, "LEAST_WORK", 0)
    assert 0.1 < np.isfinite(mean_curves(query, quantity, times)[-1]).mean() < 0.9  # both ways
    method = (
        fit.predict_survival_function if quantity == "survival" else fit.predict_cumulative_hazard
    )
    error = np.abs(method(table, times).to_numpy() - draws.mean(axis=-1))
    assert (error <= 0.1 * draws.std(axis=-1) / 2000**0.5 + 1e-5 * draws.mean(axis=-1) + 1e-6).all()
