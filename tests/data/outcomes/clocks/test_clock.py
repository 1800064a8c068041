import numpy as np
import pandas as pd
import pytest

from pslib_jax import DataError, DataWarning, InferenceWarning
from pslib_jax._options import TableOptions
from pslib_jax.data.study.loading import load_study
from pslib_jax.data.study.new_rows import read_study
from tests.data.samples import load


def coarse(rounding=np.ceil, mean=3.0, rows=600, seed=0, lifetimes=50):
    """Times in whole ticks. By default so few are censored that they count to their tick's end."""
    rng = np.random.default_rng(seed)
    death, end = rng.exponential(mean, rows), rng.uniform(0, lifetimes * mean, rows)
    return pd.DataFrame({"time": rounding(np.minimum(death, end)), "dead": death < end})


def read(table, **options):
    return load(table, formula="1", **options)


@pytest.mark.parametrize("rounding", [np.ceil, np.floor])
@pytest.mark.parametrize("mean", [1.5, 12])
@pytest.mark.parametrize(
    ("tick", "decimals"),
    [
        *((tick, 15) for tick in (1, 7, 0.1, 1 / 12, 30.4375, 7 / 365.25, np.pi, 604_800, 1e-7)),
        *((1 / 12, decimals) for decimals in (2, 3, 4)),
        *((30.4375, decimals) for decimals in (0, 1, 2)),
    ],
)
def test_the_tick_is_found_in_any_unit(rounding, mean, tick, decimals):
    table = coarse(rounding, mean)
    study = read(table.assign(time=(table.time * tick).round(decimals)))
    down = rounding is np.floor
    assert study.schema.resolution == pytest.approx(tick, rel=1e-9)
    assert study.schema.rounded_down == down == ("rounded down" in study.schema.notes[0])
    np.testing.assert_allclose(study.exit / tick, table.time + down, rtol=1e-9)
    np.testing.assert_allclose(study.lower / tick, table.time + down - table.dead, rtol=1e-9)


def test_fine_times_stay_as_they_are():
    daily = coarse(mean=200, rows=20_000)
    daily.loc[:20, ["time", "dead"]] = 0.0, True
    for table, options in ((daily, {}), (coarse(np.array), {}), (coarse(), {"resolution": 0})):
        study = read(table, **options)
        assert (study.schema.resolution, study.schema.notes) == (0, ())
        assert study.exit.tolist() == study.lower.tolist() == table.time.tolist()


def test_weights_alone_make_no_clock():
    table = coarse(mean=400, rows=60).assign(w=9)
    assert read(table, weights_col="w").schema.resolution == 0


def test_ages_counts_and_dates_show_their_tick():
    table = coarse()
    aged = table.assign(start=60.0, time=(60 + table.time / 12).round(2))
    assert read(aged, entry_col="start").schema.resolution == 1 / 12
    assert read(table.value_counts().reset_index(), weights_col="count").schema.resolution == 1
    spans = table.assign(time=pd.to_timedelta(7 * table.time, "D"))
    for given in ("auto", pd.Timedelta(weeks=1)):
        schema = read(spans, time_unit="years", resolution=given).schema
        assert schema.resolution == pytest.approx(7 / 365.25)


def test_a_few_strays_do_not_decide():
    table = coarse(lifetimes=4)
    table.loc[:2, ["time", "dead"]] = [[0, True], [0.5, True], [2.25, False]]
    study = read(table)
    assert (study.schema.resolution, study.schema.rounded_down) == (1, False)
    assert (study.lower[:3].tolist(), study.exit[:3].tolist()) == ([0, 0, 2.25], [1, 0.5, 2.25])


def test_rows_that_met_still_meet_when_rounded_down():
    rows = {"id": [1, 1, 2, 3], "start": [0, 2, 0, 4], "time": [2, 5, 0, 6], "dead": [0, 1, 1, 0]}
    study = read(rows, entry_col="start", id_col="id", resolution=1)
    assert study.entry.tolist() == [0, 3, 0, 5]
    assert (study.lower.tolist(), study.exit.tolist()) == ([3, 5, 0, 7], [3, 6, 1, 7])


def test_a_span_starts_no_earlier_than_its_row():
    study = read(
        {"start": [2.5, 0], "time": [3, 3], "dead": [1, 1]}, entry_col="start", resolution=1
    )
    assert study.lower.tolist() == [2.5, 2]


def test_a_resolution_that_the_times_contradict():
    table = pd.DataFrame({"time": [2, 4, 5, 6], "dead": 1}, index=list("abcd"))
    with pytest.raises(DataError, match=r"has 5 in row 'c'.*resolution=1,"):
        read(table, resolution=2)


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf, "yearly", True, None, [1, 2]])
def test_resolutions_that_are_none(bad):
    with pytest.raises(DataError, match="resolution must be"):
        read(coarse(), resolution=bad)


def test_an_exact_method_is_warned():
    with pytest.warns(InferenceWarning, match="steps of 1, .*resolution=0"):
        study = load_study(coarse(), TableOptions("time", "dead"), exact=True)
    assert study.schema.resolution == 0 and (study.lower == study.exit).all()


def test_new_rows_keep_the_fits_clock():
    schema = read(coarse(np.floor)).schema
    new = read_study(schema, {"time": [3, 3], "dead": [1, 0]})
    assert (new.lower.tolist(), new.exit.tolist()) == ([3, 4], [4, 4])
    with pytest.warns(DataWarning, match="between steps in row 0"):
        new = read_study(schema, {"time": [2.5], "dead": [1]})
    assert (new.lower[0], new.exit[0]) == (1.5, 2.5)
