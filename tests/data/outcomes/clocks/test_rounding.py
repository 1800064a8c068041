"""Other clocks than whole ticks rounded up or down. The truth is the times before rounding."""

import json

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax import DataError, DataWarning
from pslib_jax.data.study.new_rows import read_study
from pslib_jax.data.study.partition import resolve_edges
from pslib_jax.data.study.schema import Schema
from tests.data.samples import load

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.DataWarning")
RATE = 0.3


def lifetimes(rows=6000, shape=1.0, rate=RATE, loss=np.inf, closing=np.inf):
    rng = np.random.default_rng(0)
    death = rng.weibull(shape, rows) / rate
    end = np.minimum(loss * rng.random(rows), closing)
    return pd.DataFrame({"true": np.minimum(death, end), "dead": death < end})


def recorded(table, record):
    return table.assign(time=record(table["true"].to_numpy()))


def read(table, **options):
    return load(table, formula="1", **options)


def assert_spans_hold_the_truth(study, table, width):
    true = table["true"].to_numpy()[study.event]
    lower, exit = study.lower[study.event], study.exit[study.event]
    assert ((lower <= true) & (true <= exit)).all()
    assert (exit - lower).max() == pytest.approx(width)


def for_zero(value, rounding=np.floor):
    return lambda time: np.maximum(rounding(time), value)


def visits(first, step):
    return lambda time: first + step * np.ceil((time - first) / step)


CLOCKS = {
    "1e-6 for 0": (for_zero(1e-6), "down", 1),
    "0.001 for 0": (for_zero(0.001), "down", 1),
    "0.1 for 0": (for_zero(0.1), "down", 1),
    "0.5 for 0": (for_zero(0.5), "down", 1),
    "0.01 added": (lambda time: np.floor(time) + 0.01, "down", 1),
    "1e-5 added": (lambda time: np.floor(time) + 1e-5, "down", 1),
    "midpoints": (lambda time: np.floor(time) + 0.5, "nearest", 1),
    "visits from 0.7": (visits(0.7, 1), "up", 1),
    "visits at 1, 4, 7": (visits(1, 3), "up", 3),
    "visits at 1, 3, 6": (lambda time: np.where(time < 1, 1, 3 * np.ceil(time / 3)), "up", 3),
}


@pytest.mark.parametrize(("record", "rounding", "tick"), CLOCKS.values(), ids=CLOCKS)
def test_each_event_gets_the_tick_that_holds_it(record, rounding, tick):
    table = recorded(lifetimes(), record)
    for stated in ({}, {"rounding": rounding}, {"rounding": rounding, "resolution": tick}):
        assert_spans_hold_the_truth(read(table, **stated), table, tick)


@pytest.mark.parametrize("record", [np.round, for_zero(0.001, np.round)])
def test_the_nearest_tick_is_taken_with_a_warning_until_it_is_stated(record):
    table = recorded(lifetimes(), record)
    with pytest.warns(DataWarning, match='taken as rounded to the nearest.*rounding="down"'):
        assert_spans_hold_the_truth(read(table), table, 1)
    study = read(table, rounding="nearest")
    assert_spans_hold_the_truth(study, table, 1)
    assert (resolve_edges(None, study)[1:] % 1 == 0.5).all()


@pytest.mark.parametrize(("tick", "decimals"), [(1 / 12, 2), (1 / 12, 3), (30.4375, 0), (30.44, 2)])
@pytest.mark.parametrize(
    ("record", "rounding"),
    [(np.round, "nearest"), (for_zero(0.2), "down"), (lambda it: np.floor(it) + 0.5, "nearest")],
)
def test_months_in_other_units_with_few_decimals(tick, decimals, record, rounding):
    table = lifetimes()
    table = table.assign(time=(tick * record(table["true"])).round(decimals))
    study = read(table, rounding=rounding)
    assert_spans_hold_the_truth(study, table.assign(true=tick * table["true"]), tick)


def test_a_rising_hazard_leaves_the_rounding_in_doubt():
    table = recorded(lifetimes(shape=2), np.floor)
    with pytest.warns(DataWarning, match="taken as rounded down.*to the nearest step, survival"):
        assert_spans_hold_the_truth(read(table), table, 1)


@pytest.mark.parametrize("shape", [0.7, 1, 1.5])
@pytest.mark.parametrize("record", [np.floor, np.ceil, np.round])
def test_a_registry_in_whole_months_draws_no_warning(shape, record):
    table = recorded(lifetimes(20_000, shape, rate=1 / 25, loss=120), record)
    assert read(table).schema.resolution == 1


def test_a_stated_rounding_holds_however_fine_the_clock():
    table = recorded(lifetimes(rate=1 / 400), np.floor)
    assert read(table).schema.resolution == 0
    assert_spans_hold_the_truth(read(table, rounding="down"), table, 1)


