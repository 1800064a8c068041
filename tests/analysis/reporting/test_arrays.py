import numpy as np
import pytest

import pslib_jax as ps
from pslib_jax import model
from tests.analysis.handmade import DESIGN, PROFILES, make_fit, make_table, widened

TABLE = make_table().assign(site=list("abc") * 40, family=np.arange(120) // 4, one="a")
TABLE["late"] = TABLE["time"].min() / 2
TIMES = [0.2, 1.0, 4.0]
PARTS = {
    "a smooth": {"formula": "s(x) + z"},
    "an offset": {"formula": "x + offset(z)"},
    "strata": {"strata": "site"},
    "a frailty": {"frailty": "family"},
}
EVERYTHING = {"formula": "s(x) + offset(z)", "strata": "site", "frailty": "family"}


def fit_with(**reading):
    return widened(make_fit(TABLE, **reading), 0.7 if "frailty" in reading else None)


@pytest.mark.parametrize(
    "reading", [{}, *PARTS.values(), {"strata": "one"}, {**EVERYTHING, "entry_col": "late"}]
)
def test_the_arrays_give_the_fits_own_predictions(reading, float64):
    fit, rows = fit_with(**reading), TABLE[:5]
    curves = model.survival_function(**fit.arrays(rows), times=TIMES)
    expected = fit.predict_survival_function(rows, TIMES).T
    np.testing.assert_allclose(curves.mean(axis=0), expected, rtol=1e-10)


@pytest.mark.filterwarnings("error")
def test_the_design_goes_with_the_paths():
    fit = make_fit()
    np.testing.assert_array_equal(fit.design(PROFILES), DESIGN)
    np.testing.assert_array_equal(fit.arrays(PROFILES)["paths"], fit.paths)
    assert fit.arrays(PROFILES).keys() == {"design", "paths", "edges"}
    assert fit_with(strata="one").design(TABLE).shape == (120, 3)  # one stratum adds nothing


@pytest.mark.parametrize("part", PARTS)
def test_the_design_says_what_it_leaves_out(part):
    fit = fit_with(**PARTS[part])
    with pytest.warns(ps.DataWarning, match=rf"has {part}, which .*fit\.arrays\(X\)"):
        assert fit.design(TABLE).shape == (120, len(fit.names))
