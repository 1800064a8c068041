import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning, fit_competing, read_table
from pslib_jax.data.columns.values import as_levels, match_levels
from pslib_jax.data.study.new_rows import read_covariates
from tests.data.samples import load, make_table

ROLES = ["frailty", "cluster_col", "strata"]
LONG = 2**53


def labels_of(study, role):
    return list(study.schema.strata if role == "strata" else study.clusters)


def labelled(labels):
    table = make_table(60)
    return table.assign(unit=pd.Series(np.resize(np.array(labels, object), 60), dtype=object))


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    "labels",
    [["01", "1", "001"], ["1.1", "1.10", "2"], ["1e3", "1000"], ["2020-01-02", "2020-1-2"]],
    ids=str,
)
def test_a_files_labels_keep_their_spelling(labels, role, tmp_path):
    labelled(labels).to_csv(tmp_path / "study.csv", index=False)
    assert sorted(labels_of(load(tmp_path / "study.csv", **{role: "unit"}), role)) == sorted(labels)


def test_plain_numbers_stay_numbers_and_long_ones_stay_apart(tmp_path):
    labels = [7, LONG, LONG + 1]
    labelled(labels).to_csv(tmp_path / "study.csv", index=False)
    assert load(tmp_path / "study.csv", frailty="unit").groups.tolist() == labels


def test_a_subject_may_be_called_na(tmp_path):
    names = ["NA", *(f"N{i}" for i in range(59))]
    labelled(names).to_csv(tmp_path / "study.csv", index=False)
    assert load(tmp_path / "study.csv", id_col="unit").subjects.tolist() == names


@pytest.mark.parametrize("role", [*ROLES, "id_col"])
def test_a_token_among_numbers_is_missing(role, tmp_path):
    table = labelled(["01", "02", "03", "."])
    table.to_csv(tmp_path / "study.csv", index=False)
    for source in (table, tmp_path / "study.csv"):
        with pytest.raises(DataError, match="missing values: 'unit' has 15"):
            load(source, **{role: "unit"})


@pytest.mark.parametrize("role", ROLES)
def test_variants_of_a_label_are_named(role):
    with pytest.warns(DataWarning, match="'unit' has levels that differ only in case.*'St Mary'"):
        load(labelled(["St Mary", "st  mary", "Leeds"]), **{role: "unit"})


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["0", "01", "1"], "'01', '1' count as one cause"),
        (["0", "1.1", "1.10"], "'1.1', '1.10' count as one cause"),
        (["0", "a b", "ab"], "differ only in"),
    ],
)
def test_variants_of_a_cause_are_named(cells, message):
    with pytest.warns(DataWarning, match=message):
        fit_competing(labelled(cells), "time", "unit", formula="1", num_particles=200)


def test_long_labels_that_became_floats_are_doubted():
    table = make_table(60).assign(unit=2.0**60 + 1024 * (np.arange(60) % 6))
    with pytest.warns(DataWarning, match="may have been rounded"):
        load(table, frailty="unit")


@pytest.mark.parametrize(("new", "known"), [("1", "01"), (LONG + 1, LONG)])
def test_a_new_label_is_not_taken_for_its_neighbour(new, known):
    with pytest.raises(DataError, match="not among the model's levels"):
        match_levels(as_levels(pd.Series([new])), [known, "other"], "unit")


def test_numbered_causes_are_integers_however_they_are_spelled(tmp_path):
    labelled(["00", "01", "02"]).to_csv(tmp_path / "study.csv", index=False)
    risks = fit_competing(tmp_path / "study.csv", "time", "unit", formula="1", num_particles=200)
    assert list(risks.fits) == [1, 2]


@pytest.mark.parametrize(
    ("cells", "numbers"), [(["01", "02"], [1, 2]), (["0,5", "1,5"], [0.5, 1.5])], ids=str
)
def test_strata_that_were_fitted_as_numbers_are_found_in_a_file(cells, numbers, tmp_path):
    study = load(labelled(numbers).infer_objects(), strata="unit")
    labelled(cells).to_csv(tmp_path / "study.csv", sep=";", decimal=",", index=False)
    covariates, _ = read_covariates(study.schema, tmp_path / "study.csv")
    assert covariates.stratum.tolist() == [0, 1] * 30


def test_padded_codes_are_text_for_an_identifier_and_numbers_for_a_covariate(tmp_path):
    (tmp_path / "study.csv").write_text("id,site_id,centre,region\n01,01,01,01\n")
    assert read_table(tmp_path / "study.csv").iloc[0].tolist() == ["01", "01", 1, 1]
