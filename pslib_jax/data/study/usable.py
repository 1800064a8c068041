"""Which rows of a table are used."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.design import Inputs
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes.doubts import allows_spells
from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.outcomes.times import ROUNDING

_DROP = 'Fill them in, or drop those rows with missing="drop" (--missing drop).'
_IMPUTE = (
    "Dropping rows can bias the effects. To keep them, impute the covariates several times and "
    "give the completed tables to fit_imputed (--imputed)."
)
# So few subjects, or so small a share, with two rows that start together are faults and no design.
_FEW, _RARE = 2, 0.1


def usable_rows(
    table: Table,
    outcomes: Outcomes,
    inputs: Inputs,
    roles: Roles,
    *,
    fitting: bool,
    keeps_instants: bool = False,
) -> np.ndarray:
    """The positions of the rows that carry information. Every other row is reported.

    With `keeps_instants`, rows of no length stay, and the caller gives them time at risk.
    """
    gaps = {**outcomes.missing, **find_gaps(inputs)}
    keep = np.ones(len(table), dtype=bool)
    if report := describe_gaps(table, gaps):
        _check_unrecorded(table, outcomes, roles)
        if roles.missing != "drop":
            can_impute = fitting and any(gap.any() for gap in find_gaps(inputs).values())
            raise DataError(f"{report} {_DROP}" + f" {_IMPUTE}" * can_impute)
        keep = ~np.logical_or.reduce(list(gaps.values()))
        if not keep.any():
            raise DataError(f"No rows are left without the incomplete ones. {report}")
        warn(f"Dropped {(~keep).sum():,} of {counted(len(table), 'row')}. {report}")
    if fitting and (weightless := keep & (outcomes.weights == 0)).any():
        warn(
            f"Dropped {counted(weightless.sum(), 'row')} with weight 0 in "
            f"{show(roles.weights_col)}: {table.where(weightless)}."
        )
        keep &= ~weightless
    rows = np.flatnonzero(keep if keeps_instants else _drop_instants(table, outcomes, roles, keep))
    if len(rows) == 0:
        raise DataError("No rows are left: each has weight 0 or no time at risk.")
    _check_groups(table, outcomes, roles, rows)
    return rows


def describe_left_out(rows: np.ndarray, outcomes: Outcomes, inputs: Inputs) -> list[str]:
    """A note, if `usable_rows` left any out, of how many and why."""
    total = len(outcomes.exit)
    if len(rows) == total:
        return []
    incomplete = np.logical_or.reduce([*outcomes.missing.values(), *find_gaps(inputs).values()])
    weightless = int(np.sum(~incomplete & (outcomes.weights == 0)))
    counts = {"missing values": int(incomplete.sum()), "a weight of 0": weightless}
    counts["no time at risk"] = total - len(rows) - sum(counts.values())
    reasons = ", ".join(f"{count:,} with {why}" for why, count in counts.items() if count)
    return [f"The fit uses {len(rows):,} of the table's {total:,} rows. It leaves out {reasons}."]


def _drop_instants(table: Table, outcomes: Outcomes, roles: Roles, keep: np.ndarray) -> np.ndarray:
    """`keep` without the rows that enter and exit at once, later than time 0."""
    instant = keep & (outcomes.exit > 0) & (outcomes.entry >= outcomes.exit * (1 - ROUNDING))
    if not instant.any():
        return keep
    same = f"the entry {show(roles.entry_col)} equals the exit {show(roles.duration_col)}"
    if (fatal := instant & (outcomes.event == 1)).any():
        raise DataError(
            f"There is an event with no time at risk in {table.where(fatal)}: {same}. Move the "
            "entry earlier, or put the event on the subject's previous row. If the times were "
            "rounded, leave those rows out: time at risk then counts from the end of the step of "
            "entry."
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
    same = outcomes.subject[earlier] == outcomes.subject[later]
    overlap = same & (outcomes.entry[later] < outcomes.exit[earlier] * (1 - ROUNDING))
    if not overlap.any():
        return
    is_first = np.append(True, ~same)
    restarts = is_first[:-1] & overlap & (outcomes.entry[later] == outcomes.entry[earlier])
    could_be_spells = roles.entry_col is None or restarts.sum() > max(_FEW, _RARE * is_first.sum())
    if could_be_spells and allows_spells(roles):
        return
    who, name = outcomes.subjects[np.unique(outcomes.subject[later[overlap]])], show(roles.id_col)
    remedy = "correct their times" if roles.entry_col else "name their start with entry_col"
    if could_be_spells:
        remedy += (
            ". If each has a clock of its own, as two eyes or the times between events do, give "
            f"cluster_col={name} or frailty={name}. If they are different endpoints, select the "
            "rows of one (--where)"
        )
    warn(
        f"Rows of the same subject overlap in time, for {name} = {listing(who)}: "
        f"{table.where(np.union1d(earlier[overlap], later[overlap]))}. Each row counts as "
        f"separate time at risk. If they are successive periods, {remedy}."
    )


def _check_unrecorded(table: Table, outcomes: Outcomes, roles: Roles) -> None:
    """Gaps that go with the outcome: dropping those rows would bias every curve."""
    untimed, event = outcomes.missing[roles.duration_col], outcomes.event
    time = show(roles.duration_col)
    if roles.event_col is None:
        if untimed.any() and roles.missing == "drop":
            warn(
                f"If the rows with no time in {time} are those with no event, they are censored "
                "and must stay: give their last follow-up time, and an event_col."
            )
        return
    if (blank := np.isnan(event)).sum() > max(2, len(table) / 20) and not (event == 0).any():
        raise DataError(
            f"Column {show(roles.event_col)} marks only events, and is missing in "
            f"{table.where(blank)}. If those rows are censored, fill in 0: dropping them would "
            "make survival look far worse than it is. If not, remove them from the table."
        )
    for flag, kind, when in ((0, "censored", "last follow-up"), (1, "event", "event")):
        own, other = untimed[event == flag], untimed[event == 1 - flag]
        if own.sum() < 3 or len(other) == 0 or own.mean() < max(0.25, 5 * other.mean()):
            continue
        message = (
            f"The time in {time} is missing for {own.sum():,} of the {len(own):,} {kind} rows, and "
            f"for {other.sum():,} of the others: {table.where(untimed)}. Dropping them biases "
            f"survival. Give each the time of its {when}."
        )
        if own.all() or roles.missing != "drop":
            raise DataError(message)
        warn(message)


def _check_groups(table: Table, outcomes: Outcomes, roles: Roles, rows: np.ndarray) -> None:
    """A subject's rows must share their frailty group, and their cluster."""
    if roles.id_col is None:
        return
    subject = outcomes.subject[rows]
    for column, kind, codes in (
        (roles.frailty, "group of the frailty", outcomes.group),
        (roles.cluster_col, "cluster of", outcomes.cluster),
    ):
        if column is None:
            continue
        group = codes[rows]
        own = np.zeros(len(outcomes.subjects), int)
        own[subject] = group
        if len(moved := np.unique(subject[own[subject] != group])):
            raise DataError(
                f"A subject must lie in one {kind} {show(column)}, but "
                f"{show(roles.id_col)} = {listing(outcomes.subjects[moved])} has several, in "
                f"{table.where(rows[np.isin(subject, moved)])}. If the numbering starts again in "
                "each group, give each subject an identifier of its own."
            )


def find_gaps(inputs: Inputs) -> dict[str, np.ndarray]:
    """For each column, the rows where it is missing."""
    gaps: dict[str, np.ndarray] = {}
    for (name, _), values in inputs.items():
        gaps[name] = np.asarray(pd.isna(values)) | gaps.get(name, False)
    return gaps


def describe_gaps(table: Table, gaps: Mapping[str, np.ndarray]) -> str:
    """A sentence with the missing values by column, or "" if there are none."""
    counts = [
        f"{show(name)} has {gap.sum():,}, in {table.where(gap)}"
        for name, gap in gaps.items()
        if gap.any()
    ]
    if len(counts) > 20:
        counts[20:] = [f"and {len(counts) - 20} more columns"]
    return f"There are missing values: {'; '.join(counts)}." if counts else ""
