"""Outcomes that can be fitted, but are probably not what the call says."""

import re
from collections.abc import Collection

import numpy as np

from pslib_jax._errors import warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.outcomes.roles import Roles

# Matched against a name's words, in lower case and joined by spaces.
_NO_EVENT = re.compile(
    r"(?<!\bnot )(?<!\bnon )(?<!\bun )\b(cnsr|cens|(is|right)?censor(ed|ing)?|(is)?alive|living|"
    r"surviv(ed|or)|(event|disease|relapse) ?free|no event)\d*\b"
)
_EVENT = re.compile(r"e|(\w+ )?(events?|status|fu?stat|dead|death|died|delta|observed|failed)")
_START = re.compile(r"(t|time |age )?(start|entry|enter)( time| age)?|t(ime)? ?0")
_ENOUGH = 10


def doubt(
    table: Table, outcomes: Outcomes, roles: Roles, named: Collection[str], is_pooled: bool
) -> None:
    """Warn of each likely mistake.

    Args:
        named: the columns that the user's formula asks for.
        is_pooled: whether a warning has already said why subjects have several rows.
    """
    spare = [n for n in table.names if n not in {*named, *roles.columns().values()}]
    spare = [n for n in spare if table.names.count(n) == 1] if len(spare) < 2000 else []
    event = outcomes.event == 1
    if not _coding(table, roles, spare):
        _pile_up(outcomes, event, roles)
    starts_at_zero = roles.entry_col is None and roles.origin_col is None
    if starts_at_zero and (roles.id_col is None or allows_spells(roles)):  # else overlap is named
        _entry(table, roles, spare)
    if roles.id_col is not None and len(outcomes.subjects) < len(table) and not is_pooled:
        _repeats(outcomes, event, roles)


def allows_spells(roles: Roles) -> bool:
    """Whether a subject may have rows that start together: two eyes, or times between events."""
    return roles.id_col in (roles.frailty, *roles.group_cols) or roles.cluster_col is not None


def words(name: object) -> str:
    """A name's words, in lower case and joined by spaces."""
    return " ".join(re.findall(r"[A-Z]?[a-z]+\d*|[A-Z]+\d*(?![a-z])|\d+", str(name))).lower()


def _coding(table: Table, roles: Roles, spare: list[str]) -> bool:
    """Warn, and say so, if names suggest that the event is inverted or left out."""
    name, coding = show(roles.event_col), roles.coding
    if roles.event_col is None:
        alike = [n for n in spare if _EVENT.fullmatch(words(n)) or _NO_EVENT.search(words(n))]
        flags = [n for n in alike if 2 <= table.column(n).astype(str).nunique() <= 4]
        if not flags or roles.lower_col is not None:
            return False
        warn(
            f"Every row counts as an event, since there is no event_col. If {show(flags[0])} says "
            "which rows are events, name it with event_col (--event)."
        )
    elif coding is None and _NO_EVENT.search(words(roles.event_col)):
        warn(
            f"Column {name} is named as if it marked the censored rows, but 1 (or true, or yes) "
            "was read as the event. If 1 means censored, give event_value=0 (--event-value 0); "
            "if not, event_value=1 says so."
        )
    elif coding and (inverted := [key for key in coding.events if _NO_EVENT.match(words(key))]):
        warn(
            f"The rows where {name} is {listing(inverted)} were read as the events. event_value "
            f"names the event, not censoring: the other values are {listing(coding.censored)}."
        )
    else:
        return False
    return True


def _pile_up(outcomes: Outcomes, event: np.ndarray, roles: Roles) -> None:
    """Censoring gathers at the last time, and a filled-in 0 at the first."""
    exit, time = outcomes.exit, show(roles.duration_col)
    last = exit == exit.max()
    if last.sum() >= max(_ENOUGH, len(exit) / 20) and event[last].all() and not last.all():
        others = np.unique(exit[~last], return_counts=True)[1]
        if len(others) >= _ENOUGH and last.sum() > 3 * others.max() and not roles.lower_col:
            remedy = "name the column that marks the events with event_col (--event)"
            if roles.event_col is not None:
                remedy = f"check {show(roles.event_col)}, or name the event with event_value"
            warn(
                f"All {last.sum():,} rows at the last time in {time}, {show(exit.max())}, count "
                f"as events. If follow-up ended there, they are censored: {remedy}."
            )
    if (~event).sum() >= _ENOUGH and not exit.any(where=~event):
        warn(
            f"Every censored row has the time 0 in {time}, and so is never at risk. Give those "
            "rows the time of their last follow-up."
        )
    elif len(exit) >= _ENOUGH and exit.max() == 1 and (last | (exit == 0)).all() and not last.all():
        warn(f"Column {time} holds only 0 and 1. Check that it is the time, and not the event.")


def start_column(table: Table, roles: Roles, spare: list[str]) -> str | None:
    """The first of the `spare` columns that looks like the time at which each row starts."""
    exit = table.column(roles.duration_col)
    for name in (name for name in spare if _START.fullmatch(words(name))):
        start = table.column(name)
        numeric = {start.dtype.kind, exit.dtype.kind}.issubset("iuf")
        if numeric and (start > 0).any() and not (start > exit).any():
            return name
    return None


def _entry(table: Table, roles: Roles, spare: list[str]) -> None:
    if (name := start_column(table, roles, spare)) is not None:
        warn(
            f"Every row is at risk from time 0, since there is no entry_col. If {show(name)} "
            "is when each row starts, name it with entry_col (--entry)."
        )


def _repeats(outcomes: Outcomes, event: np.ndarray, roles: Roles) -> None:
    rows, events = np.bincount(outcomes.subject), np.bincount(outcomes.subject, event)
    if not (several := events > 1).any():
        return
    who = (
        f"There are several events for {counted(several.sum(), 'subject')}, {show(roles.id_col)} = "
        f"{listing(outcomes.subjects[np.flatnonzero(several)])}"
    )
    all_or_none = roles.entry_col and roles.event_col and ((events == rows) | (events == 0)).all()
    name = show(roles.id_col)
    is_allowed_for = bool(roles.frailty or roles.cluster_col or roles.robust)
    is_allowed_for |= roles.id_col in roles.group_cols
    remedy = (
        f"cluster_col={name} (--cluster) for the effect in the population, with a robust interval, "
        f"or frailty={name} (--frailty) for the effect within a subject"
    )
    # Where every row ends at an event, those without one have a single row.
    is_split = ((events == 0) & (rows > 1)).any() and several.sum() >= _ENOUGH
    if all_or_none and (is_split or not is_allowed_for):
        if_recurrent = "" if is_allowed_for else f" If events do recur, give {remedy}."
        warn(
            f"{who}: {show(roles.event_col)} is the same on all of a subject's rows. If it is the "
            f"final status, keep the event on the last row alone.{if_recurrent}"
        )
    elif not is_allowed_for:
        warn(f"{who}. They count as independent, so intervals may be too narrow. Give {remedy}.")
