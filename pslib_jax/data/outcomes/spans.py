"""Events that are known only to lie between two times."""

import numpy as np

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.outcomes.times import ROUNDING


def close_open_ends(table: Table, read: dict[str, np.ndarray], roles: Roles) -> list[str]:
    """In `read`, censor at its lower end each row with no upper end. Returns notes on it."""
    lower, upper = read["lower_col"], read["duration_col"]
    endless = np.isnan(upper) | (np.isposinf(upper) if upper.dtype.kind == "f" else False)
    endless &= ~np.isnan(lower)
    if not endless.any():
        return []
    if "event_col" not in read:
        read["event_col"] = np.where(endless, 0.0, 1.0)
    elif (fatal := endless & (read["event_col"] == 1)).any():
        raise DataError(
            f"There is an event with no upper end in {show(roles.duration_col)} in "
            f"{table.where(fatal)}. Give the time by which it had happened, or mark the row as "
            f"censored in {show(roles.event_col)}."
        )
    read["duration_col"] = np.where(endless, lower, upper)
    return [
        f"{counted(endless.sum(), 'row')} with no time in {show(roles.duration_col)} counted as "
        f"censored at {show(roles.lower_col)}."
    ]


def lower_ends(
    table: Table,
    given: np.ndarray,
    entry: np.ndarray,
    exit: np.ndarray,
    event: np.ndarray,
    roles: Roles,
) -> np.ndarray:
    """The time after which each event lies, or the exit if it is exact or censored."""
    name, unknown = show(roles.lower_col), (event == 1) & np.isnan(given)
    from_entry = (given == 0) | np.isneginf(given)
    lower = np.where((event == 1) & ~unknown, np.where(from_entry, entry, given), exit)
    start = f"the entry {show(roles.entry_col)}" if roles.entry_col else "time 0"
    for fault, bad in (
        (f"after the upper end {show(roles.duration_col)}", lower > exit * (1 + ROUNDING)),
        (f"before {start}", lower < entry * (1 - ROUNDING)),
    ):
        if bad.any():
            raise DataError(
                f"The lower end {name} is {fault} in {table.where(bad)}: "
                f"{listing(lower[bad][:5])}. An event lies after lower_col, by duration_col, and "
                "within its own row's time at risk. Correct those rows, or check that the two "
                "columns are not swapped."
            )
    if unknown.any():
        warn(
            f"The lower end {name} is missing for {counted(unknown.sum(), 'event')}, in "
            f"{table.where(unknown)}. Each was taken as exact, where R's Surv would take it as "
            f"left censored. Write 0 there if the event is known only to precede its time, or "
            f"copy {show(roles.duration_col)} if that is exact."
        )
    return np.where(lower >= exit * (1 - ROUNDING), exit, np.maximum(lower, entry))
