import sys

import formulaic
import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.terms import parse_formula
from tests.data.formulas import FORMULAS, widen
from tests.data.samples import CITIES, FORMULA, assert_same, load, with_cell


@pytest.mark.parametrize("formula", [*FORMULAS, "age.clip(50, 70)", "C(city.str[0]):dose"])
def test_names_values_and_terms_are_formulaics(table, formula):
    table = widen(table)
    study, expected = load(table, formula=formula), formulaic.model_matrix(formula, table)
    assert study.schema.names == tuple(expected.columns)
    np.testing.assert_allclose(study.design, expected.to_numpy(float), rtol=1e-12, atol=1e-12)
    terms = {str(t): tuple(at) for t, at in expected.model_spec.term_indices.items()}
    assert study.schema.terms == {"Intercept": terms.pop("1"), **terms}
    assert_same(load(table, formula=" + ".join(study.schema.term_formulas.values())), study)


@pytest.mark.parametrize("name", ["blood pressure", "ph.ecog", "ålder", "µg", "class", "C", "2nd"])
def test_awkward_names(table, name):
    renamed = table.rename(columns={"dose": name})
    assert load(renamed, formula=None).schema.names[2] == name
    for formula in (f"`{name}` + log(`{name}`) + C(city)", f". - age - city + log(Q('{name}'))"):
        study = load(renamed, formula=formula)
        np.testing.assert_array_equal(study.design[:, 1:3].T, [table.dose, np.log(table.dose)])
        assert study.schema.variables[0] == name


def test_columns_numbered_rather_than_named(table):
    study = load(table.set_axis(range(5), axis=1), duration_col=0, event_col=1, formula=None)
    np.testing.assert_array_equal(study.design, load(table).design)


def test_the_default_formula_is_every_other_column(table):
    extras = {"start": 0.0, "w": 2, "who": table.index}
    roles = {"entry_col": "start", "weights_col": "w", "id_col": "who"}
    schema = load(table.assign(**extras), formula=None, **roles).schema
    assert (schema.formula, schema.variables) == (FORMULA, ("age", "dose", "city"))
    assert load(table[["time", "dead"]], formula=None).schema.names == ("Intercept",)


