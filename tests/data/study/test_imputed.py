"""Reading completed tables: one coding, and clear errors for tables that do not belong together."""

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments.studies.incomplete import impute, simulate
from pslib_jax._options import TableOptions
from pslib_jax.data.study.imputed import imputed_rows, load_tables
from pslib_jax.data.study.loading import load_study
from pslib_jax.data.study.new_rows import read_covariates

STUDY = simulate(200).assign(id=np.arange(200), site=np.arange(200) % 10)
TABLES = impute(STUDY, 3)
FIRST, SECOND, _ = TABLES


def load(tables, formula="arm + marker", **options):
    return load_tables(tables, TableOptions("time", "event", formula, **options)).studies


@pytest.mark.parametrize(
    "term",
    ["scale(marker)", "bs(marker, df=4)", "s(marker)", "s(marker, by=arm)", "poly(marker, 2)"],
)
def test_every_table_is_coded_as_new_rows_would_be(term):
    studies = load(TABLES, f"arm + {term}")
    assert all(study.schema is studies[0].schema for study in studies)
    for study, table in zip(studies, TABLES, strict=True):
        as_new = read_covariates(study.schema, table)[0]
        np.testing.assert_allclose(study.matrix(), as_new.matrix(), atol=1e-10)


def test_a_polynomial_has_the_scale_that_one_table_gives_it():
    alone = load_study(FIRST, TableOptions("time", "event", "poly(age, 2) + marker"))
    np.testing.assert_allclose(load(TABLES, alone.schema.formula)[0].design, alone.design)


def test_identical_tables_are_coded_exactly_as_one_is():
    alone = load_study(FIRST, TableOptions("time", "event", "bs(marker, df=5) + scale(age)"))
    np.testing.assert_array_equal(load([FIRST] * 5, alone.schema.formula)[0].design, alone.design)


def test_rounding_does_not_make_a_row_look_imputed():
    rounded = SECOND.assign(age=np.nextafter(SECOND["age"], np.inf))
    found = imputed_rows(load([FIRST, rounded], "s(age) + marker"))
    np.testing.assert_array_equal(found, STUDY["marker"].isna())


def test_groups_lose_their_number_and_the_incomplete_original():
    numbered = [it.assign(imp=k) for k, it in enumerate([STUDY, *TABLES])]
    stacked = pd.concat(numbered)[["imp", "time", "event", "marker"]]
    studies, raised = load_tables(stacked.groupby("imp"), TableOptions("time", "event"))
    assert len(studies) == len(TABLES) and not any(raised)


def test_a_centre_is_that_of_all_the_tables():
    centred = load(TABLES, "center(marker)")[0].design[:, 1]
    np.testing.assert_allclose(centred, FIRST["marker"] - pd.concat(TABLES)["marker"].mean())


@pytest.mark.parametrize("is_categorical", [False, True])
def test_a_level_that_the_first_table_lacks_keeps_its_place(is_categorical):
    stages = [np.resize(["mid", "late"], 200), np.resize(["mid", "late", "early"], 200)]
    if is_categorical:
        orders = ["mid", "late"], ["early", "mid", "late"]
        stages = list(map(pd.Categorical, stages, orders))
    first, second = load([FIRST.assign(stage=it) for it in stages], "stage")
    levels = ["mid", "late"] if is_categorical else ["late", "mid"]
    assert [
        name.rpartition(".")[2].strip("]").split("[")[-1] for name in first.schema.names[1:]
    ] == levels
    assert first.design[:, 1:].sum() == 200 and second.design[:, 1:].sum() == 134


def test_tables_come_as_paths_a_generator_a_dict_or_groups(tmp_path):
    for number, table in enumerate(TABLES):
        table.to_csv(tmp_path / f"{number}.csv", index=False)
    stacked = pd.concat([it.assign(imp=k) for k, it in enumerate(TABLES)], ignore_index=True)
    paths, named = sorted(tmp_path.iterdir()), dict(enumerate(TABLES))
    for tables in (paths, iter(TABLES), named, stacked.groupby("imp")):
        for study, table in zip(load(tables), TABLES, strict=True):
            np.testing.assert_allclose(study.design[:, 2], table["marker"])


def test_the_default_formula_passes_over_an_identifier():
    studies, raised = load_tables(TABLES, TableOptions("time", "event"))
    assert studies[0].schema.formula == "arm + age + marker + site"
    assert all("'id' looks like an identifier" in " ".join(texts) for texts in raised)


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        (FIRST, {}, "a list of completed tables, not one DataFrame"),
        ("study.csv", {}, "a list of completed tables, not one str"),
        (FIRST.to_dict("list"), {}, "a list of completed tables"),
        ([FIRST], {}, "at least 2 completed tables, and got 1"),
        ([], {}, "and got 0"),
        ([FIRST, SECOND[1:]], {}, "In table 2: There are 199 rows, but table 1 has 200"),
        ([FIRST, SECOND[::-1]], {}, "In table 2: Column 'time' differs.*same order"),
        ([FIRST, SECOND.assign(event=1)], {}, "Column 'event' differs"),
        ([FIRST, SECOND.assign(id=SECOND["id"] + 1)], {"id_col": "id"}, "Column 'id' differs"),
        ([FIRST, SECOND.assign(site=SECOND["id"] % 9)], {"frailty": "site"}, "'site' differs"),
        ([FIRST, STUDY], {}, "In table 2: There are missing values: 'marker'"),
        ([FIRST, STUDY], {"missing": "drop"}, "In table 2: The fit can use rows .* in only one"),
        ([FIRST, SECOND.drop(columns="marker")], {}, "In table 2: .*no column 'marker'"),
        ([FIRST, SECOND.assign(arm=SECOND["arm"].map({0: "a", 1: "b"}))], {}, "the same type"),
    ],
)
def test_tables_that_do_not_belong_together_are_refused(tables, options, message):
    with pytest.raises(ps.DataError, match=message):
        load(tables, **options)


def test_the_error_for_missing_covariates_points_to_imputation():
    with pytest.raises(ps.DataError, match=r"missing values: 'marker'.*fit_imputed"):
        ps.fit(STUDY, "time", "event", formula="marker")
    with pytest.raises(ps.DataError, match="missing values: 'time'") as caught:
        ps.fit(
            FIRST.assign(time=FIRST["time"].mask(FIRST["id"] == 3)), "time", "event", formula="arm"
        )
    assert "fit_imputed" not in str(caught.value)


def test_a_function_of_one_table_points_a_list_to_fit_imputed():
    with pytest.raises(ps.DataError, match="Only fit_imputed takes several"):
        ps.fit_competing(TABLES, "time", "event")
