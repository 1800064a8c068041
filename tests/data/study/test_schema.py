import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning
from pslib_jax.data.study.new_rows import read_study
from pslib_jax.data.study.schema import Schema
from tests.data.formulas import FORMULAS, widen
from tests.data.samples import assert_same, encode, load, with_cell


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_encoding_is_frozen_and_survives_json_and_pickle(table, formula):
    table = widen(table)
    study = load(table, formula=formula)
    text = json.dumps(study.schema.to_dict(), allow_nan=False, sort_keys=True)
    copies = (Schema.from_dict(json.loads(text)), pickle.loads(pickle.dumps(study.schema)))
    for schema in (study.schema, *copies):
        assert list(schema.terms.items()) == list(study.schema.terms.items())
        for rows in ([7], [9, 3, 3]):
            design, labels = encode(schema, table.iloc[rows, ::-1])
            np.testing.assert_allclose(design, study.design[rows], rtol=1e-13, atol=1e-14)
            assert labels.tolist() == rows
        assert json.dumps(schema.to_dict(), sort_keys=True) == text


def test_a_fresh_process_encodes_identically_without_jax(table, tmp_path):
    study = load(table, formula="bs(age, df=4) * city + poly(dose, 2) + scale(log(dose))")
    table.to_csv(tmp_path / "new.csv")
    script = (
        "import json, sys; from pslib_jax.data.study.schema import Schema\n"
        "from pslib_jax.data.study.new_rows import read_covariates\n"
        "design = read_covariates(Schema.from_dict(json.load(sys.stdin)), sys.argv[1])[0].design\n"
        "assert 'jax' not in sys.modules; print(json.dumps(design.tolist()))"
    )
    command = [sys.executable, "-c", script, tmp_path / "new.csv"]
    output = subprocess.check_output(command, input=json.dumps(study.schema.to_dict()), text=True)
    np.testing.assert_array_equal(json.loads(output), study.design)


def test_one_row_in_any_form(table):
    schema = load(table).schema
    row = {"city": "São Paulo", "dose": 2, "age": 70.5}
    for given in (row, pd.Series(row), [row], {key: [value] for key, value in row.items()}):
        assert encode(schema, given)[0].tolist() == [[1, 70.5, 2, 0, 1]]
    assert encode(schema, table.iloc[5])[1].tolist() == [5]
    assert encode(load(table, formula="1").schema, {})[0].tolist() == [[1]]
    assert encode(load(table, formula="age").schema, table.age)[0].shape == (len(table), 2)


def test_levels_match_whatever_their_type_or_order(table):
    schema = load(widen(table), formula="C(stage) + smoker").schema
    for stage in ([3, 2], [3.0, 2.0], ["3", "2"], pd.Categorical([3, 2], [9, 3, 2])):
        design, _ = encode(schema, {"stage": stage, "smoker": ["TRUE", "false"]})
        assert design.tolist() == [[1, 0, 1, 1], [1, 1, 0, 0]]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: with_cell(t, "city", 3, "Oslo"), "'city' has 'Oslo'.*'Malmö'"),
        (lambda t: with_cell(t, "age", 3, np.nan), "'age' has 1, in row 3"),
        (lambda t: with_cell(t, "age", 3, "old"), "'old' in row 3"),
        (lambda t: with_cell(t, "dose", 3, 50), "extrapolation="),
        (lambda t: t.drop(columns="age"), "no column 'age'"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_new_rows_that_cannot_be_encoded(table, spoil, message):
    with pytest.raises(DataError, match=message):
        encode(load(table, formula="age + city + bs(dose, df=4)").schema, spoil(table))


def test_a_test_set_keeps_the_fits_coding_and_may_lack_events(table):
    coded = table.assign(dead=table.dead + 1, w=2.0)
    study = load(coded, event_value=2, weights_col="w", formula="center(age) + city")
    schema = Schema.from_dict(study.schema.to_dict())
    quiet = np.flatnonzero((table.dead == 0) & (table.city == "Malmö"))
    assert_same(read_study(schema, coded.iloc[quiet]), study.take(quiet))
    with pytest.warns(DataWarning, match="holds 0, which the fit never saw"):
        read_study(schema, table.assign(w=1))
    with pytest.warns(DataWarning, match="every row has weight 1"):
        assert (read_study(schema, coded.drop(columns="w")).weights == 1).all()
    with pytest.raises(DataError, match="plain numbers"):
        read_study(schema, coded.assign(time=pd.Timedelta(days=1)))


def test_general_python_predicts_but_cannot_be_saved(table):
    schema = load(table, formula="age.clip(50, 70)").schema
    assert encode(schema, {"age": 90})[0].tolist() == [[1, 70]]
    with pytest.raises(DataError, match=r"age.clip\(50, 70\).*Compute it as a column"):
        schema.to_dict()


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


def edited(saved, path, value):
    root = holder = [json.loads(json.dumps(saved))]
    for key in (0, *path)[:-1]:
        holder = holder[key]
    holder[(0, *path)[-1]] = value
    return root[0]


def test_any_damage_gives_a_data_error_or_a_finite_design(table):
    saved = load(table, formula="center(age) + C(city)", event_value=1).schema.to_dict()
    refused = 0
    for path in places(saved):
        for junk in (None, -1, 10**400, "junk", [], {}, float("nan")):
            try:
                design, _ = encode(Schema.from_dict(edited(saved, path, junk)), table[:2])
            except DataError:
                refused += 1
            else:
                assert design.shape == (2, 4) and np.isfinite(design).all()
    assert refused > 4 * len(list(places(saved)))
