import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning
from pslib_jax.data.study.new_rows import read_study
from tests.data.samples import load, with_cell

ROWS = pd.DataFrame(
    {
        "start": [0, 0, 0, 1, 0, 2],
        "low": [2, 5, 6, 0, 50, 2],
        "time": [4.0, 5, 6, 7, 8, 9],
        "dead": [1, 1, 1, 1, 0, 1],
    }
)
LOWER = [2, 5, 6, 1, 8, 2]


def read(table, **options):
    return load(table, **{"formula": None, "lower_col": "low", "entry_col": "start", **options})


def test_spans_mix_with_exact_and_censored_rows():
    study = read(ROWS)
    assert study.lower.tolist() == read_study(study.schema, ROWS).lower.tolist() == LOWER
    assert study.take([3, 0]).lower.tolist() == [1, 2]
    assert study.schema.names == ("Intercept",)
    with pytest.warns(DataWarning, match="no column 'low'"):
        assert read_study(study.schema, ROWS.drop(columns="low")).lower.tolist() == [*ROWS.time]


def test_a_missing_lower_end_is_named_and_either_remedy_settles_it():
    with pytest.warns(DataWarning, match="missing for 1 event, in row 2.*left censored"):
        assert read(with_cell(ROWS, "low", 2, np.nan)).lower[2] == 6
    for written, lower in ((0, 0), (-np.inf, 0), (6, 6)):
        study = read(with_cell(ROWS, "low", 2, written))
        assert (study.lower[2], study.schema.warnings) == (lower, ())
    assert read(with_cell(ROWS, "low", 4, np.nan)).schema.warnings == ()  # a censored row


@pytest.mark.parametrize("hold", [lambda dates: dates, lambda dates: dates.dt.strftime("%F")])
def test_spans_as_dates(hold):
    born = pd.Series(pd.date_range("2020-01-01", periods=6))
    dated = {name: hold(born + pd.to_timedelta(ROWS[name], "D")) for name in ROWS.columns[:3]}
    table = ROWS.assign(born=hold(born), **dated)
    assert read(table, origin_col="born", time_unit="days").lower.tolist() == LOWER
    with pytest.warns(DataWarning, match="missing for 5 events"):
        exact = read(table.assign(low=np.nan), origin_col="born", time_unit="days")
    assert exact.lower.tolist() == ROWS.time.tolist()


@pytest.mark.parametrize("endless", [np.nan, np.inf])
@pytest.mark.parametrize("event_col", [None, "dead"])
def test_a_row_with_no_upper_end_is_censored_at_its_lower(endless, event_col):
    table = with_cell(ROWS, "time", 4, endless)
    study = read(table, event_col=event_col, formula="1")
    assert (study.exit[4], study.lower[4], study.event.tolist()) == (50, 50, list(ROWS.dead))
    assert "censored at 'low'" in study.schema.notes[0]


@pytest.mark.parametrize(
    ("column", "row", "value", "message"),
    [
        ("low", 0, 4.5, "after the upper end 'time' in row 0"),
        ("low", 5, 1, "before the entry 'start' in row 5"),
        ("low", 1, -1, "before the entry 'start' in row 1"),
        ("time", 0, np.inf, "event with no upper end in 'time' in row 0"),
    ],
)
def test_impossible_spans(column, row, value, message):
    with pytest.raises(DataError, match=message):
        read(with_cell(ROWS, column, row, value))


def test_the_lower_end_is_no_covariate():
    with pytest.raises(DataError, match="is the outcome"):
        read(ROWS, formula="low")
