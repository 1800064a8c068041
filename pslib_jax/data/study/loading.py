"""From a user's table to a study, learning its schema on the way."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, kept
from pslib_jax._options import TableOptions
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import Values, as_covariate, as_levels
from pslib_jax.data.formula.design import Inputs, learn_design
from pslib_jax.data.formula.interactions import with_usual_values
from pslib_jax.data.formula.random import group_columns
from pslib_jax.data.formula.smooths.spellings import with_codes_as_groups
from pslib_jax.data.formula.sources import column_term
from pslib_jax.data.formula.specials import Parsed
from pslib_jax.data.formula.terms import parse_formula
from pslib_jax.data.limits import check_design
from pslib_jax.data.messages import show
from pslib_jax.data.outcomes.clocks.timekeeping import learn_clock
from pslib_jax.data.outcomes.doubts import doubt
from pslib_jax.data.outcomes.events import learn_coding
from pslib_jax.data.outcomes.follow_up import Outcomes, read_outcomes
from pslib_jax.data.outcomes.population_rates import doubt_rates
from pslib_jax.data.outcomes.roles import ROLES, Roles
from pslib_jax.data.outcomes.times import unit_name
from pslib_jax.data.outcomes.weights import settle_weights
from pslib_jax.data.study import screening
from pslib_jax.data.study.groupings import learn_random, read_groups
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.strata import learn_strata, read_strata
from pslib_jax.data.study.study import Covariates, Study, assemble
from pslib_jax.data.study.subjects.endpoints import warn_of_repeats
from pslib_jax.data.study.usable import check_overlap, describe_left_out, usable_rows

_MAY_SHARE = (
    {"entry_col", "origin_col"},
    {"entry_col", "lower_col"},
    {"id_col", "frailty"},
    {"cluster_col", "id_col"},
    {"cluster_col", "frailty"},
    {"cluster_col", "strata"},
)


def load_study(
    data: Any, options: TableOptions, exact: bool = False, has_histories: bool = False
) -> Study:
    """Read, check and encode a table.

    If `exact`, coarse times get a warning and no clock. With `has_histories`, the caller has
    checked how each subject's rows follow one another, repeats are expected, and rows of no
    length stay.
    """
    with kept() as raised:
        study = _load(data, options, exact, has_histories)
    return replace(study, schema=replace(study.schema, warnings=tuple(raised)))


def _load(data: Any, options: TableOptions, exact: bool, has_histories: bool) -> Study:
    formula, missing = options.formula, options.missing
    if not isinstance(missing, str) or missing not in ("error", "drop"):
        raise DataError(f'missing must be "error" or "drop", not {show(missing)}.')
    unit = None if options.time_unit is None else unit_name(options.time_unit)
    table = Table(data, label_columns(options))
    columns = _role_columns(table, options)
    coding = None
    if options.event_value is not None:
        if options.event_col is None:
            raise DataError("event_value needs event_col, the column that holds that value.")
        coding = learn_coding(table.column(columns["event_col"]), options.event_value)
    roles = Roles(**columns, time_unit=unit, coding=coding, missing=missing, robust=False)
    outcomes, roles = read_outcomes(table, roles, fitting=True, whole=True)

    parsed, inputs, of_formula = _read_covariates(table, roles, formula)
    inputs = {**inputs, **read_strata(table, roles.strata_cols)}
    inputs = {**inputs, **_read_groups(table, roles, parsed, inputs)}
    rows = usable_rows(table, outcomes, inputs, roles, fitting=True, keeps_instants=has_histories)
    left_out = describe_left_out(rows, outcomes, inputs)
    every_row, outcomes = outcomes, outcomes.at(rows)
    named = () if formula is None else list(dict.fromkeys(name for name, _ in inputs))
    is_pooled = has_histories or warn_of_repeats(table, rows, outcomes, roles, named)
    if not is_pooled:
        check_overlap(table, every_row, roles, rows)
    del every_row
    _check_informative(outcomes, roles)
    robust, outcomes, of_weights = settle_weights(options.robust, outcomes, roles)
    roles = replace(roles, robust=robust)
    if len(rows) < len(table):
        inputs = {key: _subset(values, rows) for key, values in inputs.items()}
    doubt(table, outcomes, roles, named, is_pooled)
    doubt_rates(table, rows, outcomes, roles)
    if formula is None:
        known = {roles.duration_col: outcomes.exit}
        if roles.event_col is not None:
            known[roles.event_col] = outcomes.event
        parsed = Parsed(screening.prune(parsed.terms, inputs, known))
        formula = " + ".join(term[0].text for term in parsed.terms) or "1"
    recipe, encoded = learn_design(parsed, inputs, table, rows, outcomes.weights)
    recipe = with_usual_values(recipe, inputs, outcomes.weights)
    screening.check_columns(recipe, encoded[0])
    screening.check_offset(recipe, encoded[2])
    strata, stratum = learn_strata(roles.strata_cols, inputs, len(rows))
    random, members = learn_random(parsed.random, inputs, recipe, encoded[0], outcomes)
    clock, notes = learn_clock(options, outcomes, table, rows, roles, exact)
    schema = Schema(
        **vars(roles),
        formula=formula,
        recipe=recipe,
        stratification=strata,
        random=random,
        clock=clock,
        notes=(*table.notes, *left_out, *outcomes.notes, *of_weights, *of_formula, *notes),
    )
    covariates = Covariates(*encoded, stratum, members, random.loadings(encoded[0]))
    return assemble(covariates, outcomes, rows, schema)


def label_columns(options: Any) -> list[str]:
    """The columns of labels that `TableOptions`, or the command's arguments, name."""
    strata = options.strata if isinstance(options.strata, list | tuple) else [options.strata]
    names = (options.id_col, options.frailty, options.cluster_col, *strata)
    names += tuple(group_columns(options.formula))
    return [name for name in names if isinstance(name, str)]


