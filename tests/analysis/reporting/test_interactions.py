"""`hazard_ratios(at=...)`, and what printing and the forest plot show of an interaction."""

import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter

import pslib_jax as ps
from pslib_jax.data.formula.interactions import at_absent_zero, effects_at, shown_effects
from pslib_jax.data.study.new_rows import read_covariates
from tests.data.samples import load_study

OUTCOME = {"duration_col": "t", "event_col": "e"}
QUICK = {"static": True, "breakpoints": [1.0], "num_particles": 400}


@pytest.fixture(scope="module")
def table():
    rng, count = np.random.default_rng(0), 1500
    age, arm = rng.normal(60, 8, count), rng.integers(0, 2, count)
    time = rng.exponential(np.exp(arm * (0.7 + 0.03 * (age - 60))))
    site = rng.choice(["a", "b", "c"], count)
    covariates = {"age": age, "arm": arm, "site": site, "z": rng.normal(size=count)}
    return pd.DataFrame({"t": np.minimum(time, 4), "e": time <= 4, **covariates})


@pytest.fixture(scope="module", params=[True, ()], ids=["static", "changing"])
def fit(table, request):
    return ps.fit(table, "t", "e", formula="arm * age + z", static=request.param)


def test_the_ratio_at_an_age_is_coxs_with_age_counted_from_there(fit, table):
    found = fit.hazard_ratios(at={"age": [50, 70]}).loc["arm"]
    assert list(found.index) == [50, 70]
    for age, row in found.iterrows():
        moved = table.drop(columns="site").assign(age=table["age"] - age)
        cox = CoxPHFitter().fit(moved, "t", "e", formula="arm * age + z")
        estimate, error = cox.params_["arm"], cox.standard_errors_["arm"]
        ours = np.log(row[["hazard_ratio", "lower", "upper"]].to_numpy(float))
        # A quarter of a standard error allows for the prior and the intervals.
        np.testing.assert_allclose(
            ours, estimate + error * np.array([0, -1.96, 1.96]), atol=error / 4
        )


def test_other_rows_are_as_without_at_and_say_what_is_held(fit):
    with pytest.warns(ps.DataWarning, match=r"'arm' .* at age = 0.*at=\{'age': \[5\d, 60, 6\d\]"):
        plain = fit.hazard_ratios(periods=[1])
    found = fit.hazard_ratios(periods=[1], at={"age": 55})
    assert found.index.names == ["term", "age", "period"]
    for term, held in (("z", ""), ("arm:age", ""), ("age", "arm = 0")):
        np.testing.assert_allclose(found.loc[term, plain.columns], plain.loc[term], rtol=1e-6)
        assert set(found.loc[term, "held"]) == {held}


@pytest.mark.parametrize(
    "formula",
    [
        "C(arm) * log(age)",
        "C(arm) + C(arm):age",
        "C(arm) * age * site",
        "C(arm) * C(site, contr.sum) + C(arm) * bs(age, df=4)",
    ],
)
def test_an_effect_is_the_difference_between_two_rows_of_the_design(table, formula):
    with warnings.catch_warnings(action="ignore"):
        schema = ps.fit(table, "t", "e", formula=formula, **QUICK)._study.schema
    at = {name: [value] for name, value in {"age": 52, "site": "c"}.items() if name in formula}
    (effect,) = (it for it in effects_at(schema.recipe, at) if it.column == 1)
    rows, _ = read_covariates(schema, {"arm": [0, 1], "age": [52, 52], "site": ["c", "c"]})
    np.testing.assert_allclose(effect.contrast, rows.design[1] - rows.design[0], atol=1e-12)


def test_a_reader_sees_values_that_occur(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = ps.load(tmp_path / "fit")
    assert "arm, at age = 60 " in str(loaded)
    titles = [label.get_text() for label in loaded.plot_forest().get_yticklabels()]
    assert titles[1] == "arm, at age = 60"
    assert titles[3:5] == ["age, at arm = 0", "age, at arm = 1"]
    assert len(fit.plot_forest("arm", at={"age": [50, 70]}, periods=[1]).get_yticklabels()) == 4


def test_a_partner_that_reaches_zero_draws_no_warning(table):
    fit = ps.fit(table, "t", "e", formula="arm * center(age) + arm * site + arm * z", **QUICK)
    with warnings.catch_warnings(action="error"):
        assert len(fit.hazard_ratios()) == len(fit.names) - 1
    (only,) = (it for it in shown_effects(fit._study.schema.recipe) if it.column == 1)
    assert only.setting["age"] == 60  # 27 combinations are too many to show


@pytest.mark.parametrize("partner", ["I(age > 70)", "C(age > 70)", "excess"])
def test_a_partner_is_shown_beyond_its_quartiles_if_they_are_all_alike(table, partner):
    table = table.assign(excess=np.maximum(table["age"] - 70, 0))  # a tenth are that old
    recipe = load_study(table, **OUTCOME, formula=f"arm * {partner}").schema.recipe
    young, old = (it for it in shown_effects(recipe) if recipe.names[it.column] == "arm")
    assert young.contrast[-1] == 0
    expected = table["excess"][table["excess"] > 0].median() if partner == "excess" else 1
    assert old.contrast[-1] == pytest.approx(expected, abs=0.1)  # it is rounded to tenths


@pytest.mark.parametrize("formula", ["arm + arm:age", "C(arm) + C(arm):age"])
def test_a_zero_far_away_is_seen_where_the_partner_has_no_term_of_its_own(table, formula):
    far, near = (
        load_study(rows, **OUTCOME, formula=formula)
        for rows in (table, table.assign(age=table["age"] - 60))
    )
    assert list(at_absent_zero(far.schema.recipe, far.design)) == [1]
    assert not at_absent_zero(near.schema.recipe, near.design)


@pytest.mark.parametrize(
    ("at", "cause"),
    [({"z": 1}, "no such interaction"), ({"bmi": 1}, "does not use"), ({"age": "old"}, "age")],
)
def test_a_value_that_means_nothing_is_refused(fit, at, cause):
    with pytest.raises(ps.DataError, match=cause):
        fit.hazard_ratios(at=at)
