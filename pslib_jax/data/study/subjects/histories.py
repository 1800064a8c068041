"""Each subject's way through the states, read from (start, stop] rows and checked.

A row is spent in one state, its *origin*. It ends in a transition to another, its *destination*, or
else in none, and the subject is then still in the origin. An *instant* is a row of no length.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, collected, warn
from pslib_jax.data.columns.labels import check_spellings
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import distinct
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes.follow_up import Outcomes, read_outcomes
from pslib_jax.data.outcomes.roles import ROLES, Roles
from pslib_jax.data.outcomes.times import ROUNDING, read_times
from pslib_jax.data.study.usable import describe_gaps
from pslib_jax.data.tokens import MISSING_NUMBER, meaning, plain

FIRST_STATE = "(s0)"  # where no column says: as in R's survival
NONE, UNKNOWN = -1, -2  # in place of a state: no transition, and a missing cell
MAX_STATES = 21  # one to start in, and as many more as there can be competing causes

_DEATH = {"dead", "death", "died", "deceased"}
# A state is taken to end follow-up if so many entries, and so large a share, have no later row.
_LEAST_ENDED, _SHARE_ENDED = 5, 0.8
_MOST_BLANK = 0.05  # of the rows; more blank destinations are likely to mean censoring


@dataclass(frozen=True)
class StateColumns:
    """How a table gives the states, beside its `event_col`."""

    state_col: str | None
    censored: tuple[Any, ...]  # the values of `event_col` that mean no transition


@dataclass(frozen=True, eq=False)
class Histories:
    """Each array has an entry for every row of the table."""

    states: list[Any]
    origin: np.ndarray  # positions in `states`
    destination: np.ndarray  # likewise, or `NONE`
    is_known: np.ndarray  # false for the subjects that were dropped for a missing cell
    is_instant: np.ndarray  # but for a first row at time 0, which any fit accepts
    is_first: np.ndarray  # of its subject's rows
    after_gap: np.ndarray
    after_transition: np.ndarray  # the subject's previous row ends in one
    outcomes: Outcomes

    @property
    def usable(self) -> np.ndarray:
        """The positions of the rows to fit."""
        return np.flatnonzero(self.is_known)

    def transitions(self, rows: np.ndarray) -> list[tuple[Any, Any]]:
        """The distinct (origin, destination) in which some rows end."""
        rows, count = rows[self.destination[rows] != NONE], len(self.states)
        codes = np.unique(self.origin[rows] * count + self.destination[rows])
        return [(self.states[code // count], self.states[code % count]) for code in codes]


def label_of(cell: Any) -> Any:
    """How a state or a cause is named: as in the table, but 1 for 1.0 and "1"."""
    key = meaning(cell)
    return int(key) if isinstance(key, float) and key.is_integer() else plain(cell)


def read_histories(table: Table, options: Any, columns: StateColumns) -> Histories:
    """The histories in a table. `options` names its columns: `TableOptions`, or a schema."""
    outcomes = _read_times(table, options)
    ends = table.column(options.event_col, "event_col")
    states: dict[Any, Any] = {}
    if columns.state_col is None:
        states[FIRST_STATE], origin = FIRST_STATE, np.zeros(len(table), int)
    else:
        origin = _codes(table.column(columns.state_col, "state_col"), states, ())
    destination = _codes(ends, states, columns.censored)
    labels = list(states.values())
    check_spellings(ends.name, labels)
    gaps = {**outcomes.missing, options.event_col: destination == UNKNOWN}
    if columns.state_col is not None:
        gaps[columns.state_col] = origin == UNKNOWN
    is_known = _complete_subjects(table, options, outcomes, gaps)

    rows = np.flatnonzero(is_known)
    is_instant = outcomes.entry >= outcomes.exit * (1 - ROUNDING)
    keys = destination == NONE, outcomes.exit, outcomes.entry, outcomes.subject
    order = rows[np.lexsort([key[rows] for key in keys])]
    opens = np.diff(outcomes.subject[order], prepend=-1) != 0
    if columns.state_col is None:
        origin[order] = _implied_origins(destination[order], opens)
    else:
        _untangle(order, opens, is_instant, outcomes.exit, origin, destination)
    is_first, after_gap, after_transition = np.zeros((3, len(table)), bool)
    is_first[order[opens]] = True
    earlier, later = order[:-1][~opens[1:]], order[1:][~opens[1:]]
    after_gap[later] = outcomes.entry[later] > outcomes.exit[earlier] * (1 + ROUNDING)
    after_transition[later] = destination[earlier] != NONE
    is_instant &= is_known & ~(is_first & (outcomes.exit == 0))
    histories = Histories(
        labels,
        origin,
        destination,
        is_known,
        is_instant,
        is_first,
        after_gap,
        after_transition,
        outcomes,
    )
    _Checks(table, options, columns, histories).run(earlier, later)
    return histories


def _read_times(table: Table, options: Any) -> Outcomes:
    named = ("duration_col", "entry_col", "origin_col", "id_col")
    given: dict[str, Any] = dict.fromkeys(ROLES)
    for role in named:
        if not isinstance(name := getattr(options, role), str | int | np.integer | None):
            raise DataError(f"{role} must be the name of a column, not {type(name).__name__}.")
        given[role] = None if name is None else str(name)
    roles = Roles(
        **given,
        strata_cols=(),
        group_cols=(),
        time_unit=None,
        coding=None,
        missing="error",
        robust=False,
    )
    with collected():  # the table is read again for the fit, with its warnings
        (exit,) = read_times(table, [table.column(roles.duration_col, "duration_col")])
        if exit.dtype.kind == "M" and roles.origin_col is None:
            raise DataError(
                f"Column {show(roles.duration_col)} holds dates, and all states share one clock. "
                "Name the column of the date of each subject's time 0 with origin_col (--origin)."
            )
        return read_outcomes(table, roles, fitting=True)[0]


def _codes(column: pd.Series, states: dict[Any, Any], censored: Iterable[Any]) -> np.ndarray:
    """Each cell's position among `states`, to which new ones are added by their `meaning`."""
    codes, values = distinct(column)
    none, places = set(map(meaning, censored)), []
    for value in values:
        if (key := meaning(value)) in none:
            places.append(NONE)
        elif key in MISSING_NUMBER - {"none", "-"}:
            places.append(UNKNOWN)
        else:
            states.setdefault(key, label_of(value))
            places.append(list(states).index(key))
        if len(states) > MAX_STATES:
            raise DataError(
                f"Column {show(column.name)} brings the states to more than {MAX_STATES}. Check "
                "the column, or merge rare states."
            )
    return np.array([*places, UNKNOWN])[codes]


