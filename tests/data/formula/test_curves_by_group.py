"""How `s(x, by=g)` is read, encoded and saved."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError
from pslib_jax.data.study.new_rows import read_covariates
from pslib_jax.data.study.schema import Schema
from tests.data.samples import load


@pytest.fixture
def table(table):
    is_male = table.index % 2 == 1
    sex = np.where(is_male, "M", "F")
    coded = {"male": is_male, "zero_one": 1 * is_male, "one_two": 1 + is_male}
    ordered = pd.Categorical(sex, ["F", "M", "unused"], ordered=True)
    return table.assign(g=sex, ordered=ordered, stage=1 + table.index % 3, one=1, **coded)


@pytest.mark.parametrize("by", ["g", "ordered", "male", "zero_one", "one_two", "C(one_two)"])
def test_each_level_has_the_basis_in_its_own_rows(table, by):
    study, basis = load(table, formula=f"s(age, by={by})"), load(table, formula="s(age)").basis
    male = table["male"].to_numpy()
    np.testing.assert_allclose(
        study.basis, np.hstack([basis * ~male[:, None], basis * male[:, None]]), atol=1e-12
    )
    _, age, group, product = study.design.T
    np.testing.assert_allclose([age, group - group.min()], [table.age, male])
    np.testing.assert_allclose(product, (table.age - table.age.mean()) * male, atol=1e-12)


@pytest.mark.parametrize(
    "others", ["", "stage + ", "C(stage) + ", "stage * age + ", "C(stage, Sum) + ", "g * stage + "]
)
def test_a_few_whole_numbers_are_groups(table, others):
    formula = others + "s(age, by=stage)"
    study = load(table, formula=formula)
    spelled_out = load(table, formula=re.sub(r"(?<!\()stage", "C(stage)", formula))
    assert study.schema.names == spelled_out.schema.names and len(study.schema.smooths) == 3
    np.testing.assert_array_equal(study.matrix(), spelled_out.matrix())
    assert np.linalg.matrix_rank(study.design) == study.design.shape[1]
    (note,) = set(study.schema.notes) - set(spelled_out.schema.notes)
    assert "the 3 values of 'stage' are read as groups" in note


def test_whole_numbers_are_amounts_if_they_are_many_or_inside_i(table):
    study = load(table, formula="I(stage) + s(age, by=I(stage))")
    assert len(study.schema.smooths) == 1 and len(study.schema.names) == 4
    study = load(table.assign(site=table.index % 11), formula="s(age, by=site)")
    assert len(study.schema.smooths) == 1 and "write by=C(site)" in " ".join(study.schema.notes)


def test_a_number_multiplies_one_curve(table):
    study, basis = load(table, formula="s(age, by=dose)"), load(table, formula="s(age)").basis
    dose = table.dose.to_numpy()
    np.testing.assert_allclose(study.basis, basis * dose[:, None] / np.sqrt(np.mean(dose**2)))
    assert study.schema.names == ("Intercept", "age", "dose", "age:dose")


@pytest.mark.parametrize(
    ("formula", "main", "curves"),
    [
        ("g + s(age, by=g)", "g[T.M]", 2),
        ("s(age) + s(age, by=g, k=5)", "g[T.M]", 3),
        ("g * age + s(age, by=g)", "g[T.M]", 2),
        ("C(g, Treatment('M')) + s(age, by=g)", "C(g, Treatment('M'))[T.F]", 2),
        ("zero_one + s(age, by=C(zero_one))", "zero_one", 2),
        ("C(one_two) + s(age, by=one_two)", "C(one_two)[T.2]", 2),
    ],
)
def test_the_main_effect_is_there_once(table, formula, main, curves):
    study = load(table, formula=formula)
    assert main in study.schema.names and len(study.schema.smooths) == curves
    assert np.linalg.matrix_rank(study.design) == study.design.shape[1] == 4


@pytest.mark.parametrize(
    "formula",
    ["city * g + s(log(dose), by=g)", "s(age, dose, by=one_two, k=6)", "s(age, by=C(stage, Sum))"],
)
def test_new_rows_saved_schemas_and_the_terms_as_text_give_the_same_columns(table, formula):
    study = load(table, formula=formula)
    restored = Schema.from_dict(json.loads(json.dumps(study.schema.to_dict())))
    assert restored.terms == study.schema.terms
    np.testing.assert_allclose(
        read_covariates(restored, table[5:6])[0].matrix(), study.matrix()[5:6]
    )
    again = load(table, formula=" + ".join(restored.term_formulas.values()))
    assert set(again.schema.names) == set(restored.names)
    np.testing.assert_allclose(again.basis, study.basis)


@pytest.mark.parametrize(
    ("field", "value"), [("columns", [0, 9]), ("weights", [1.0]), ("products", [[2, 1, 0, 2, 0]])]
)
def test_a_damaged_saved_form_is_refused(table, field, value):
    saved = load(table, formula="s(age, by=g)").schema.to_dict()
    saved["smooths"][1]["by"][field] = value
    with pytest.raises(DataError, match=rf"schema.smooths\[1\].by.{field}"):
        Schema.from_dict(saved)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("s(age):g", {}, r"write s\(age, by=g\)"),
        ("g * s(age)", {}, r"write s\(age, by=g\)"),
        ("s(age, by='g')", {}, "without quotes"),
        ("s(age, by=age > 60)", {}, "follows from"),
        ("s(age, by=one)", {}, "only one group"),
        ("log(stage) + s(age, by=stage)", {}, "uses them as amounts"),
        ("s(stage) + s(age, by=stage)", {}, "uses them as amounts"),
        ("random(city, stage) + s(age, by=stage)", {}, "uses them as amounts"),
        ("random(stage) + s(age, by=stage)", {}, "both give each group an effect"),
        ("s(age, by=stage)", {"frailty": "stage"}, "Leave 'stage' out of frailty="),
        ("s(age, by=stage) + s(age, by=C(stage))", {}, "the same curves"),
        ("stage + s(age, by=C(stage))", {}, r"Write C\(stage\) in both"),
        ("s(age, by=poly(dose, 2))", {}, "several columns"),
        ("s(age, by=C(stage, [[1], [2], [3]]))", {}, "tell all the levels apart"),
        ("s(age, by=g) + s(age, by=g, k=5)", {}, "twice"),
        ("s(age, by=g)", {"strata": "g"}, "Leave 'g' out of strata="),
    ],
)
def test_what_cannot_be_used(table, formula, options, message):
    with pytest.raises(DataError, match=message):
        load(table, formula=formula, **options)