def _role_columns(table: Table, options: TableOptions) -> dict[str, Any]:
    strata = options.strata
    if isinstance(strata, str) or not np.iterable(strata):
        strata = [] if strata is None else [strata]
    elif isinstance(strata, pd.Series):
        strata = [strata]
    named = [(role, getattr(options, role)) for role in ROLES]
    named = [(role, name) for role, name in named if name is not None or role == "duration_col"]
    columns: dict[str, Any] = {**dict.fromkeys(ROLES), "strata_cols": ()}
    columns["group_cols"] = tuple(group_columns(options.formula))
    used: dict[str, set[str]] = {}
    for role, name in (*named, *(("strata", name) for name in strata)):
        if not isinstance(name, str | int | np.integer) or isinstance(name, bool):
            raise DataError(f"{role} must be the name of a column, not {type(name).__name__}.")
        if role != "strata":
            columns[role] = str(name)
        elif str(name) not in columns["strata_cols"]:
            columns["strata_cols"] += (str(name),)
        others = used.setdefault(table.require(str(name), role), set())
        for other in sorted(others - {role}):
            if {other, role} not in _MAY_SHARE:
                raise DataError(
                    f"{other} and {role} both name {show(name)}. Each needs its own column."
                )
        others.add(role)
    return columns


def _read_covariates(
    table: Table, roles: Roles, formula: str | None
) -> tuple[Parsed, Inputs, list[str]]:
    """The formula's parts, the columns that they use, and notes on how it was read."""
    named = (*roles.columns().items(), *(("strata", name) for name in roles.strata_cols))
    taken = {table.require(name, role): role for role, name in named}
    if formula is None:
        chosen = screening.default_covariates(table, taken)
        plain = Parsed([column_term(name) for name in chosen])
        return plain, {(name, False): values for name, values in chosen.items()}, []
    parsed = parse_formula(formula, table, [name for name in table.names if name not in taken])
    check_design(0, len(parsed.terms) + 1)
    inputs = {}
    for name, levelled in dict.fromkeys(c for s in parsed.sources() for c in s.columns):
        role = taken.get(table.require(name, "in the formula"))
        if role in ("duration_col", "event_col", "lower_col") and name != roles.entry_col:
            raise DataError(
                f"The formula uses {show(name)}, which is the outcome ({role}). Remove it: every "
                "effect can already change over time."
            )
        if role == "expected_col":
            raise DataError(
                f"The formula uses {show(name)} (expected_col), which is taken at the exit and so "
                "gives the outcome away. Remove it, and use the age on entry and the sex instead."
            )
        column = table.column(name)
        inputs[name, levelled] = as_levels(column) if levelled else as_covariate(table, column)
    parsed, notes = with_codes_as_groups(parsed, inputs)
    inputs = {
        key: inputs[key] if key in inputs else as_levels(table.column(key[0]))
        for source in parsed.sources()
        for key in source.columns
    }
    for term in parsed.terms:
        used = [column for source in term for column in source.columns]
        given = {taken.get(table.require(name, "in the formula")) for name, _ in used}
        levelled = all(isinstance(inputs[column], pd.Categorical) for column in used)
        if given == {"strata"} or (given == {"frailty"} and levelled):
            role = given.pop()
            if curve := next((it for it in parsed.curves if (it.by,) == term), None):
                raise DataError(
                    f"{curve.name} gives each group an effect of its own, which {role}= "
                    f"already accounts for. Leave {show(used[0][0])} out of {role}=: its "
                    "effect can change over time, so each group still has its own baseline."
                )
            raise DataError(
                f"The term {show(':'.join(source.name for source in term))} is already accounted "
                f"for by {role}=, so its effect cannot be estimated. Remove it from the "
                "formula; its interactions with other covariates can stay."
            )
    return parsed, inputs, notes


def _read_groups(table: Table, roles: Roles, parsed: Parsed, inputs: Inputs) -> Inputs:
    """The labels of the random effects' groups. `inputs` are the covariates."""
    groups = read_groups(table, parsed.random)
    for name in {roles.duration_col, roles.event_col} & set(roles.group_cols):
        raise DataError(f"The formula has random({name}), but {show(name)} is the outcome.")
    factors = [term[0] for term in parsed.terms if len(term) == 1 and len(term[0].columns) == 1]
    for call in (term.call for term in parsed.random if term.slope is None):
        for factor in factors:
            (column,) = factor.columns
            is_whole = factor.code == "x0" or factor.code.startswith("C(x0")
            if (
                is_whole
                and call.columns == column[:1]
                and isinstance(inputs[column], pd.Categorical)
            ):
                raise DataError(
                    f"The term {show(factor.name)} and {call.text} both give each group an effect. "
                    "Keep one. In random(g, x) the groups come first."
                )
    return groups


def _subset(values: Values, rows: np.ndarray) -> Values:
    if isinstance(values, pd.Categorical):
        return values[rows].remove_unused_categories()
    return values[rows]


def _check_informative(outcomes: Outcomes, roles: Roles) -> None:
    if not outcomes.event.any():
        raise DataError(
            f"There are no events: column {show(roles.event_col)} marks every usable row as "
            "censored. Check the column, or name the event's value with event_value "
            "(--event-value)."
        )
    if not outcomes.exit.any():
        raise DataError(
            f"Every time in {show(roles.duration_col)} is 0, so there is no time at risk. Check "
            "the column."
        )
