import numpy as np
import pandas as pd
import pytest

from pslib_jax import AtEvents, DataError, EqualEvents, EqualWidth
from pslib_jax.data.study.partition import resolve_edges, snap
from tests.data.samples import load, make_table, split_rows


def edges(rule, time, dead=1, start=0, w=1, **options):
    table = pd.DataFrame({"time": time, "dead": dead, "start": start, "w": w})
    study = load(table, formula="1", entry_col="start", weights_col="w", **options)
    return resolve_edges(rule, study).tolist()


def test_equal_events_merge_the_remainder():
    assert edges(EqualEvents(30), np.arange(1, 971)) == [*range(0, 931, 30), 970]
    assert edges(EqualEvents(2), [1, 2, 3, 4, 9], [1, 1, 1, 1, 0]) == [0, 2, 9]
    assert edges(EqualEvents(50), [1, 2, 3]) == [0, 3]
    assert edges(EqualEvents(3), [1, 2, 3, 4], w=[3, 1, 2, 3]) == [0, 1, 3, 4]


@pytest.mark.parametrize(("events", "count"), [(1, 1), (2, 1), (12, 3), (110, 10), (5000, 30)])
def test_the_default_is_the_root_of_the_events(events, count):
    times = -np.log1p(-(np.arange(events) + 0.5) / events / 2)  # a constant hazard
    ends = edges(None, [*times, *[np.log(2)] * events], [1] * events + [0] * events)
    held = np.histogram(times * (1 - 1e-9), ends)[0]
    assert len(held) == count and np.ptp(held) <= 1


def hazards(ends, time, dead):
    exposure = np.diff([np.minimum(time, end).sum() for end in ends])
    return np.histogram(time[dead] * (1 - 1e-9), ends)[0] / exposure


@pytest.mark.parametrize(
    ("quantile", "last"),
    [
        (lambda u: np.log1p(-np.log(u) * 5000) * 10, 110),  # late in life
        (lambda u: 5 - np.log(u), 12),  # a waiting period
        (lambda u: np.where(u > 0.5, -np.log(np.abs(2 * u - 1)), np.inf), 60),  # a plateau
        (lambda u: np.where(u > 0.9, 0, -np.log(u / 0.9)), 3),  # deaths at 0
    ],
)
def test_the_default_follows_hard_shapes(quantile, last):
    """With each interval's own rate, the curve is near the share of subjects who survive."""
    death = quantile(np.random.default_rng(0).random(20_000))
    time, dead = np.minimum(death, last), death < last
    ends = edges(None, time, dead)
    grid = np.linspace(0, last, 500)[1:]
    cumulative = np.append(0, np.cumsum(hazards(ends, time, dead) * np.diff(ends)))
    error = np.exp(-np.interp(grid, ends, cumulative)) - (death[:, None] > grid).mean(axis=0)
    assert np.abs(error).max() < 0.007 and len(ends) <= 41  # 0.007 is two standard errors


@pytest.mark.parametrize("rule", [None, EqualEvents(20), AtEvents()])
def test_our_cuts_lie_on_the_clocks_grid(rule):
    time = np.ceil(np.random.default_rng(0).exponential(8, 2000) + 10) * 7
    time[:30] -= 2.5
    ends = np.array(edges(rule, time))
    assert len(ends) > 12 and not (ends % 7).any()


def test_spans_are_cut_where_they_lie_and_not_at_their_ends_alone():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"low": rng.uniform(0, 9, 400), "time": 10.0})
    study = load(table, formula="1", event_col=None, lower_col="low")
    assert (resolve_edges(None, study) < 9).sum() > 8


def test_ties_and_rounding_leave_no_sliver():
    times = [0, 0, 0.1 + 0.2 - 0.3, 0.3, 0.3, 0.1 + 0.2, 0.1 + 0.2, 0.7, 0.1 * 7]
    for rule in (EqualEvents(1), AtEvents()):
        assert edges(rule, times) == [0, 0.1 + 0.2, 0.1 * 7]
    assert edges(None, [5] * 100) == [0, 5]


def test_at_events():
    assert edges(AtEvents(), [4, 1, 2, 1, 9], [1, 1, 0, 1, 0]) == [0, 1, 4, 9]


