import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.analysis.handmade import cumulative_hazard, make_fit, make_table, split_rows, widened

TABLE = make_table().assign(arm=list("abc") * 40, site=[1, 1, 2, 2] * 30, w=[1, 2, 3, 4, 5] * 24)
TIMES = [0.5, 3.0]


def test_curves_and_contrasts_match_a_direct_average():
    table = TABLE[:10]
    fit = make_fit(table, draws=15, weights_col="w")

    def risk(path, x):
        totals = [cumulative_hazard(path, np.array([1, x, z]), 0, 3.0) for z in table["z"]]
        return 1 - np.average(np.exp(-np.array(totals)), weights=table["w"])

    low, high = np.array([[risk(path, x) for path in fit.paths] for x in (0, 1)])
    for quantity, contrast, draws, centre in [
        ("survival", None, 1 - high, np.mean),
        ("risk", "difference", high - low, np.mean),
        ("risk", "ratio", high / low, np.median),
    ]:
        result = fit.standardize(None, {"x": [0, 1]}, TIMES, quantity, contrast, 0.8)
        assert len(result) == (2 if contrast else 4)
        expected = [centre(draws), *np.quantile(draws, [0.1, 0.9])]
        np.testing.assert_allclose(result.loc[(1, 3.0)], expected)


@pytest.mark.parametrize(
    ("formula", "at"),
    [
        ("x * arm + z", {"arm": ["c", "a"]}),
        ("x * C(arm, contr.sum) + z", {"x": 0.3}),
        ("x + z + arm + x:z:arm", {"x": 0.3, "arm": "b"}),
        ("bs(x, df=4) * arm + np.exp(z)", {"x": 0.1}),
        ("bs(x, df=4) * arm", {"arm": "b"}),
        ("s(x) + z + I(x * z)", {"x": -1}),
        ("s(x, z) + offset(0.1 * w)", {"z": 1, "w": 2}),
        ("x:C(site) + z", {"site": 2}),
        ("x:C(site) + z", {"x": 2}),
    ],
)
def test_a_loaded_fit_sets_variables_as_its_table_would(formula, at, tmp_path):
    widened(make_fit(TABLE, formula=formula, strata="site", draws=5)).save(tmp_path / "fit")
    fit = ps.load(tmp_path / "fit")
    result = fit.standardize(at=at, times=3.0, quantity="restricted_mean")
    pd.testing.assert_frame_equal(result, fit.standardize(TABLE, at, 3.0, "restricted_mean"))
    changed = TABLE.assign(**{name: np.ravel(value)[0] for name, value in at.items()})
    assert result.iloc[0, 0] == pytest.approx(fit.predict_restricted_mean(changed, 3.0).mean())


def test_a_subject_with_several_rows_counts_once_as_it_entered():
    rows = split_rows(TABLE)
    rows = rows.assign(z=rows["z"] + (rows["start"] > 0))
    fit, expected = make_fit(rows, entry_col="start", id_col="id"), make_fit(TABLE).standardize()
    for data in (None, rows):
        with pytest.warns(ps.DataWarning, match="'z' changes"):
            pd.testing.assert_frame_equal(fit.standardize(data), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": {"x": 1}}, "'z'.*Pass the table"),
        ({"at": {"dose": 1}}, "does not use"),
        ({"at": {"arm": "q"}}, "not among"),
        ({"at": {"arm": []}}, "one value"),
        ({"at": {"arm": "a"}, "contrast": "ratio"}, "two values"),
        ({"quantity": "hazard"}, "quantity must"),
        ({"contrast": "odds"}, "contrast must"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ps.DataError, match=message):
        make_fit(TABLE, formula="arm + I(x * z)").standardize(**arguments)
