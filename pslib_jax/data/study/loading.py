"""From a user's table to a study, learning its schema on the way."""

from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax._options import TableOptions
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import Values, as_covariate, as_levels
from pslib_jax.data.formula.design import Inputs, learn_design
from pslib_jax.data.formula.terms import Term, column_term, parse_formula
from pslib_jax.data.limits import check_design
from pslib_jax.data.messages import show
from pslib_jax.data.outcomes.events import learn_coding
from pslib_jax.data.outcomes.follow_up import ROLES, Outcomes, Roles, read_outcomes
from pslib_jax.data.outcomes.times import unit_name
from pslib_jax.data.study import screening
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.study import Covariates, Study, assemble
from pslib_jax.data.study.usable import usable_rows


def load_study(data: Any, options: TableOptions) -> Study:
    """Read, check and encode a table."""
    formula, missing = options.formula, options.missing
    if not isinstance(missing, str) or missing not in ("error", "drop"):
        raise DataError(f'missing must be "error" or "drop", not {show(missing)}.')
    unit = None if options.time_unit is None else unit_name(options.time_unit)
    table = Table(data)
    columns = _role_columns(table, {role: getattr(options, role) for role in ROLES})
    coding = None
    if options.event_value is not None:
        if options.event_col is None:
            raise DataError("event_value needs event_col, the column that holds that value.")
        coding = learn_coding(table.column(columns["event_col"]), options.event_value)
    roles = Roles(**columns, time_unit=unit, coding=coding, missing=missing)
    outcomes, roles = read_outcomes(table, roles, fitting=True)

    terms, inputs = _read_covariates(table, roles, formula)
    rows = usable_rows(table, outcomes, inputs, roles, fitting=True)
    _check_informative(outcomes, rows, roles)
    if len(rows) < len(table):
        inputs = {key: _subset(values, rows) for key, values in inputs.items()}
    if formula is None:
        known = {roles.duration_col: outcomes.exit[rows]}
        if roles.event_col is not None:
            known[roles.event_col] = outcomes.event[rows]
        terms = screening.prune(terms, inputs, known)
        formula = " + ".join(term[0].text for term in terms) or "1"
    recipe, design = learn_design(terms, inputs, table, rows)
    screening.check_columns(recipe, design)
    return assemble(
        Covariates.plain(design),
        outcomes,
        rows,
        Schema(**vars(roles), formula=formula, recipe=recipe),
    )


def _role_columns(table: Table, named: dict[str, Any]) -> dict[str, Any]:
    columns: dict[str, Any] = dict.fromkeys(named)
    used: dict[str, str] = {}
    for role, name in named.items():
        if name is None and role != "duration_col":
            continue
        if not isinstance(name, str | int | np.integer):
            raise DataError(f"{role} must be the name of a column, not {type(name).__name__}.")
        columns[role] = str(name)
        other = used.setdefault(table.require(str(name), role), role)
        if other != role and {other, role} != {"entry_col", "origin_col"}:
            raise DataError(
                f"{other} and {role} both name {show(name)}. Each needs its own column."
            )
    return columns


def _read_covariates(table: Table, roles: Roles, formula: str | None) -> tuple[list[Term], Inputs]:
    taken = {table.require(name, role): role for role, name in roles.columns().items()}
    if formula is None:
        chosen = screening.default_covariates(table, taken)
        return [column_term(n) for n in chosen], {(n, False): v for n, v in chosen.items()}
    terms = parse_formula(formula, table, [name for name in table.names if name not in taken])
    check_design(0, len(terms) + 1)
    inputs = {}
    for name, levelled in dict.fromkeys(c for term in terms for s in term for c in s.columns):
        role = taken.get(table.require(name, "in the formula"))
        if role in ("duration_col", "event_col"):
            raise DataError(
                f"The formula uses {show(name)}, which is the outcome ({role}). Remove it: every "
                "effect can already change over time."
            )
        column = table.column(name)
        inputs[name, levelled] = as_levels(column) if levelled else as_covariate(table, column)
    return terms, inputs


def _subset(values: Values, rows: np.ndarray) -> Values:
    if isinstance(values, pd.Categorical):
        return values[rows].remove_unused_categories()
    return values[rows]


def _check_informative(outcomes: Outcomes, rows: np.ndarray, roles: Roles) -> None:
    if not outcomes.event[rows].any():
        raise DataError(
            f"There are no events: column {show(roles.event_col)} marks every usable row as "
            "censored. Check the column, or name the event's value with event_value "
            "(--event-value)."
        )
    if not outcomes.exit[rows].any():
        raise DataError(
            f"Every time in {show(roles.duration_col)} is 0, so there is no time at risk. Check "
            "the column."
        )
