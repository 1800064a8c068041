"""Each row's entry, exit, event, weight and subject, read and checked."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import as_numbers, distinct
from pslib_jax.data.limits import MAX_WEIGHT
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes.events import read_events
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.outcomes.spans import close_open_ends, lower_ends
from pslib_jax.data.outcomes.times import ROUNDING, in_unit, read_times
from pslib_jax.data.tokens import tidy

_TIMES = ("duration_col", "entry_col", "origin_col", "lower_col")


class Outcomes(NamedTuple):
    """One value for each row of the table, with NaN (in codes, -1) where it is missing."""

    entry: np.ndarray
    exit: np.ndarray
    lower: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    subject: np.ndarray
    group: np.ndarray
    subjects: pd.Index
    groups: pd.Index
    missing: dict[str, np.ndarray]  # by column, the rows that lack a value
    notes: list[str]

    def at(self, rows: np.ndarray) -> "Outcomes":
        """The outcomes of some rows."""
        arrays = {k: v[rows] for k, v in self._asdict().items() if isinstance(v, np.ndarray)}
        return self._replace(missing={}, **arrays)


def read_outcomes(
    table: Table, roles: Roles, *, fitting: bool, whole: bool = False
) -> tuple[Outcomes, Roles]:
    """The outcomes, and `roles` with the unit of time settled.

    The events' lower ends and the frailty's groups are read only if `whole`.
    """
    wanted = roles if whole else replace(roles, lower_col=None, frailty=None)
    columns = {role: table.column(name, role) for role, name in wanted.columns().items()}
    read: dict[str, np.ndarray] = {}
    subject, subjects = np.arange(len(table)), table.frame.index
    group, groups = np.zeros(len(table), int), pd.Index([])
    if "id_col" in columns:
        subject, subjects = _subjects(columns["id_col"])
        read["id_col"] = np.where(subject < 0, np.nan, 0.0)
    if "frailty" in columns:
        group, groups = _subjects(columns["frailty"])
        read["frailty"] = np.where(group < 0, np.nan, 0.0)
    timed = [role for role in _TIMES if role in columns]
    read.update(zip(timed, read_times(table, [columns[role] for role in timed]), strict=True))
    if "event_col" in columns:
        read["event_col"] = read_events(columns["event_col"], roles.coding)
    if "weights_col" in columns:
        read["weights_col"] = as_numbers(table, columns["weights_col"])
        _check_range(table, read["weights_col"], f"Column {show(roles.weights_col)}", "weight")
        if (heavy := read["weights_col"] > MAX_WEIGHT).any():
            raise DataError(
                f"Column {show(roles.weights_col)} has a weight above {MAX_WEIGHT:.0e} in "
                f"{table.where(heavy)}. A weight is the number of times that a row occurs."
            )
    _match_kinds(read, roles)
    notes = close_open_ends(table, read, roles) if "lower_col" in read else []
    needed = {role: name for role, name in wanted.columns().items() if role != "lower_col"}
    missing = {name: np.isnan(read[role]) for role, name in needed.items()}

    times = _elapsed(read, subject, roles, fitting)
    if times["duration_col"].dtype.kind == "m":
        roles = _settle_unit(roles, fitting)
        times = {role: in_unit(spans, str(roles.time_unit)) for role, spans in times.items()}
    elif fitting and roles.time_unit is not None:
        warn(f"time_unit has no effect: column {show(roles.duration_col)} holds plain numbers.")
        roles = replace(roles, time_unit=None)
    exit = lower = times["duration_col"]
    entry = times["entry_col"] if "entry_col" in times else np.zeros(len(table))
    origin = f", measured from {show(roles.origin_col)}," if roles.origin_col else ""
    _check_range(table, exit, f"Column {show(roles.duration_col)}{origin}", "time")
    _check_range(table, entry, f"Column {show(roles.entry_col)}{origin}", "time")
    if (late := entry > exit * (1 + ROUNDING)).any():
        raise DataError(
            f"The entry {show(roles.entry_col)} is after the exit {show(roles.duration_col)} in "
            f"{table.where(late)}. Both are measured from the same time 0, so the exit is not the "
            "time since entry. Correct or remove those rows."
        )
    event, weights = (
        read[role] if role in read else np.ones(len(table)) for role in ("event_col", "weights_col")
    )
    if "lower_col" in times:
        lower, assumed = lower_ends(table, times["lower_col"], entry, exit, event, roles)
        notes += assumed
    arrays = entry, exit, lower, event, weights, subject, group
    return Outcomes(*arrays, subjects, groups, missing, notes), roles


def drop_instants(table: Table, outcomes: Outcomes, roles: Roles, keep: np.ndarray) -> np.ndarray:
    """`keep` without the rows that enter and exit at once, later than time 0."""
    instant = keep & (outcomes.exit > 0) & (outcomes.entry >= outcomes.exit * (1 - ROUNDING))
    if not instant.any():
        return keep
    same = f"the entry {show(roles.entry_col)} equals the exit {show(roles.duration_col)}"
    if (fatal := instant & (outcomes.event == 1)).any():
        raise DataError(
            f"There is an event with no time at risk in {table.where(fatal)}: {same}. Move the "
            "entry earlier, or put the event on the subject's previous row."
        )
    warn(
        f"Dropped {counted(instant.sum(), 'censored row')} with no time at risk, where {same}: "
        f"{table.where(instant)}."
    )
    return keep & ~instant


def check_overlap(table: Table, outcomes: Outcomes, roles: Roles, rows: np.ndarray) -> None:
    """Warn of subjects who are at risk twice at the same time."""
    if roles.id_col is None or len(outcomes.subjects) == len(table):
        return
    order = rows[np.lexsort([v[rows] for v in (outcomes.exit, outcomes.entry, outcomes.subject)])]
    earlier, later = order[:-1], order[1:]
    overlap = outcomes.subject[earlier] == outcomes.subject[later]
    overlap &= outcomes.entry[later] < outcomes.exit[earlier] * (1 - ROUNDING)
    if overlap.any():
        who = outcomes.subjects[np.unique(outcomes.subject[later[overlap]])]
        remedy = "correct their times" if roles.entry_col else "name their start with entry_col"
        warn(
            f"Rows of the same subject overlap in time, for {show(roles.id_col)} = {listing(who)}: "
            f"{table.where(np.union1d(earlier[overlap], later[overlap]))}. Each row counts as "
            f"separate time at risk. If they are successive periods, {remedy}."
        )


def _subjects(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, values = distinct(column)
    labels: list[Any] = [(tidy(v) or None) if isinstance(v, str) else v for v in values]
    merged, subjects = pd.factorize(pd.Index(labels, tupleize_cols=False))
    return np.append(merged, -1)[codes], pd.Index(subjects, name=column.name)


def _match_kinds(read: dict[str, np.ndarray], roles: Roles) -> None:
    """Check that the times are all numbers, all spans or all dates. An empty column is any."""
    exit, kinds = read["duration_col"], {"f": "numbers", "m": "time spans", "M": "dates"}
    for role in _TIMES[1:]:
        if role not in read or read[role].dtype.kind == exit.dtype.kind:
            continue
        if not np.isnan(read[role]).all():
            raise DataError(
                f"Column {show(roles.duration_col)} holds {kinds[exit.dtype.kind]}, but "
                f"{show(getattr(roles, role))} ({role}) holds {kinds[read[role].dtype.kind]}. Give "
                "both in the same way."
            )
        read[role] = np.full(len(exit), None, exit.dtype)


def _elapsed(
    read: dict[str, np.ndarray], subject: np.ndarray, roles: Roles, fitting: bool
) -> dict[str, np.ndarray]:
    """By role, each time since the origin, as numbers or as time spans."""
    times = {role: read[role] for role in _TIMES if role in read}
    exit, entry, origin = read["duration_col"], read.get("entry_col"), times.pop("origin_col", None)
    if origin is None and exit.dtype.kind == "M":
        if entry is None:
            raise DataError(
                f"Column {show(roles.duration_col)} holds dates. Name the column of start dates "
                "with origin_col (--origin), or give durations."
            )
        origin = pd.Series(entry).groupby(subject).transform("min").to_numpy()
        if fitting:
            warn(
                f"Time is measured from each subject's first date in {show(roles.entry_col)}. For "
                "delayed entry, name the dates of time 0 with origin_col (--origin)."
            )
    if origin is not None:
        if origin.dtype.kind == "f" and _is_packed_date(origin):
            raise DataError(
                f"Column {show(roles.origin_col)} holds dates written as numbers, such as "
                f"{np.nanmax(origin):.0f}, which cannot be subtracted. Write them as 2024-02-01."
            )
        return {role: values - origin for role, values in times.items()}
    return times


def _is_packed_date(numbers: np.ndarray) -> bool:
    """Whether every number reads as yyyymmdd."""
    known = numbers[np.isfinite(numbers)]
    valid = (abs(known - 2e7) < 2e6) & (known // 100 % 100 <= 12) & (known % 100 <= 31)
    return bool(len(known) and valid.all())


def _settle_unit(roles: Roles, fitting: bool) -> Roles:
    if roles.time_unit is not None:
        return roles
    if not fitting:
        raise DataError(
            f"Column {show(roles.duration_col)} holds dates or time spans, but the fit's times "
            "were plain numbers. Give numbers in the same unit."
        )
    warn(
        f"The times in {show(roles.duration_col)} were converted to days. Choose the unit with "
        "time_unit (--time-unit)."
    )
    return replace(roles, time_unit="days")


def _check_range(table: Table, values: np.ndarray, source: str, noun: str) -> None:
    for fault, bad in (("an infinite", np.isinf(values)), ("a negative", values < 0)):
        if bad.any():
            raise DataError(
                f"{source} has {fault} {noun} in {table.where(bad)}: {listing(values[bad][:5])}. "
                f"A {noun} must be finite and at least 0. Correct or remove those rows."
            )