def _complete_subjects(
    table: Table, options: Any, outcomes: Outcomes, gaps: dict[str, np.ndarray]
) -> np.ndarray:
    """The rows of the subjects whose every time and state is there."""
    if not (report := describe_gaps(table, gaps)):
        return np.ones(len(table), bool)
    if gaps[options.event_col].mean() > _MOST_BLANK:
        raise DataError(
            f"{report} If those rows of {show(options.event_col)} end in no transition, fill in "
            "the value of censored. If not, remove their subjects."
        )
    if options.missing != "drop":
        raise DataError(
            f'{report} Fill them in, or drop their subjects with missing="drop" (--missing drop).'
        )
    lacking = np.logical_or.reduce(list(gaps.values()))
    is_known = ~np.isin(outcomes.subject, outcomes.subject[lacking])
    if not is_known.any():
        raise DataError(f"No subject is left without the incomplete ones. {report}")
    warn(
        f"Dropped {counted((~is_known).sum(), 'row')}, which are all those of the subjects whose "
        f"history is incomplete. {report}"
    )
    return is_known


def _implied_origins(destination: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """For rows in order: the state last entered, or else the first of the states."""
    entered = np.where(opens, 0, np.roll(destination, 1))
    latest = np.maximum.accumulate(np.where(entered != NONE, np.arange(len(entered)), 0))
    return entered[latest]


def _untangle(
    order: np.ndarray,
    opens: np.ndarray,
    is_instant: np.ndarray,
    exit: np.ndarray,
    origin: np.ndarray,
    destination: np.ndarray,
) -> None:
    """Times cannot order a subject's instants at one time, so put them as their states follow."""
    after = np.where(destination == NONE, origin, destination)
    instant, time = is_instant[order], exit[order]
    is_tied = instant & np.roll(instant, 1) & (time == np.roll(time, 1)) & ~opens
    bounds = np.flatnonzero(np.diff(is_tied, append=False)).reshape(-1, 2)
    for first, last in bounds:
        rows = order[first : last + 1].tolist()
        starts = origin[rows] if opens[first] else [after[order[first - 1]]]
        for start in starts:
            way = _way_through(rows, start, origin, after)
            goes_on = last + 1 < len(order) and not opens[last + 1]
            if way and not (goes_on and origin[order[last + 1]] != after[way[-1]]):
                order[first : last + 1] = way
                break


def _way_through(rows: list[int], start: int, origin: np.ndarray, after: np.ndarray) -> list[int]:
    """The rows in an order in which each starts where the last ended, or none if there is none.

    It walks until it is stuck, and takes the rows that it passed by on its way back.
    """
    left, walk, way = list(rows), list[int](), list[int]()
    while True:
        state = after[walk[-1]] if walk else start
        if (row := next((it for it in left if origin[it] == state), None)) is not None:
            left.remove(row)
            walk.append(row)
        elif walk:
            way.insert(0, walk.pop())
        else:
            return way if not left and (origin[way[1:]] == after[way[:-1]]).all() else []


@dataclass(frozen=True)
class _Checks:
    """The ways in which a history can contradict itself."""

    table: Table
    options: Any
    columns: StateColumns
    histories: Histories

    def run(self, earlier: np.ndarray, later: np.ndarray) -> None:
        """`earlier` and `later` are the pairs of a subject's successive rows."""
        self._overlap(earlier, later)
        self._after_the_end(earlier, later)
        self._jump(earlier, later)
        self._to_itself()
        self._entering_dead()

    def _overlap(self, earlier: np.ndarray, later: np.ndarray) -> None:
        entry, exit = self.histories.outcomes.entry, self.histories.outcomes.exit
        if not (bad := entry[later] < exit[earlier] * (1 - ROUNDING)).any():
            return
        first, second = earlier[bad][0], later[bad][0]
        remedy = "Correct their times, which all count from one time 0, whatever the state."
        if self.options.entry_col is None:
            remedy = (
                "Name the column of the times at which the rows start with entry_col (--entry)."
            )
        spans = (f"({show(entry[it])}, {show(exit[it])}]" for it in (first, second))
        self._refuse(later[bad], first, f"has rows that overlap, {' and '.join(spans)}", remedy)

    def _after_the_end(self, earlier: np.ndarray, later: np.ndarray) -> None:
        destination = self.histories.destination
        for state, label in enumerate(self.histories.states):
            entries = np.sum(self.histories.is_known & (destination == state))
            bad = destination[earlier] == state
            ended = entries - bad.sum()
            is_death = meaning(label) in _DEATH
            if bad.any() and (is_death or ended >= max(_LEAST_ENDED, _SHARE_ENDED * entries)):
                fault = f"has a row after it entered {show(label)}"
                remedy = "Remove the rows that follow it, or correct the transition."
                if not is_death:
                    fault += f", which ends follow-up {ended:,} times out of {entries:,}"
                    remedy += " If that state can be left, give everyone's time in it as rows."
                self._refuse(later[bad], earlier[bad][0], fault, remedy)

    def _jump(self, earlier: np.ndarray, later: np.ndarray) -> None:
        origin, destination = self.histories.origin, self.histories.destination
        after = np.where(destination == NONE, origin, destination)
        if not (bad := origin[later] != after[earlier]).any():
            return
        first, second, states = earlier[bad][0], later[bad][0], self.histories.states
        fault = (
            f"is in {show(states[after[first]])} when one row ends, but in "
            f"{show(states[origin[second]])} when the next starts"
        )
        remedy = (
            f"Correct {show(self.columns.state_col)} or {show(self.options.event_col)}, or add the "
            "missing row."
        )
        if meaning(states[origin[second]]) in map(meaning, self.columns.censored):
            remedy = (
                f"In {show(self.options.event_col)}, {show(states[origin[second]])} is the value "
                "of censored, so it cannot also mean a return to that state. Give the rows that "
                "end in no transition a value of their own, and name it with censored."
            )
        elif self.histories.after_gap[second]:
            remedy += " If follow-up was interrupted, give the later rows an id of their own."
        self._refuse(later[bad], first, fault, remedy)

    def _to_itself(self) -> None:
        origin, destination = self.histories.origin, self.histories.destination
        if len(bad := np.flatnonzero(self.histories.is_known & (origin == destination))):
            state = show(self.histories.states[origin[bad[0]]])
            self._refuse(
                bad,
                bad[0],
                f"goes from {state} to the same state",
                f"Where the state stays as it is, {show(self.options.event_col)} must hold the "
                "value of censored. For an event that recurs, use fit, or number the states.",
            )

    def _entering_dead(self) -> None:
        states, origin = self.histories.states, self.histories.origin
        dead = [place for place, label in enumerate(states) if meaning(label) in _DEATH]
        if len(bad := np.flatnonzero(self.histories.is_known & np.isin(origin, dead))):
            remedy = (
                f"Check that {show(self.columns.state_col)} is the state during each row, and "
                f"{show(self.options.event_col)} the one entered at its end."
            )
            self._refuse(bad, bad[0], f"starts in {show(states[origin[bad[0]]])}", remedy)

    def _refuse(self, rows: np.ndarray, beside: int, fault: str, remedy: str) -> NoReturn:
        """`fault` is that of the first of `rows`, together with the row `beside`."""
        outcomes, id_col = self.histories.outcomes, self.options.id_col
        first, *others = outcomes.subjects[pd.unique(outcomes.subject[rows])]
        who = "A subject" if id_col is None else f"The subject with {show(id_col)} = {show(first)}"
        where = self.table.where(np.unique([beside, rows[0]]))
        alike = f" The same kind of fault is in {listing(others)}." if others else ""
        raise DataError(f"{who} {fault}: {where}.{alike} {remedy}")
