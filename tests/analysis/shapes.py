"""One cohort with a known hazard, written down in each shape that a study can have.

The hazard is RATE exp(-0.5 arm + 0.8 z) at all times, times a gamma frailty where there is one.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pslib_jax as ps

SIZE, END, RATE, OTHER_RATE, EFFECTS = 2000, 6.0, 0.2, 0.15, {"arm": -0.5, "z": 0.8}
VARIANCE, TICK = 1.0, 0.5
MODEL = {"formula": "arm + z", "static": True, "breakpoints": [], "num_particles": 400}
PERIODS = {"entry_col": "start", "id_col": "id"}


class Case(NamedTuple):
    table: pd.DataFrame  # with id, start, stop, cause, event, arm, z and count
    options: dict[str, Any]
    people: pd.DataFrame  # a row for each forecast, as on entry, with its weight
    variance: float = 0.0  # of the frailty in the truth
    competes: bool = False

    @property
    def arguments(self):
        return {"duration_col": "stop", "event_col": "event", **MODEL, **self.options}

    @property
    def num_subjects(self):
        return int(self.table.groupby("id")["count"].first().sum())


def rate(rows):
    return RATE * np.exp(sum(effect * np.asarray(rows[name]) for name, effect in EFFECTS.items()))


def _people(random, size=SIZE):
    people = pd.DataFrame({"arm": random.integers(0, 2, size), "z": random.integers(-1, 2, size)})
    end = np.minimum(random.uniform(0, 3 * END, size), END)
    return people.assign(id=people.index, start=0.0, end=end, count=1, weight=1.0)


def _followed(rows, random, competes=False):
    """The rows from `start` to their first event, or to `end`."""
    first = rows["start"] + random.exponential(1 / (rate(rows) * rows.get("frailty", 1)))
    other = rows["start"] + random.exponential(1 / OTHER_RATE, len(rows)) if competes else np.inf
    stop = np.minimum(np.minimum(first, other), rows["end"])
    cause = 1 * (stop == first) + 2 * (stop == other)
    return rows.assign(stop=stop, cause=cause, event=cause == 1)


def _between(rows, start, stop):
    """What is seen of the rows from one time to another."""
    seen = rows["stop"] <= stop
    rows = rows.assign(
        start=np.maximum(rows["start"], start),
        stop=np.minimum(rows["stop"], stop),
        cause=rows["cause"] * seen,
        event=rows["event"] & seen,
    )
    return rows[rows["start"] < rows["stop"]]


def _joined(parts):
    return pd.concat(parts).sort_values("id", kind="stable").reset_index(drop=True)


def one_row_each(random, competes):
    people = _people(random)
    return _followed(people, random, competes), {}, people


def periods(random, competes):
    table, _, people = one_row_each(random, competes)
    return _joined(_between(table, year, year + 1) for year in range(int(END))), PERIODS, people


def periods_without_id(random, competes):
    table, _, people = periods(random, competes)
    return table.sample(frac=1, random_state=0), {"entry_col": "start"}, people


def changing_covariate(random, competes):
    people = _people(random)
    rises = np.minimum(random.exponential(2, SIZE), people["end"])
    before = _followed(people.assign(end=rises), random, competes)
    after = people.assign(start=rises, z=people["z"] + 1).loc[before["cause"] == 0]
    return (
        _joined([before, _followed(after.query("start < end"), random, competes)]),
        PERIODS,
        people,
    )


def gaps(random, competes):
    """Half are away from time 0.5 to 2.5. An event in that time is never heard of."""
    people = _people(random)
    away = people["id"] % 2 == 0
    before = _followed(
        people.assign(end=people["end"].mask(away & (people["end"] > 0.5), 0.5)), random, competes
    )
    after = people.assign(start=2.5).loc[away & (before["cause"] == 0) & (people["end"] > 2.5)]
    return _joined([before, _followed(after, random, competes)]), PERIODS, people


def delayed_entry(random, competes):
    table = one_row_each(random, competes)[0]
    table = _between(table, random.uniform(-1, 1.5, SIZE), END)
    return table, {"entry_col": "start"}, table


def _recurrences(random):
    people = _people(random, SIZE // 2)
    rows = people.assign(frailty=random.gamma(1 / VARIANCE, VARIANCE, len(people)))
    parts = []
    while len(rows):
        parts.append(_followed(rows, random))
        rows = parts[-1].query("event").assign(start=lambda it: it["stop"])
    return _joined(parts), people


def recurrent_with_frailty(random, _):
    table, people = _recurrences(random)
    return table, {**PERIODS, "frailty": "id"}, people


def recurrent_with_cluster(random, _):
    table, people = _recurrences(random)
    return table, {**PERIODS, "cluster_col": "id"}, people


def successive_spells(random, _):
    table, people = _recurrences(random)
    table = table.assign(stop=table["stop"] - table["start"], start=0.0)
    return table, {"id_col": "id", "frailty": "id"}, people


def spells_without_id(random, _):
    table, _, people = successive_spells(random, False)
    return table, {"frailty": "id"}, people


def two_eyes(random, _):
    people = _people(random, SIZE // 2)
    people["frailty"] = random.gamma(1 / VARIANCE, VARIANCE, len(people))
    eyes = _joined([people.assign(arm=0), people.assign(arm=1)])
    return _followed(eyes, random), {"id_col": "id", "frailty": "id"}, eyes


def frequency_weights(random, competes):
    """A life table, in half years."""
    people = _people(random).assign(end=lambda it: np.ceil(it["end"] / TICK) * TICK)
    table = _followed(people, random, competes)
    table["stop"] = np.ceil(table["stop"] / TICK) * TICK
    cells = table.value_counts(["arm", "z", "start", "stop", "cause", "event"]).reset_index()
    cells = cells.assign(id=cells.index, weight=cells["count"])
    return cells, {"weights_col": "count"}, cells


def sampling_weights(random, competes):
    """Those at high risk are four times as likely to be in the sample."""
    table = _followed(_people(random, 2 * SIZE), random, competes)
    chance = np.where(table["z"] == 1, 0.9, 0.225)
    table = table.assign(weight=1 / chance)[random.random(len(table)) < chance]
    return table, {"weights_col": "weight"}, table


BUILDERS = {
    build.__name__: build
    for build in (
        *(one_row_each, periods, periods_without_id, changing_covariate, gaps, delayed_entry),
        *(frequency_weights, sampling_weights),
        *(recurrent_with_frailty, recurrent_with_cluster),
        *(successive_spells, spells_without_id, two_eyes),
    )
}
WITH_CAUSES = list(BUILDERS)[:8]


@cache
def case_of(shape, competes=False):
    if shape == "one_cause":
        return case_of("one_row_each", True)
    table, options, people = BUILDERS[shape](np.random.default_rng(0), competes)
    return Case(table, options, people, VARIANCE * ("frailty" in table), competes)


@cache
def risks_of(shape):
    case = case_of(shape, True)
    return ps.fit_competing(case.table, **case.arguments | {"event_col": "cause"})


@cache
def fit_of(shape):
    if shape == "one_cause":
        return risks_of("one_row_each").fits[1]
    return ps.fit(case_of(shape).table, **case_of(shape).arguments)
