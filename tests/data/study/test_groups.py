import numpy as np
import pytest

from pslib_jax import DataError, DataWarning
from pslib_jax.data.study.new_rows import read_covariates, read_study
from tests.data.samples import CITIES, load, split_rows, with_cell


@pytest.fixture
def table(table):
    return table.assign(ward=table.index % 2 + 1.0, family=[f"f{i // 3}" for i in table.index])


def test_strata_and_groups_are_not_covariates(table):
    study = load(table, formula=None, strata="city", frailty="family")
    assert study.schema.names == ("Intercept", "age", "dose", "ward")
    assert (study.schema.strata_cols, study.schema.strata) == (("city",), tuple(CITIES))
    assert np.array(CITIES)[study.stratum].tolist() == table.city.tolist()
    assert study.groups[study.group].tolist() == table.family.tolist()
    part = study.take([30, 4, 31])
    assert (part.groups.tolist(), part.group.tolist()) == (["f10", "f1"], [0, 1, 0])
    assert part.stratum.tolist() == study.stratum[[30, 4, 31]].tolist()


def test_strata_are_the_combinations_that_occur(table):
    seen = table[(table.city != "Malmö") | (table.ward == 1)]
    schema = load(seen, formula="age", strata=["city", "ward"], frailty="family").schema
    assert schema.strata[:3] == ("Malmö, 1", "New York, 1", "New York, 2")
    rows, _ = read_covariates(schema, {"age": 50, "city": "new york", "ward": "2"})
    assert rows.stratum.tolist() == [2]
    for city, unseen in (("Malmö", "no stratum 'Malmö, 2'"), ("Oslo", "stratum.*'Oslo'")):
        with pytest.raises(DataError, match=unseen):
            read_covariates(schema, {"age": 50, "city": city, "ward": 2})
    assert read_study(schema, seen[:2].assign(family="new")).groups.tolist() == ["new"]
    with pytest.raises(DataError, match="no column 'family'"):
        read_study(schema, seen.drop(columns="family"))


@pytest.mark.parametrize("role", ["strata", "frailty"])
def test_a_missing_group(table, role):
    table.loc[0, "city"], table.loc[1, ["city", "age"]] = None, ["Oslo", np.nan]
    with pytest.raises(DataError, match="'city' has 1, in row 0"):
        load(table, formula="age", **{role: "city"})
    with pytest.warns(DataWarning, match="Dropped 2"):
        study = load(table, formula="age", missing="drop", **{role: "city"})
    assert sorted([*study.schema.strata, *study.groups]) == CITIES


def test_a_subject_lies_in_one_group(table):
    rows, roles = (
        split_rows(table, np.random.default_rng(0)),
        {"entry_col": "start", "id_col": "id"},
    )
    study = load(rows, frailty="id", **roles)
    assert study.group.tolist() == study.subject.tolist()
    with pytest.raises(DataError, match=r"'id' = 7 has several, in rows 7, 127"):
        load(with_cell(rows, "family", 7, "f0"), frailty="family", **roles)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "city"}, "'city' is already accounted for by strata="),
        ({"frailty": "city"}, "'city' is already accounted for by frailty="),
        ({"strata": "ward", "frailty": "ward"}, "both name 'ward'"),
        ({"strata": ["ward", "wrad"]}, r"no column 'wrad' \(strata\)"),
        ({"strata": True}, "name of a column"),
        ({"frailty": ["ward"]}, "name of a column"),
    ],
)
def test_groups_that_make_no_sense(table, options, message):
    with pytest.raises(DataError, match=message):
        load(table, **options)


def test_an_effect_can_differ_by_stratum(table):
    assert len(load(table, formula="age + age:city", strata="city").schema.names) == 4
