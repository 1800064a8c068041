import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.analysis.handmade import (
    EDGES,
    PROFILES,
    hazard,
    integral,
    make_fit,
    make_table,
    split_rows,
)

HISTORY = pd.DataFrame(
    {"id": ["q", "p", "q", "q"], "start": [1.7, 0.5, 0.0, 1.0], "x": [2.0, 1, -1, 0], "z": 0.4}
)


def test_survival_along_changing_covariates_matches_quadrature():
    fit, times = make_fit(draws=10), [0.2, 1.0, 1.5, 4.0]

    def survival(path, end):
        def rate(t):
            return hazard(path, np.array([1, -1 if t <= 1 else 0 if t <= 1.7 else 2, 0.4]), t)

        return np.exp(-integral(rate, 0, end, [*EDGES, 1.7]))

    draws = np.array([[survival(path, end) for path in fit.paths] for end in times])
    result = fit.predict_survival_along(HISTORY, times, start_col="start", id_col="id", level=0.8)
    assert list(result["estimate"].columns) == ["q", "p"]
    np.testing.assert_allclose(result["estimate", "q"], draws.mean(axis=1), rtol=1e-9)
    np.testing.assert_allclose(result["lower", "q"], np.quantile(draws, 0.1, axis=1), rtol=1e-9)


def test_a_late_first_row_conditions_on_survival_until_then():
    fit, late = make_fit(), HISTORY.iloc[[1]]
    result = fit.predict_survival_along(late, [0.2, 0.5, 3.0], start_col="start")
    expected = fit.predict_survival_function(late, [0, 0, 2.5], conditional_after=0.5)
    np.testing.assert_allclose(result, expected)


def test_the_columns_default_to_the_fits_and_unchanged_covariates_change_nothing():
    table = make_table(10)
    rows = split_rows(table)
    fit = make_fit(rows, entry_col="start", id_col="id")
    result = fit.predict_survival_along(rows)
    np.testing.assert_allclose(result[table.index], fit.predict_survival_function(table))


def test_dates_count_from_the_origin_in_the_fits_unit():
    def dated(table, *columns):
        origin = pd.Timestamp("2020-03-01")
        dates = {name: origin + pd.to_timedelta(table[name] * 7, "D") for name in columns}
        return table.assign(origin=origin, **dates)

    rows, roles = split_rows(make_table(10)), {"entry_col": "start", "id_col": "id"}
    fit = make_fit(dated(rows, "start", "time"), origin_col="origin", time_unit="weeks", **roles)
    expected = make_fit(rows, **roles).predict_survival_along(HISTORY, [1, 2])
    times = pd.to_timedelta([7, 14], "D")
    for history in (dated(HISTORY, "start"), HISTORY):
        np.testing.assert_allclose(fit.predict_survival_along(history, times), expected)
    with pytest.raises(ps.DataError, match="no column 'origin'"):
        fit.predict_survival_along(dated(HISTORY, "start").drop(columns="origin"))


@pytest.mark.parametrize(
    ("history", "columns", "message"),
    [
        (HISTORY, {}, "start_col"),
        (PROFILES, {"start_col": "start"}, "no column 'start'"),
        (HISTORY.assign(start=1.0), {"start_col": "start", "id_col": "id"}, "'q' has two rows"),
        (HISTORY.assign(id=None), {"start_col": "start", "id_col": "id"}, "missing"),
    ],
)
def test_bad_histories_are_named(history, columns, message):
    with pytest.raises(ps.DataError, match=message):
        make_fit().predict_survival_along(history, **columns)
