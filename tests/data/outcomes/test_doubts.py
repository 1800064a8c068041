"""Outcomes that are not what the call says. Here any warning that is not expected is a failure."""

import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning
from tests.data.samples import load, make_table, split_rows, with_cell


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored", "OSCensor", "alive", "cens"])
def test_a_flag_named_for_censoring(table, name):
    table[name] = 1 - table.pop("dead")
    with pytest.warns(DataWarning, match=f"'{name}'.*event_value=0"):
        load(table, event_col=name)
    assert load(table, event_col=name, event_value=0).event.tolist() == list(table[name] == 0)


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census", "event"])
def test_names_that_mean_the_event(table, name):
    assert load(table.rename(columns={"dead": name}), event_col=name).event.sum() == sum(table.dead)


def test_an_event_value_that_names_censoring(table):
    with pytest.warns(DataWarning, match="'alive' were read as the events"):
        load(table.assign(dead=np.where(table.dead, "Dead", "Alive")), event_value="Alive")


def test_the_end_of_follow_up_shows_an_inverted_or_absent_flag(table):
    ended = table.assign(time=table.time.clip(upper=3), flag=table.pop("dead") & (table.time < 3))
    load(ended, event_col="flag")
    for event_col in ("flag", None):
        with pytest.warns(DataWarning, match="last time in 'time', 3, count as events"):
            load(ended.assign(flag=~ended.flag), event_col=event_col)


def test_roles_that_were_left_out(table):
    with pytest.warns(DataWarning, match="'dead' says which rows are events"):
        load(table, event_col=None)
    with pytest.warns(DataWarning, match="'tstart' is when each row starts"):
        load(table.assign(tstart=table.time / 2))
    load(table.assign(tstart=table.time / 2), formula="tstart")


@pytest.mark.parametrize(
    "options",
    [
        {"duration_col": "dead", "event_col": "time"},
        {"duration_col": "early", "entry_col": "time"},
        {"duration_col": "early", "origin_col": "time"},
        {"duration_col": "early", "lower_col": "time"},
    ],
)
def test_roles_that_were_swapped(table, options):
    with pytest.raises(DataError, match="not swapped"):
        load(table.assign(early=table.time / 2), **options)


def test_several_events_of_a_subject(table):
    rows, roles = (
        split_rows(table, np.random.default_rng(0)),
        {"entry_col": "start", "id_col": "id"},
    )
    for frailty in (None, "id"):
        with pytest.warns(DataWarning, match="'dead' is the same on all .* final status"):
            load(rows.assign(dead=[*table.dead] * 2), frailty=frailty, **roles)
    recurring = rows.assign(dead=rows.dead | (rows.index < 30))
    with pytest.warns(DataWarning, match="count as independent.*frailty='id'"):
        load(recurring, **roles)
    load(recurring, frailty="id", **roles)


def test_several_codes_point_to_competing_risks(table):
    with pytest.raises(DataError, match=r"ps\.fit_competing"):
        load(table.assign(dead=table.index % 3))


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_gaps_that_go_with_the_outcome(table, missing):
    for flag, kind in ((0, "censored"), (1, "event")):
        with pytest.raises(DataError, match=f"{kind} rows, and for 0 of the others"):
            load(table.assign(time=table.time.where(table.dead != flag)), missing=missing)
    with pytest.raises(DataError, match=r"marks only events.*fill in 0"):
        load(table.assign(dead=table.dead.where(table.dead == 1)), missing=missing)


def test_censored_rows_at_time_zero(table):
    with pytest.warns(DataWarning, match="Every censored row has the time 0"):
        load(table.assign(time=table.time * table.dead))


def dated(table):
    born = pd.Series(pd.date_range("2015-01-01", periods=len(table), freq="5D"))
    return table.assign(born=born, time=born + pd.to_timedelta((table.time * 100).round(), "D"))


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m"])
@pytest.mark.parametrize("options", [{}, {"entry_col": "born"}, {"origin_col": "born"}])
def test_dates_written_as_numbers(table, form, options):
    table = dated(table)
    packed = {name: table[name].dt.strftime(form).astype(int) for name in ("born", "time")}
    with pytest.raises(DataError, match="dates written as numbers"):
        load(table.assign(**packed), **options)


@pytest.mark.parametrize(
    ("start", "kind"), [(2001, "years"), (42_000, "spreadsheet"), (1e9, "Unix")]
)
def test_calendar_numbers_as_durations(table, start, kind):
    table = table.assign(time=table.time + start, born=start)
    with pytest.warns(DataWarning, match=f"{kind}.*origin_col"):
        load(table)
    load(table, origin_col="born")


@pytest.mark.parametrize("end", ["9999-12-31", "2099-12-31", "4712-12-31", "31/12/9999"])
def test_a_date_for_still_open(table, end):
    table = with_cell(dated(table).astype({"time": str}), "time", 3, end)
    tables = [table] if "/" in end else [table, table.assign(time=np.array(table.time, "M8[s]"))]
    for spoiled in tables:
        with pytest.raises(DataError, match=r"in row 3 .*placeholder.*last contact"):
            load(spoiled, origin_col="born", time_unit="days")


def test_codes_for_unknown(table):
    with pytest.warns(DataWarning, match="9999 in row 3"):
        load(with_cell(table, "time", 3, 9999))
    with pytest.warns(DataWarning, match="1900-01-01 in row 3"):
        spoiled = with_cell(dated(table).astype({"born": str}), "born", 3, "1900-01-01")
        load(spoiled, origin_col="born", time_unit="days")


def test_counts_are_frequencies():
    counts = make_table(5000).round(0).value_counts(["time", "dead", "city"]).reset_index()
    study = load(counts, formula="city", weights_col="count", rounding="nearest")
    assert study.weights.sum() == 5000