def test_equal_width():
    assert edges(EqualWidth(4), [1, 8]) == [0, 2, 4, 6, 8]
    assert edges(EqualWidth(width=3), [1, 8]) == [0, 3, 6, 8]
    assert edges(EqualWidth(width=0.3), [0.1, 0.9]) == [0, 0.3, 0.6, 0.9]
    assert edges(EqualWidth(width=100), [1, 8]) == [0, 8]


def test_equal_width_divides_the_observed_ages():
    assert edges(EqualWidth(3), [80, 90], start=[60, 75]) == [0, 70, 80, 90]
    assert edges(EqualWidth(width=10), [80, 88], start=[62, 75]) == [0, 70, 80, 88]


def test_timedeltas_as_widths_and_cut_points():
    weeks = pd.to_timedelta([7, 21], "D")
    options = {"start": pd.Timedelta(0), "time_unit": "weeks"}
    assert edges(EqualWidth(width=pd.Timedelta(days=7)), weeks, **options) == [0, 1, 2, 3]
    assert edges([pd.Timedelta(days=14)], weeks, **options) == [0, 2, 3]


@pytest.mark.parametrize(
    ("cuts", "expected"),
    [
        ([], [0, 8]),
        ((2, 5), [0, 2, 5, 8]),
        (range(4, 9, 4), [0, 4, 8]),
        (np.array([4, 8 - 1e-14]), [0, 4, 8]),
        ([4, 10], [0, 4, 10, 16]),
    ],
)
def test_given_cut_points(cuts, expected):
    assert edges(cuts, [1, 8]) == expected


@pytest.mark.parametrize(
    "cuts",
    [
        [3, 2],
        [2, 2],
        [0.3, 0.1 + 0.2],
        [0, 2],
        [-1],
        [np.nan],
        [np.inf],
        5,
        "many",
        [[1]],
        AtEvents,
    ],
)
def test_bad_cut_points(cuts):
    with pytest.raises(DataError, match="breakpoints"):
        edges(cuts, [1, 8])


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, "3", True, None, pd.Timedelta(0)])
def test_bad_rules(bad):
    for make in (EqualEvents, EqualWidth, lambda value: EqualWidth(width=value)):
        with pytest.raises(DataError, match="Equal"):
            make(bad)


def test_too_many_intervals():
    for rule in (AtEvents(), EqualEvents(1), EqualWidth(width=1e-300), range(1, 10**12)):
        with pytest.raises(DataError, match="limit is 10,000"):
            edges(rule, np.arange(1, 10_002))
    with pytest.raises(DataError, match="limit is 10,000"):
        EqualWidth(10**9)


@pytest.mark.parametrize("unit", [1e-9, 1 / 365.25, 1, 86_400e9])
def test_snap_is_free_of_the_unit(unit):
    ends = np.array([0, 0.3, 0.8, 1]) * unit
    times = np.array([0, 0.1 + 0.2, 0.7 + 0.1, 0.3 + 1e-8, 1e-12, 2]) * unit
    assert snap(times, ends).tolist() == [0, ends[1], ends[2], *times[3:]]


@pytest.mark.parametrize("rule", [None, EqualEvents(7), EqualWidth(5), AtEvents()])
@pytest.mark.filterwarnings("ignore:The weights in")
def test_edges_are_invariant(rule):
    def of(table, **options):
        return resolve_edges(rule, load(table, formula="1", **options))

    for seed in range(20):
        rng = np.random.default_rng(seed)
        table = make_table(int(rng.integers(5, 150)), seed)
        table["time"] = np.ceil(table.time * (ticks := rng.choice([1, 10, 100]))) / ticks
        table["w"], table["share"] = (
            rng.integers(1, 4, len(table)),
            rng.choice([0.1, 0.7], len(table)),
        )
        expected = of(table)
        assert expected[0] == 0 and expected[-1] == table.time.max()
        assert (np.diff(expected) > 1e-3).all()
        shuffled = table.sample(frac=1, random_state=seed)
        same = np.testing.assert_array_equal
        same(of(shuffled, weights_col="share"), of(table, weights_col="share"))
        same(of(split_rows(table, rng), entry_col="start"), expected)
        same(of(table, weights_col="w"), of(table.loc[table.index.repeat(table.w)]))
        unit = rng.lognormal(0, 8)
        jitter = 1 + rng.integers(-2, 3, len(table)) * 2e-16
        scaled = of(table.assign(time=table.time * unit * jitter))
        np.testing.assert_allclose(scaled, expected * unit, rtol=1e-13)
