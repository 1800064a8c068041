"""Which rows of a table are used."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.design import Inputs
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes.follow_up import Outcomes, check_overlap, drop_instants
from pslib_jax.data.outcomes.roles import Roles

_DROP = 'Fill them in, or drop those rows with missing="drop" (--missing drop).'


def usable_rows(
    table: Table, outcomes: Outcomes, inputs: Inputs, roles: Roles, *, fitting: bool
) -> np.ndarray:
    """The positions of the rows that carry information. Every other row is reported."""
    gaps = {**outcomes.missing, **find_gaps(inputs)}
    keep = np.ones(len(table), dtype=bool)
    if report := describe_gaps(table, gaps):
        if roles.missing != "drop":
            raise DataError(f"{report} {_DROP}")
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
    rows = np.flatnonzero(drop_instants(table, outcomes, roles, keep))
    if len(rows) == 0:
        raise DataError("No rows are left: each has weight 0 or no time at risk.")
    check_overlap(table, outcomes, roles, rows)
    _check_groups(table, outcomes, roles, rows)
    return rows


def _check_groups(table: Table, outcomes: Outcomes, roles: Roles, rows: np.ndarray) -> None:
    if roles.frailty is None or roles.id_col is None:
        return
    subject, group = outcomes.subject[rows], outcomes.group[rows]
    own = np.zeros(len(outcomes.subjects), int)
    own[subject] = group
    if len(moved := np.unique(subject[own[subject] != group])):
        raise DataError(
            f"A subject must lie in one group of the frailty {show(roles.frailty)}, but "
            f"{show(roles.id_col)} = {listing(outcomes.subjects[moved])} has several, in "
            f"{table.where(rows[np.isin(subject, moved)])}. If the numbering starts again in each "
            "group, give each subject an identifier of its own."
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
