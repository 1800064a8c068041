import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pslib_jax import DataError, DataWarning
from tests.data.samples import assert_same, load, with_cell

DATES = {"duration_col": "end", "origin_col": "begin", "time_unit": "days"}


@pytest.fixture
def dated(table):
    days = (table.time * 100).round()
    begin = pd.Timestamp("2015-01-01") + pd.to_timedelta(table.index * 5, "D")
    span = pd.to_timedelta(days, "D")
    return table.assign(time=days, begin=begin, span=span, end=begin + span)


def both(table, convert):
    return table.assign(begin=convert(table.begin), end=convert(table.end))


def test_timedeltas_become_days_and_say_so(dated):
    with pytest.warns(DataWarning, match="converted to days"):
        study = load(dated, duration_col="span")
    assert_same(study, load(dated))
    assert (study.schema.time_unit, load(dated).schema.time_unit) == ("days", None)


@pytest.mark.parametrize(("unit", "days"), [("years", 365.25), ("week", 7), ("h", 1 / 24)])
def test_other_units(dated, unit, days):
    study = load(dated, duration_col="span", time_unit=unit)
    np.testing.assert_allclose(study.exit, dated.time / days, rtol=1e-14)
    for given in (datetime.timedelta(14), [pd.Timedelta(days=14)], pd.to_timedelta([14], "D")):
        np.testing.assert_allclose(study.schema.times(given), [14 / days], rtol=1e-14)


@pytest.mark.parametrize(
    "hold",
    [
        lambda t: t,
        pl.from_pandas,
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype({"span": object, "begin": object, "end": object}),
        lambda t: t.astype({"span": str, "begin": str, "end": str}),
        lambda t: both(t, lambda c: c.dt.date),
        lambda t: both(t, lambda c: c.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    ],
)
def test_dates_and_spans_in_any_container(dated, hold):
    assert_same(load(hold(dated), **DATES), load(dated))
    assert_same(load(hold(dated), duration_col="span", time_unit="days"), load(dated))


@pytest.mark.parametrize("form", ["%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y"])
def test_dates_in_a_file(dated, tmp_path, form):
    dated.to_csv(path := tmp_path / "study.csv", date_format=form)
    assert_same(load(path, **DATES), load(dated))


def test_years_of_two_digits_are_reported(dated):
    with pytest.warns(DataWarning, match="two digits"):
        study = load(both(dated, lambda c: c.dt.strftime("%d/%m/%y")), **DATES)
    assert_same(study, load(dated))


def test_delayed_entry_by_date(dated):
    dated["joined"] = dated.begin + dated.span / 4
    assert load(dated, **DATES, entry_col="joined").entry.tolist() == (dated.time / 4).tolist()


def test_start_and_end_dates_without_an_origin_count_from_each_subjects_first(dated):
    middle = dated.begin + dated.span / 2
    rows = pd.concat([dated.assign(end=middle, dead=0), dated.assign(begin=middle)])
    with pytest.warns(DataWarning, match="first date in 'begin'"):
        options = {"entry_col": "begin", "id_col": "index", "time_unit": "days"}
        study = load(rows.reset_index(), duration_col="end", **options)
    assert study.entry.tolist() == [0] * len(dated) + (dated.time / 2).tolist()
    assert study.exit.tolist() == (dated.time / 2).tolist() + dated.time.tolist()


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda t: t, {"origin_col": None}, "holds dates.*origin_col"),
        (lambda t: t.assign(begin=0), {}, "holds dates, but 'begin'"),
        (lambda t: t.assign(begin=t.end, end=t.begin), {}, "from 'begin', has a negative time"),
        (lambda t: with_cell(t.astype({"end": object}), "end", 3, None), {}, "'end' has 1"),
        (lambda t: t.assign(begin="01/02/2020", end="03/04/2021"), {}, "day or the month"),
        (lambda t: t.assign(begin="13/02/2020", end="03/14/2021"), {}, "day or the month"),
        (lambda t: with_cell(t.astype({"end": str}), "end", 3, "2020"), {}, "'2020' in row 3"),
        (lambda t: with_cell(t.astype({"end": str}), "end", 3, "2020-13-01"), {}, "in row 3"),
        (lambda t: both(t, lambda c: c.dt.strftime("%Y%m%d").astype(int)), {}, "as numbers"),
    ],
)
def test_dates_that_cannot_be_trusted(dated, spoil, options, message):
    with pytest.raises(DataError, match=message):
        load(spoil(dated), **{**DATES, **options})


def test_a_unit_for_plain_numbers_names_them_and_converts_nothing(table):
    study = load(table, time_unit="week")
    np.testing.assert_array_equal(study.exit, load(table).exit)
    assert study.schema.time_unit == "weeks"
    assert study.schema.times(datetime.timedelta(days=21)).tolist() == [3]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_times_are_their_decimals(table, dtype):
    assert_same(load(table.astype({"time": dtype})), load(table))


@pytest.mark.parametrize(
    "times",
    [-1, [1, np.nan], np.inf, [[1, 2]], "soon", None, pd.Timedelta(1), pd.Timestamp("2020")],
)
def test_bad_times_to_predict_at(table, times):
    with pytest.raises(DataError, match=r"[Tt]imes"):
        load(table).schema.times(times)