@pytest.mark.parametrize(
    ("name", "make", "reason"),
    [
        ("site", lambda t: 3.0, "is constant"),
        ("site", lambda t: "north", "is constant"),
        ("notes", lambda t: np.nan, "is empty"),
        ("age2", lambda t: t.age, "duplicates 'age'"),
        ("town", lambda t: t.city, "duplicates 'city'"),
        ("status", lambda t: t.dead, "duplicates 'dead'"),
        ("id", lambda t: t.index * 37 % 1009, "looks like an identifier"),
        ("PatientID", lambda t: t.index // 2, "looks like an identifier"),
        ("k", lambda t: t.index[::-1] + 1, "looks like an identifier"),
        ("who", lambda t: [f"p{i}" for i in t.index], "looks like an identifier"),
        ("seen", lambda t: pd.date_range("2020", periods=len(t)).astype(str), "holds dates"),
    ],
)
def test_the_default_formula_names_what_it_leaves_out(table, name, make, reason):
    with pytest.warns(DataWarning, match=f"'{name}' {reason}"):
        assert_same(load(table.assign(**{name: make(table)}), formula=None), load(table))


def test_distinct_measurements_and_dependent_columns_stay(table):
    rng = np.random.default_rng(0)
    income = rng.choice(10**7, len(table), replace=False)
    wider = table.assign(income=income, lipid=rng.permutation(income), months=12 * table.age)
    assert load(wider, formula=None).schema.names[-3:] == ("income", "lipid", "months")


def test_named_constants_and_copies(table):
    with pytest.raises(DataError, match="'site' is constant"):
        load(table.assign(site="north"), formula="age + site")
    with pytest.warns(DataWarning, match="'age2' duplicates 'age'"):
        assert load(table.assign(age2=table.age), formula="age + age2").design.shape[1] == 3
    with pytest.warns(DataWarning, match=r"city\[T.Oslo\].* is constant|\[T.Oslo\]\" is constant"):
        load(table, formula=f"C(city, levels={[*CITIES, 'Oslo']})")


def test_levels_keep_their_order_and_unused_ones_vanish(table):
    table["city"] = pd.Categorical(table.city, ["Oslo", *CITIES[::-1], "Rome"])
    assert load(table, formula="city").schema.names[1:] == ("city[T.New York]", "city[T.Malmö]")


@pytest.mark.parametrize("typed", ["MALMÖ", "Malmö.", "\uff2dalmö"])
def test_padded_levels_merge_and_levels_that_look_alike_are_reported(table, typed):
    assert_same(load(with_cell(table, "city", 0, table.city[0] + " ")), load(table))
    with pytest.warns(DataWarning, match="differ only") as caught:
        load(with_cell(table, "city", 0, typed))
    assert all(repr(level) in str(caught[0].message) for level in (typed, "Malmö"))


@pytest.mark.filterwarnings("ignore:.*numbers as text")
@pytest.mark.parametrize("column", ["age", "flag"])
@pytest.mark.parametrize("hold", [lambda c: c, lambda c: c.astype(str)])
def test_a_stray_never_makes_a_factor(table, column, hold):
    table["flag"] = table.index % 2
    for stray, message in [("n/a", "missing"), (".", "missing"), ("<5", "'<5'"), ("old", "'old'")]:
        spoiled = with_cell(table, column, 7, stray)
        with pytest.raises(DataError, match=f"{message}.* row 7"):
            load(spoiled.assign(**{column: hold(spoiled[column])}), formula=column)


@pytest.mark.parametrize(
    "spell",
    [lambda x: f"{x}%", lambda x: f"${x}", lambda x: str(x).replace(".", ","), lambda x: "<5"],
)
def test_decorated_numbers_never_make_a_factor(table, spell):
    with pytest.raises(DataError, match="'age' should hold numbers"):
        load(table.assign(age=[*map(spell, table.age[:-1]), "61"]))


def test_numbers_as_text(table):
    with pytest.warns(DataWarning, match="'age' holds numbers as text"):
        assert_same(load(table.astype({"age": str})), load(table))
    codes = table.assign(stage=np.resize(["1", "2", "3"], len(table)))
    assert load(codes, formula="stage").schema.names[1:] == ("stage[T.2]", "stage[T.3]")
    mixed = with_cell(codes, "stage", 0, "3b")
    with pytest.raises(DataError, match=r"write C\(stage\)"):
        load(mixed, formula="stage")
    assert load(mixed, formula="C(stage)").schema.names[-1] == "C(stage)[T.3b]"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age - 1", "removes the intercept"),
        ("0 + city", "removes the intercept"),
        ("time ~ age", "left side"),
        ("age +", "Cannot read the formula"),
        ("log(age", "Cannot read the formula"),
        ("age dose", "Cannot read the formula"),
        ("", "must be text"),
        (["age"], "must be text"),
        ("agee", "Did you mean 'age'"),
        ("log(agee)", "Did you mean 'age'"),
        ("2:age", r"inside I\("),
        ("age:log(time)", "is the outcome"),
        ("log(age - 60)", "infinite or undefined in rows"),
        ("I(log(age - 60) > 0)", "undefined in some rows"),
        ("exp(6 * age)", "too large"),
        ("log(city)", "arithmetic on text"),
        ("spline(age)", "Cannot compute"),
        ("I(age - age.mean())", "depends on the other rows"),
        ("C(city, Treatment('Oslo'))", "do not suit its levels"),
        ("C(city, levels=['Malmö'])", "not among the model's levels"),
    ],
)
def test_formulas_that_cannot_be_used(table, formula, message):
    with pytest.raises(DataError, match=message):
        load(table, formula=formula)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda t: with_cell(t, "age", 2, np.inf).age, "infinite or undefined in row 2"),
        (lambda t: [[1]] * len(t), "lists"),
        (lambda t: pd.Timestamp("2020"), "dates"),
        (lambda t: t.age * 1j, "should hold numbers"),
    ],
)
def test_columns_that_cannot_be_covariates(table, make, message):
    with pytest.raises(DataError, match=message):
        load(table.assign(age=make(table)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_missing_value_of_r_is_like_any_other(table):
    ages = table["age"].to_numpy(float, copy=True)
    ages.view(np.uint64)[3] = 0x7FF00000000007A2
    with pytest.raises(DataError, match="missing values"):
        load(table[["time", "dead"]].assign(age=ages), formula=None)


@pytest.mark.parametrize(
    "formula",
    [
        "C(city) + log(dose)+age + C(city)",
        "s(age) + offset(dose) + city + offset(dose)",
        "Q(age) + I(dose) + center(age) + age",
        "s(age) + age + C(dead)",
        "C(absent) + age",
        "unknown(age)",
        "np(contr)",
    ],
)
def test_a_plain_sum_means_what_formulaic_makes_of_it(table, formula):
    def meaning(text):
        try:
            return parse_formula(text, Table(table), [])
        except DataError as error:
            return str(error)

    assert meaning(formula) == meaning(f"({formula})")  # brackets leave it to formulaic


def test_a_plain_sum_does_not_import_formulaic(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    assert len(load(table, formula="s(age) + log(dose) + C(city)").schema.terms) == 4
