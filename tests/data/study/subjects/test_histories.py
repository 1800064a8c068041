from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax._options import TableOptions
from pslib_jax.data.columns.table import Table
from pslib_jax.data.study.subjects.histories import StateColumns, read_histories

OPTIONS = TableOptions("stop", "to", entry_col="start", id_col="id")
SOUND = [
    ("ann", 0, 1, "well", "none"),
    ("ann", 1, 2, "well", "ill"),
    ("ann", 2, 3, "ill", "none"),
    ("ann", 4, 5, "ill", "well"),
    ("ann", 5, 6, "well", "dead"),
]


def read(rows, state_col="was", options=OPTIONS):
    table = Table(pd.DataFrame(rows, columns=["id", "start", "stop", "was", "to"]))
    return read_histories(table, options, StateColumns(state_col, ("none",)))


def test_states_follow_from_shuffled_rows():
    order = [3, 0, 4, 2, 1]
    found = read([SOUND[it] for it in order], state_col=None)
    expected = np.array(["(s0)", "(s0)", "ill", "ill", "well"])[order]
    assert [found.states[it] for it in found.origin] == list(expected)
    assert list(found.after_gap) == [True, False, False, False, False]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 2, "well", "ill"), (1, 3, "ill", "none")], r"overlap, \(0, 2\] and \(1, 3\]"),
        ([(0, 2, "well", "ill")] * 2, "overlap"),
        ([(0, 2, "well", "ill"), (2, 3, "well", "none")], "in 'ill' when one row ends, but in 'w"),
        ([(0, 2, "well", "none"), (2, 3, "ill", "none")], "in 'well' when one row ends"),
        ([(0, 2, "well", "none"), (3, 4, "ill", "none")], "an id of their own"),
        ([(0, 2, "well", "dead"), (2, 3, "dead", "none")], "a row after it entered 'dead'"),
        ([(0, 2, "dead", "ill")], "starts in 'dead'"),
        ([(0, 2, "well", "well")], "from 'well' to the same state"),
        ([(0, 2, "well", "ill"), (2, 2, "well", "dead")], "when one row ends"),
    ],
)
def test_a_contradiction_names_its_subject(rows, message):
    with pytest.raises(ps.DataError, match=f"'id' = 'bob' .*{message}"):
        read([*SOUND, *(("bob", *row) for row in rows)])


def test_a_state_that_ends_nearly_everyones_follow_up_is_absorbing_whatever_its_name():
    ended = [(f"s{it}", 0, 1, "well", "gone") for it in range(9)]
    with pytest.raises(ps.DataError, match="'s3' has a row after it entered 'gone'"):
        read([*ended, ("s3", 1, 2, "gone", "ill")], state_col=None)


def test_a_row_that_stops_before_it_starts_names_its_subject():
    with pytest.raises(ps.DataError, match=r"is after the exit.*'id' = 'bob'"):
        read([*SOUND, ("bob", 2, 1, "well", "ill")])


def test_a_state_that_is_spelt_as_censored_cannot_be_returned_to():
    with pytest.raises(ps.DataError, match=r"'bob' .*'none' is the value of censored"):
        read([("bob", 0, 1, "ill", "none"), ("bob", 1, 2, "none", "dead")])


def test_rows_without_a_start_are_told_to_name_it():
    with pytest.raises(ps.DataError, match=r"'ann' has rows that overlap.*entry_col"):
        read(SOUND, options=replace(OPTIONS, entry_col=None))


def test_transitions_at_one_time_are_put_in_the_order_of_their_states():
    tied = [("ill", "well"), ("well", "ill"), ("ill", "home"), ("home", "none")]
    for order in permutations(tied):
        found = read([*((1, 2, 2, *it) for it in order), (1, 0, 2, "well", "ill")])
        assert list(found.is_instant) == [True] * 4 + [False]


def test_a_missing_state_drops_the_whole_subject_and_only_on_request():
    rows = [(f"s{it}", 0, 1, "well", "ill") for it in range(30)]
    rows += [("bob", 0, 1, "well", None), ("bob", 1, 2, "ill", "dead")]
    with pytest.raises(ps.DataError, match="'to' has 1"):
        read(rows)
    with pytest.warns(ps.DataWarning, match="Dropped 2 rows"):
        assert len(read(rows, options=replace(OPTIONS, missing="drop")).usable) == 30
    with pytest.raises(ps.DataError, match="fill in the value of censored"):
        read(rows[-4:], options=replace(OPTIONS, missing="drop"))