def test_roundings_that_cannot_be():
    table = recorded(lifetimes(100), np.array)
    for options, message in [
        ({"rounding": "down"}, "lie on no grid"),
        ({"rounding": "down", "resolution": 0}, "Leave out one"),
        ({"rounding": "floor"}, "rounding must be one of"),
    ]:
        with pytest.raises(DataError, match=message):
            read(table, **options)


@pytest.mark.parametrize(
    ("record", "rounding"),
    [(np.floor, "down"), (np.round, "nearest"), (lambda it: np.floor(it) + 0.5, "nearest")],
)
@pytest.mark.parametrize("censoring", [{"loss": 8}, {"closing": 4}, {"loss": 8, "closing": 4}])
def test_censored_rows_get_their_true_time_at_risk(record, rounding, censoring):
    table = recorded(lifetimes(40_000, **censoring), record)
    study, lost = read(table, rounding=rounding), ~table["dead"].to_numpy()
    # Kept to the ends of their ticks they would gain 0.5. The middle is late by about RATE / 12.
    assert np.mean(study.exit[lost] - table["true"][lost]) == pytest.approx(0, abs=0.05)


def test_a_last_tick_that_was_followed_to_its_end_stays_whole():
    table = recorded(lifetimes(closing=5), lambda time: np.minimum(np.floor(time), 4))
    study = read(table)
    assert (study.exit[~study.event] == 5).all()


def test_periods_still_meet_where_the_lost_leave_in_mid_tick():
    table = recorded(lifetimes(loss=8), np.floor).rename_axis("id").reset_index()
    long = table[table["time"] > 2]
    periods = [long.assign(start=0, time=2, dead=False), long.assign(start=2)]
    split = pd.concat([table.drop(long.index).assign(start=0), *periods])
    whole, parts = read(table), read(split, entry_col="start", id_col="id")
    assert whole.schema.clock.censoring == "middle"
    assert (parts.exit - parts.entry).sum() == whole.exit.sum()


def test_those_who_leave_between_visits_are_censored_at_the_last():
    table = lifetimes(loss=8)
    study = read(table.assign(time=table["true"].where(~table["dead"], np.ceil(table["true"]))))
    assert study.exit[~study.event].tolist() == np.floor(table["true"][~table["dead"]]).tolist()


def uneven(time):
    schedule = np.array([0, 0.5, 1, 2, 4, 8, 16, 64])
    after = np.searchsorted(schedule, time)
    return schedule[after - 1], schedule[after]


def partly_exact(time):
    is_exact = np.arange(len(time)) % 2 == 0
    return np.where(is_exact, time, np.floor(time)), np.where(is_exact, time, np.ceil(time))


def partly_in_days(time):
    return tuple(np.ceil(365 * it) for it in partly_exact(time))


def off_schedule(time):
    found = 180 * np.ceil(time) + np.random.default_rng(0).integers(-14, 15, len(time))
    return 180 * np.floor(time), found


@pytest.mark.parametrize("record", [uneven, partly_exact, partly_in_days, off_schedule])
def test_heaps_of_events_are_named_and_either_remedy_settles_it(record):
    table = lifetimes(1000)
    table["low"], table["time"] = record(table["true"].to_numpy())
    with pytest.warns(DataWarning, match="If those are visits.*lower_col") as raised:
        tick = read(table).schema.resolution
    assert str(raised[0].message).endswith(f"resolution={tick:g}.")
    read(table, resolution=tick)
    assert read(table, lower_col="low").lower.tolist() == table["low"].tolist()


@pytest.mark.parametrize("record", [np.round, for_zero(0.001), lambda it: np.floor(it) + 0.5])
def test_new_rows_and_saved_schemas_keep_the_clock(record):
    table = recorded(lifetimes(loss=12, closing=6), record)
    study = read(table, rounding="nearest")
    schema = Schema.from_dict(json.loads(json.dumps(study.schema.to_dict())))
    assert schema.clock == study.schema.clock
    again = read_study(schema, table[:40])
    assert again.lower.tolist() == study.lower[:40].tolist()
    assert again.exit.tolist() == study.exit[:40].tolist()


def test_a_clock_that_was_saved_before_there_were_other_roundings():
    saved = read(recorded(lifetimes(loss=8), np.floor)).schema.to_dict()
    saved["clock"] = {"tick": 1.0, "rounded_down": True, "slack": 1e-6}
    study = read_study(Schema.from_dict(saved), {"time": [0, 3, 3], "dead": [1, 1, 0]})
    assert (study.lower.tolist(), study.exit.tolist()) == ([0, 3, 4], [1, 4, 4])


def test_survival_is_on_time_when_rounded_to_the_nearest():
    table = recorded(lifetimes(loss=10, closing=6), np.round)
    fit = ps.fit(table, "time", "dead", formula="1", rounding="nearest", num_particles=500)
    times = np.array([1, 2, 4, 6])
    survival = fit.predict_survival_function(table[:1], times).to_numpy()[:, 0]
    np.testing.assert_allclose(survival, np.exp(-RATE * times), atol=0.024)  # 3 standard errors
