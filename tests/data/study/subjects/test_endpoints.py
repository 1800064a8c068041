import numpy as np
import pandas as pd
import pytest

from pslib_jax._errors import collected
from tests.data.samples import load_study, make_table, split_rows

SUBJECTS = 80


def stacked(subject="USUBJID", endpoint="PARAMCD", values=("OS", "PFS")):
    """Each subject once for each endpoint."""
    people = make_table(SUBJECTS)[["age", "city"]].assign(**{subject: np.arange(SUBJECTS) + 1001})
    outcomes = [make_table(SUBJECTS, seed)[["time", "dead"]] for seed in range(len(values))]
    parts = [
        people.join(own).assign(**{endpoint: it}) for own, it in zip(outcomes, values, strict=True)
    ]
    return pd.concat(parts, ignore_index=True)


def warnings_of(table, **options):
    options = {"duration_col": "time", "event_col": "dead", "formula": "age", **options}
    with collected():
        return load_study(table, **options).schema.warnings


@pytest.mark.parametrize("role", [None, "id_col", "cluster_col", "frailty"])
@pytest.mark.parametrize(("subject", "endpoint"), [("USUBJID", "PARAMCD"), ("who", "etype")])
def test_one_warning_names_the_subject_and_the_endpoint(subject, endpoint, role):
    (text,) = warnings_of(stacked(subject, endpoint), **({role: subject} if role else {}))
    assert f"80 subjects in '{subject}'" in text
    assert f"--where {endpoint} OS" in text


@pytest.mark.parametrize("subject", ["patient", "who"])
def test_the_pattern_finds_an_endpoint_of_any_name(subject):
    (text,) = warnings_of(stacked(subject, "kind", (1, 2, 3)).sample(frac=1, random_state=0))
    assert f"'{subject}' looks like the subject" in text
    assert "--where kind" in text


def test_without_a_formula_the_endpoint_is_not_taken_for_a_covariate():
    assert any("several endpoints" in text for text in warnings_of(stacked(), formula=None))


def test_subjects_and_endpoints_in_the_index_are_found():
    (text,) = warnings_of(stacked().set_index(["USUBJID", "PARAMCD"]))
    assert "80 subjects in 'USUBJID'" in text


def test_an_endpoint_that_only_some_subjects_have_is_found():
    (text,) = warnings_of(stacked("id", "endpoint").iloc[: SUBJECTS + 20])
    assert "the 100 rows are those of only 80 subjects" in text


def test_strata_by_endpoint_still_need_the_subject():
    (text,) = warnings_of(stacked(), strata="PARAMCD")
    assert "cluster_col='USUBJID'" in text


def test_each_remedy_ends_the_warning():
    table = stacked().assign(PARAM=lambda it: it["PARAMCD"] + " in days")
    assert warnings_of(table[table["PARAMCD"] == "OS"], id_col="USUBJID") == ()
    assert warnings_of(table, strata="PARAMCD", cluster_col="USUBJID") == ()
    assert warnings_of(table, strata="PARAM", frailty="USUBJID") == ()
    assert warnings_of(stacked("id", "eye", ("left", "right")), cluster_col="id") == ()


def test_ordinary_designs_draw_no_warning():
    table, row = make_table(120), np.arange(120)
    assert warnings_of(table.assign(SITEID=row // 4, centre=row % 30, arm=row % 2)) == ()
    assert warnings_of(table.assign(id=row // 2, member=row % 2), strata="id") == ()
    assert warnings_of(table.assign(id=row % 40, site=row // 40)) == ()
    assert warnings_of(table.assign(id=row % 60, arm=row // 60), formula="arm") == ()
    assert warnings_of(table.assign(id=row, outcome=row % 3)) == ()
    pairs = table.assign(pair=row // 2, dead=row % 2, outcome=np.resize(["control", "case"], 120))
    assert warnings_of(pairs, cluster_col="pair") == ()
    assert warnings_of(table.assign(weight=row // 2 % 45, outcome=row % 31)) == ()
    periods = split_rows(table, np.random.default_rng(0))
    assert warnings_of(periods.assign(etype=periods.index // 120), entry_col="start") == ()


def test_one_endpoint_that_is_assessed_twice_is_found():
    (text,) = warnings_of(stacked(endpoint="ANALYSIS_SET", values=("ITT", "PP")))
    assert "--where ANALYSIS_SET ITT" in text
    table = stacked(endpoint="PARQUAL", values=("CENTRAL", "LOCAL"))
    (text,) = warnings_of(table.assign(SITEID=table["USUBJID"] // 4), cluster_col="SITEID")
    assert "--where PARQUAL CENTRAL" in text


def test_columns_that_only_resemble_repeated_subjects_draw_no_warning():
    table, row = make_table(120), np.arange(120)
    prothrombin_time = 10 + row % 40 / 10
    assert warnings_of(table.assign(pt=prothrombin_time, inr=prothrombin_time / 12)) == ()
    assert warnings_of(table.assign(USUBJID=row, SUBJID=row % 60, SUBJIDN=row % 60)) == ()
    matched = table[["time", "dead"]].assign(subclass=row // 2, arm=row % 2, sex=row // 2 % 2)
    assert warnings_of(matched, formula=None) == ()
