import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning
from tests.data.samples import assert_same, load, split_rows, with_cell


@pytest.mark.parametrize(
    ("no", "yes"),
    [(False, True), (0.0, 1.0), ("false", "TRUE"), ("No", "yes"), ("F", "T"), ("0", " 1")],
)
def test_event_indicators(table, no, yes):
    assert_same(load(table.assign(dead=np.where(table.dead, yes, no))), load(table))


@pytest.mark.parametrize(
    ("no", "yes", "listed", "namings"),
    [
        (1, [2], "1, 2", [2, 2.0, "2", [2]]),
        (0, [7, 8, 9], "0, 7, 8, 9", [[7, 8, 9], "7,8,9", ("7", "8", "9"), np.arange(7, 10)]),
        ("alive", ["dead"], "'alive', 'dead'", ["dead", "Dead"]),
    ],
)
def test_other_event_codes_must_be_named(table, no, yes, listed, namings):
    coded = table.assign(dead=np.where(table.dead, np.resize(yes, len(table)), no))
    with pytest.raises(DataError, match=f"'dead' holds {listed}, .*event_value=.*--event-value"):
        load(coded)
    for naming in namings:
        assert_same(load(coded, event_value=naming), load(table))


def test_an_event_value_can_reverse_an_indicator(table):
    assert_same(load(table.assign(dead=table.dead == 0), event_value="false"), load(table))


def test_an_event_value_that_never_occurs(table):
    with pytest.raises(DataError, match=r"never holds 5.*values are 0, 1"):
        load(table, event_value=5)
    with pytest.warns(DataWarning, match="never holds the event value 5"):
        assert_same(load(table, event_value=[1, 5]), load(table))


@pytest.mark.parametrize("gap", [np.nan, "?", "n/a"])
@pytest.mark.parametrize("event_value", [None, 1])
def test_a_missing_event_is_not_censoring(table, gap, event_value):
    with pytest.raises(DataError, match="'dead' has 1, in row 2"):
        load(with_cell(table, "dead", 2, gap), event_value=event_value)


def test_no_event_column_means_all_are_events(table):
    assert load(table.drop(columns="dead"), event_col=None).event.all()


@pytest.mark.parametrize("column", ["time", "start", "w"])
@pytest.mark.parametrize(
    ("value", "fault"),
    [(-1.0, "negative"), (np.inf, "infinite"), (np.nan, "missing"), ("soon", "numbers")],
)
def test_bad_times_and_weights_name_the_column_and_row(table, column, value, fault):
    spoiled = with_cell(table.assign(start=0.0, w=1.0), column, 5, value)
    spoiled.index = [f"p{i}" for i in range(len(table))]
    with pytest.raises(DataError, match=f"(?=.*{fault})(?=.*'{column}').*row 'p5'"):
        load(spoiled, entry_col="start", weights_col="w")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"start": 5.0}, {"entry_col": "start"}, "entry 'start' is after the exit 'time' in rows"),
        ({"dead": 0}, {}, "no events"),
        ({"time": 0.0}, {}, "no time at risk"),
        ({"time": True}, {}, "not times"),
        ({"w": 1e308}, {"weights_col": "w"}, "weight above"),
        ({"w": 0}, {"weights_col": "w"}, "No rows are left"),
        ({}, {"duration_col": "tme"}, "no column 'tme' .*Did you mean 'time'"),
        ({}, {"duration_col": ["time"]}, "name of a column"),
        ({}, {"entry_col": "time"}, "both name 'time'"),
        ({}, {"event_col": None, "event_value": 1}, "needs event_col"),
        ({}, {"missing": "impute"}, "missing must be"),
        ({}, {"time_unit": "fortnights"}, "time_unit must be"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped 120 rows with weight 0")
def test_unusable_outcomes(table, columns, options, message):
    with pytest.raises(DataError, match=message):
        load(table.assign(**columns), **options)


def test_rows_at_time_zero_are_kept(table):
    table.loc[:1, ["time", "dead"]] = [[0, 1], [0, 0]]
    study = load(table.assign(start=0), entry_col="start")
    assert (study.exit[:2].tolist(), study.event[:2].tolist()) == ([0, 0], [True, False])


@pytest.mark.parametrize(("start", "stop"), [(2.0, 2.0), (0.1 + 0.2, 0.3), (0.3, 0.1 + 0.2)])
def test_a_row_with_no_time_at_risk(table, start, stop):
    table["start"] = 0.0
    table.loc[3, ["start", "time", "dead"]] = [start, stop, 0]
    with pytest.warns(DataWarning, match="Dropped 1 censored row.*row 3"):
        study = load(table, entry_col="start")
    assert_same(study, load(table.drop(index=3)))
    assert study.rows.tolist() == study.subjects.tolist() == table.index.drop(3).tolist()
    with pytest.raises(DataError, match="event with no time at risk in row 3"):
        load(with_cell(table, "dead", 3, 1), entry_col="start")


def test_weight_zero_is_an_absent_row(table):
    table.loc[0, "city"] = "Oslo"
    with pytest.warns(DataWarning, match="1 row with weight 0"):
        study = load(table.assign(w=np.sign(table.index)), weights_col="w")
    assert_same(study, load(table[1:]))


def test_subjects_are_ids_or_else_the_frames_labels(table):
    repeated = load(table.set_axis(table.index // 2))
    assert repeated.subjects.tolist() == (table.index // 2).tolist()
    assert repeated.subject.tolist() == list(range(len(table)))
    split = split_rows(table.set_axis(table.index * 3), np.random.default_rng(0))
    for frame in (split, split.set_index("id")):
        study = load(frame, entry_col="start", id_col="id")
        assert len(study.subjects) == len(table)
        assert study.subjects[study.subject].tolist() == split["id"].tolist()
    part = study.take([125, 2, 5])
    assert (part.subjects.tolist(), part.subject.tolist()) == ([15, 6], [0, 1, 0])
    assert part.rows.tolist() == [125, 2, 5]
    np.testing.assert_array_equal(part.design, study.design[[125, 2, 5]])


def test_overlapping_rows_of_a_subject_are_reported(table):
    split = split_rows(table, np.random.default_rng(0))
    with pytest.warns(DataWarning, match="overlap in time, for 'id' = 7: rows 7, 127"):
        load(with_cell(split, "start", 127, 0.0), entry_col="start", id_col="id")
    with pytest.warns(DataWarning, match="entry_col"):
        load(split, id_col="id")


def test_missing_covariates_are_counted_by_column(table):
    table.loc[[1, 2], "age"], table.loc[[2, 9, 11], "city"] = np.nan, None
    table["unused"] = np.nan
    for frame in (table, table.convert_dtypes(), table.convert_dtypes(dtype_backend="pyarrow")):
        with pytest.raises(DataError, match=r"'age' has 2.*'city' has 3.*missing=\"drop\""):
            load(frame)
        with pytest.warns(DataWarning, match="Dropped 4 of 120 rows") as notices:
            assert_same(load(frame, missing="drop"), load(table.drop(index=[1, 2, 9, 11])))
        assert notices[0].filename.endswith("samples.py")
    with pytest.raises(DataError, match="No rows are left"):
        load(table.assign(age=pd.NA), missing="drop")
