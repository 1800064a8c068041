"""`fit_multistate`: one table of (start, stop] rows, and a fit for each transition.

The likelihood is a product over the transitions. That of one has the rows of its origin, and the
other ways out of that state compete with it. All are read on the clocks that the whole table shows,
and those with one formula share one coding, so a level that a state lacks can still be predicted.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, kept, warn
from pslib_jax._options import ModelOptions, TableOptions
from pslib_jax.analysis.multistate import MultiState
from pslib_jax.analysis.prediction.joint.routes import Transition
from pslib_jax.analysis.reporting.printing import event_name
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.robust.scores import among_clusters
from pslib_jax.analysis.selection import causes
from pslib_jax.analysis.selection.stays import Stays
from pslib_jax.analysis.terms.effects import varying_columns
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import listing, show
from pslib_jax.data.study.loading import label_columns
from pslib_jax.data.study.study import AS_RECORDED, Study
from pslib_jax.data.study.subjects.histories import StateColumns, read_histories
from pslib_jax.data.tokens import meaning


def fit_multistate(
    data: Any,
    duration_col: str,
    event_col: str,
    censored: Any = 0,
    *,
    state_col: str | None = None,
    formula: str | Mapping[Transition | None, str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> MultiState:
    """Fit a hazard for each transition between states, all on one clock.

    A row is a stretch of time that one subject spent in one state. The transitions are those that
    the table shows, in any graph: states may be entered late, and more than once. Each transition
    has its own baseline, effects and default cut points.

    Args:
        data: a data frame, or the path of a table. Name the rows' starts with `entry_col`, and
            their subjects with `id_col`.
        duration_col: the column of the times at which the rows end.
        event_col: the column of the state that is entered as each row ends.
        censored: the value, or list of values, of `event_col` that means no transition.
        state_col: the column of the state during each row. Without it, every subject starts in a
            state called "(s0)", and its later states follow from `event_col`.
        formula: the covariates of every transition. Or a dict with a formula for each
            (origin, destination), in which the key None stands for those that it does not name.
        progress: whether to show a progress bar. Default: on a terminal.
        **options: any other arguments of `fit`, the same for all transitions.

    Returns:
        A `MultiState`, whose `fits[origin, destination]` is an ordinary `Fit`.

    Raises:
        DataError: for a mistake in the table or in an argument, and for a history that contradicts
            itself, in which case it names the subject.

    Examples:
        >>> states = ps.fit_multistate(
        ...     stays, "time", "to", censored="none", state_col="was", entry_col="start",
        ...     id_col="id", formula="arm + age",
        ... )
        >>> list(states.fits)
        [('well', 'ill'), ('well', 'dead'), ('ill', 'dead')]
    """
    reading, model = causes.read_options("fit_multistate", duration_col, event_col, options)
    given = tuple(censored) if pd.api.types.is_list_like(censored) else (censored,)
    columns = StateColumns(state_col, given)
    _check_columns(reading, columns, formula)
    with kept():
        of_states = [str(name) for name in (event_col, state_col) if name is not None]
        table = Table(data, [*of_states, *label_columns(reading)])
        causes.read_endings(table.column(str(event_col), "event_col"), censored, "state")
        stays = Stays(table, reading, model, columns, read_histories(table, reading, columns))
        formulas = _formulas(formula, stays.transitions)
        recorded, studies = stays.studies(formulas)
        clocked = stays.on_clocks(recorded)
        notes, doubts = stays.findings()

    fits: dict[Transition, Fit] = {}
    used = []
    models = dict(zip(formulas, _models(model, studies), strict=True))
    for origin in dict.fromkeys(was for was, _ in formulas):
        own = {pair: study for pair, study in studies.items() if pair[0] == origin}
        rows = stays.rows_in(origin, list(own.values()))
        among = np.searchsorted(recorded.rows, rows)
        ways = []
        for pair, study in own.items():
            times, shared = clocked[pair[1]]
            study = study.take(np.searchsorted(study.rows, rows))
            study = _on_clock(study, times.take(among), causes.coding_of(pair[1], recorded), notes)
            title = event_name(pair)
            study = _with_warnings(study, doubts, title)
            ways.append(causes.Cause(title, study, shared[among], models[pair]))
        with among_clusters(recorded.clusters):
            fitted = causes.fit_causes(recorded.take(among), ways, progress)
        fits |= dict(zip(own, fitted, strict=True))
        used.append(rows)
    cohort = stays.cohort(np.sort(np.concatenate(used)), list(studies.values()))
    return MultiState(fits, tuple(stays.states), stays.start, cohort, columns)


def _check_columns(reading: TableOptions, columns: StateColumns, formula: Any) -> None:
    name = columns.state_col
    if name is None and reading.id_col is None:
        raise DataError(
            "Name the column of the subjects with id_col (--id), and that of the state during each "
            "row with state_col (--state). One of the two is needed. If each subject has one row, "
            "use fit_competing."
        )
    if name is None:
        return
    if not isinstance(name, str):
        raise DataError(f"state_col must be the name of a column, not {type(name).__name__}.")
    texts = formula.values() if isinstance(formula, Mapping) else [formula]
    word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.(])")
    roles = [value for role, value in vars(reading).items() if role.endswith("_col")]
    if name in (*roles, *label_columns(reading)) or any(
        word.search(it) for it in texts if isinstance(it, str)
    ):
        raise DataError(
            f"{show(name)} is state_col, so it cannot be in the formula or have another role. Each "
            "transition has its own baseline and effects already."
        )


def _formulas(formula: Any, transitions: list[Transition]) -> dict[Transition, str | None]:
    if not isinstance(formula, Mapping):
        return dict.fromkeys(transitions, formula)
    known = {tuple(map(meaning, pair)): pair for pair in transitions}
    found = {}
    for key, text in formula.items():
        pair = known.get(tuple(map(meaning, key))) if isinstance(key, tuple) else None
        if not isinstance(text, str) or (key is not None and pair is None):
            raise DataError(
                f"formula has the entry {show(key)}: {show(text)}. Each must be a formula under "
                f"None, or under one of the table's transitions: {listing(transitions, 20)}."
            )
        found[pair] = text
    if None not in found and (lacking := [it for it in transitions if it not in found]):
        raise DataError(
            f"formula has no entry for {listing(lacking, 20)}. Add each, or a formula for all the "
            'rest under the key None. "1" has no covariate.'
        )
    return {pair: found.get(pair, found.get(None)) for pair in transitions}


def _models(model: ModelOptions, studies: Mapping[Transition, Study]) -> Iterator[ModelOptions]:
    """A name in `static` applies to the transitions that have it. If none has, the fit refuses."""

    def has(study: Study, name: str) -> bool:
        try:
            varying_columns(study, [name])
        except DataError:
            return False
        return True

    for study, own in zip(studies.values(), causes.seeded(model, len(studies)), strict=True):
        if not isinstance(own.static, bool):
            elsewhere = [it for it in own.static if any(has(at, it) for at in studies.values())]
            static = tuple(it for it in own.static if has(study, it) or it not in elsewhere)
            own = replace(own, static=static)
        yield own


def _on_clock(study: Study, times: Study, coding: Any, notes: list[str]) -> Study:
    """The covariates of `study`, with the outcomes that `times` has for the same rows."""
    names = "entry", "lower", "exit", "event", "weights", *AS_RECORDED
    arrays = {name: getattr(times, name) for name in names}
    own, clocked = study.schema, times.schema
    schema = replace(
        own,
        coding=coding,
        clock=clocked.clock,
        notes=tuple(dict.fromkeys((*own.notes, *clocked.notes, *notes))),
        warnings=tuple(dict.fromkeys((*own.warnings, *clocked.warnings))),
    )
    return replace(study, **arrays, schema=schema)


def _with_warnings(study: Study, doubts: list[str], title: str) -> Study:
    """Warn of the columns that vary in the table, but not among this transition's rows."""
    schema, own = study.schema, []
    if not study.weights[study.event].any():
        raise DataError(f"No usable row ends in {title}. Leave out its subjects, or complete them.")
    is_constant = np.ptp(study.design, axis=0) == 0
    is_constant[0] = False  # the intercept
    if names := [name for name, it in zip(schema.names, is_constant, strict=True) if it]:
        own.append(
            f"Among those at risk, {listing(names)} {'is' if len(names) == 1 else 'are'} constant, "
            "so only the prior speaks of the effect. Merge rare levels, or give the transition a "
            "formula of its own, as in formula={(origin, destination): ..., None: ...}."
        )
        warn(f"For {title}: {own[0]}")
    return replace(study, schema=replace(schema, warnings=(*schema.warnings, *doubts, *own)))
