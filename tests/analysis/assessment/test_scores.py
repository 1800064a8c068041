import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax.analysis.prediction import blocks
from tests.analysis.handmade import log_likelihood, make_fit, make_table, split_rows

TEST = make_table(15, seed=3).set_axis(list("abcdefghijklmno"))


def test_density_and_waic_match_quadrature():
    fit = make_fit(draws=10)
    table = TEST.assign(
        time=[0.0, 0.3, 1.0, *TEST["time"][3:]], dead=[True] * 3 + [True, False] * 6
    )
    values = log_likelihood(fit, table)
    density = np.log(np.exp(values).mean(axis=1))
    result = fit.log_predictive_density(table)
    assert list(result.index) == list(table.index)
    np.testing.assert_allclose(result, density, rtol=1e-9)
    assert fit.waic(table) == pytest.approx(-2 * np.sum(density - values.var(axis=1)), rel=1e-9)


def test_the_default_is_the_fitted_data():
    assert make_fit(TEST).waic() == make_fit(TEST).waic(TEST)


@pytest.mark.parametrize("block_elements", [50, 2**18])
def test_the_rows_of_a_subject_are_scored_together(monkeypatch, block_elements):
    expected = make_fit().log_predictive_density(TEST)
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", block_elements)
    fit = make_fit(split_rows(make_table()), entry_col="start", id_col="id")
    result = fit.log_predictive_density(split_rows(TEST))
    assert len(result) == len(TEST)
    np.testing.assert_allclose(result[TEST.index], expected)
    assert fit.waic(split_rows(TEST)) == pytest.approx(make_fit().waic(TEST))


def test_a_weight_scores_as_that_many_subjects():
    weighted = TEST.assign(w=[1, 2, 3] * 5)
    repeated = TEST.loc[TEST.index.repeat(weighted["w"])]
    fit, plain = make_fit(weighted, weights_col="w"), make_fit()
    assert fit.waic(weighted) == pytest.approx(plain.waic(repeated))
    np.testing.assert_allclose(
        fit.log_predictive_density(weighted),
        plain.log_predictive_density(repeated).groupby(level=0).sum(),
    )


def test_weights_that_change_within_a_subject_weigh_its_rows():
    rows = split_rows(TEST)
    rows["w"] = np.where(rows["start"] > 0, 0.5, 2.0)
    fit = make_fit(rows, draws=1, entry_col="start", id_col="id", weights_col="w", robust=False)
    expected = (rows["w"] * log_likelihood(fit, rows)[:, 0]).groupby(rows["id"]).sum()
    np.testing.assert_allclose(fit.log_predictive_density()[expected.index], expected)


def test_follow_up_beyond_the_last_interval_continues_its_hazard():
    fit = make_fit(draws=1)
    late = pd.DataFrame({"time": [9.0], "dead": [True], "x": [0.1], "z": [0.2]})
    with pytest.warns(ps.DataWarning, match="beyond the last interval"):
        result = fit.log_predictive_density(late)
    np.testing.assert_allclose(result, log_likelihood(fit, late)[:, 0])


def test_a_test_set_needs_no_events():
    fit, censored = make_fit(draws=1), TEST.assign(dead=False)
    np.testing.assert_allclose(
        fit.log_predictive_density(censored), log_likelihood(fit, censored)[:, 0]
    )
