"""Each row's entry, exit, event, weight and subject, read and checked."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.labels import check_labels, exact_index, tidy_labels
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import as_numbers, distinct
from pslib_jax.data.limits import MAX_WEIGHT
from pslib_jax.data.messages import listing, show
from pslib_jax.data.outcomes.events import read_events
from pslib_jax.data.outcomes.placeholders import check_times
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.outcomes.spans import close_open_ends, lower_ends
from pslib_jax.data.outcomes.times import ROUNDING, in_unit, read_times

_SWAPPED = " Check that the two columns are not swapped."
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
    cluster: np.ndarray
    subjects: pd.Index
    groups: pd.Index
    clusters: pd.Index
    missing: dict[str, np.ndarray]  # by column, the rows that lack a value
    notes: list[str]
    expected: np.ndarray | None = None  # the population's rate at the exit

    def at(self, rows: np.ndarray) -> "Outcomes":
        """The outcomes of some rows, given as increasing positions."""
        arrays = {name: it for name, it in self._asdict().items() if isinstance(it, np.ndarray)}
        if len(rows) < len(self.exit):
            arrays = {name: it[rows] for name, it in arrays.items()}
        else:  # these may be the user's own arrays
            arrays |= {name: arrays[name].copy() for name in ("entry", "exit", "weights")}
            arrays["lower"] = arrays["exit"] if self.lower is self.exit else self.lower
        return Outcomes(**{**self._asdict(), **arrays, "missing": {}})


def read_outcomes(
    table: Table, roles: Roles, *, fitting: bool, whole: bool = False
) -> tuple[Outcomes, Roles]:
    """The outcomes, and `roles` with the unit of time settled.

    The events' lower ends, the population's rates, the frailty's groups and the clusters are read
    only if `whole`.
    """
    wanted = roles
    if not whole:
        wanted = replace(roles, lower_col=None, expected_col=None, frailty=None, cluster_col=None)
    columns = {role: table.column(name, role) for role, name in wanted.columns().items()}
    read: dict[str, np.ndarray] = {}
    subject, subjects = np.arange(len(table)), table.frame.index
    group, groups = np.zeros(len(table), int), pd.Index([])
    cluster, clusters = group, groups
    if "id_col" in columns:
        subject, subjects = _subjects(columns["id_col"])
        read["id_col"] = np.where(subject < 0, np.nan, 0.0)
    if "frailty" in columns:
        group, groups = _subjects(columns["frailty"])
        read["frailty"] = np.where(group < 0, np.nan, 0.0)
    if "cluster_col" in columns:
        cluster, clusters = _subjects(columns["cluster_col"])
        read["cluster_col"] = np.where(cluster < 0, np.nan, 0.0)
    timed = [role for role in _TIMES if role in columns]
    read.update(zip(timed, read_times(table, [columns[role] for role in timed]), strict=True))
    for role in timed:
        check_times(table, getattr(roles, role), read[role], alone=fitting and len(timed) == 1)
    if "event_col" in columns:
        _check_not_swapped(read["duration_col"], columns["event_col"], roles)
        read["event_col"] = read_events(columns["event_col"], roles.coding)
    if "weights_col" in columns:
        read["weights_col"] = as_numbers(table, columns["weights_col"])
        _check_range(table, read["weights_col"], f"Column {show(roles.weights_col)}", "weight")
        if (heavy := read["weights_col"] > MAX_WEIGHT).any():
            raise DataError(
                f"Column {show(roles.weights_col)} has a weight above {MAX_WEIGHT:.0e} in "
                f"{table.where(heavy)}. A weight is the number of times that a row occurs."
            )
    if "expected_col" in columns:
        rates = as_numbers(table, columns["expected_col"])
        _check_range(table, rates, f"Column {show(roles.expected_col)}", "rate")
        # Only an event's rate enters the likelihood, so a censored row needs none.
        is_needless = np.isnan(rates) & (read.get("event_col", 1) == 0)
        read["expected_col"] = np.where(is_needless, 0.0, rates)
    _match_kinds(read, roles)
    notes = close_open_ends(table, read, roles) if "lower_col" in read else []
    needed = {role: name for role, name in wanted.columns().items() if role != "lower_col"}
    missing = {name: np.isnan(read[role]) for role, name in needed.items()}

    times = _elapsed(read, subject, roles, fitting)
    if times["duration_col"].dtype.kind == "m":
        roles = _settle_unit(roles, fitting)
        times = {role: in_unit(spans, str(roles.time_unit)) for role, spans in times.items()}
    exit = lower = times["duration_col"]
    entry = times["entry_col"] if "entry_col" in times else np.zeros(len(table))
    origin = f", measured from {show(roles.origin_col)}," if roles.origin_col else ""
    swapped = _SWAPPED if origin and (exit < 0).mean() > 0.5 else ""
    _check_range(table, exit, f"Column {show(roles.duration_col)}{origin}", "time", swapped)
    _check_range(table, entry, f"Column {show(roles.entry_col)}{origin}", "time")
    if (late := entry > exit * (1 + ROUNDING)).any():
        swapped = _SWAPPED if late.mean() > 0.5 else ""
        if "id_col" in columns and len(who := np.unique(subject[late & (subject >= 0)])):
            swapped += f" They are those of {show(roles.id_col)} = {listing(subjects[who])}."
        raise DataError(
            f"The entry {show(roles.entry_col)} is after the exit {show(roles.duration_col)} in "
            f"{table.where(late)}. Both are measured from the same time 0, so the exit is not the "
            f"time since entry. Correct or remove those rows.{swapped}"
        )
    event, weights = (
        read[role] if role in read else np.ones(len(table)) for role in ("event_col", "weights_col")
    )
    if "lower_col" in times:
        lower = lower_ends(table, times["lower_col"], entry, exit, event, roles)
    arrays = entry, exit, lower, event, weights, subject, group, cluster
    labels = subjects, groups, clusters
    return Outcomes(*arrays, *labels, missing, notes, read.get("expected_col")), roles


def _subjects(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, values = distinct(column)
    labels = values if column.dtype.kind in "biuf" else tidy_labels(values)
    merged, subjects = pd.factorize(exact_index(labels))
    check_labels(column, subjects)
    return np.append(merged, -1)[codes], pd.Index(subjects, name=column.name)


def _check_not_swapped(exit: np.ndarray, event: pd.Series, roles: Roles) -> None:
    if exit.dtype.kind != "f" or roles.coding is not None or np.fmax.reduce(exit) > 2:
        return
    if np.isin(exit, (0, 1, 2)).all() and len(distinct(event)[1]) > 5:
        raise DataError(
            f"Column {show(roles.duration_col)} (duration_col) looks like the event, and "
            f"{show(roles.event_col)} (event_col) like the times. Check that they are not swapped."
        )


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
        return {role: values - origin for role, values in times.items()}
    return times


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


def _check_range(table: Table, values: np.ndarray, source: str, noun: str, hint: str = "") -> None:
    for fault, bad in (("an infinite", np.isinf(values)), ("a negative", values < 0)):
        if bad.any():
            raise DataError(
                f"{source} has {fault} {noun} in {table.where(bad)}: {listing(values[bad][:5])}. "
                f"A {noun} must be finite and at least 0. Correct or remove those rows.{hint}"
            )
