"""Survival along a path of covariates that change over time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction.bands import summarise
from pslib_jax.analysis.prediction.blocks import map_with_progress, split
from pslib_jax.analysis.prediction.caveats import check_survival
from pslib_jax.analysis.prediction.evaluation import curve_frame, refuse_nan
from pslib_jax.analysis.prediction.predictor import log_hazard
from pslib_jax.analysis.prediction.queries import Query, read_query
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.columns.table import Table
from pslib_jax.data.messages import show
from pslib_jax.data.outcomes.follow_up import Outcomes, read_outcomes
from pslib_jax.data.outcomes.times import read_times
from pslib_jax.data.study.partition import snap
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.usable import describe_gaps
from pslib_jax.model.curves.hazards import Hazards
from pslib_jax.model.curves.intervals import to_rates


def predict_survival_along(
    fit: FitRecord,
    history: Any,
    times: Any = None,
    *,
    start_col: str | None = None,
    id_col: str | None = None,
    level: float | None = None,
    num_draws: int | None = None,
    frailty: Any = None,
) -> pd.DataFrame:
    """Predict survival for subjects whose covariates change at known times.

    A row's covariates hold from its start until the subject's next row starts, and the last row's
    hold from then on; no stop column is read. Each subject is taken to be alive at its first start.

    Args:
        history: a table of covariates, with a row for each change.
        times: a time or a list of times, counted from time 0. Default: the interval ends.
        start_col: the column of the times at which the rows start. Default: the fit's `entry_col`.
        id_col: the column that names the subjects. Default: the fit's `id_col`. If the fit has none
            either, the rows are all one subject's, labelled 0.
        level: the probability inside a pointwise credible band. Default: no band.
        num_draws: use only this many of the posterior draws, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            uses what the data say of each row's group, and a number, such as 1, fixes the frailty.
            `Fit.predict_survival_function` says how this treats random effects.

    Returns:
        A data frame with a row for each time and a column for each subject. With a `level` it holds
        three such frames, `result["estimate"]`, `result["lower"]` and `result["upper"]`.

    Examples:
        >>> switch = pd.DataFrame({"start": [0, 2], "arm": [0, 1], "age": 60})  # treated from 2 on
        >>> fit.predict_survival_along(switch, times=[1, 5], start_col="start").round(2)
                 0
        time
        1.0   0.80
        5.0   0.41
    """
    schema = fit._study.schema
    table = Table(history, [*schema.label_columns(), *([str(id_col)] if id_col else [])])
    outcomes = _read_starts(schema, table, start_col, id_col or schema.id_col)
    query, _ = read_query(fit, table.frame, None, frailty, num_draws)
    grid, num_draws = query.times(times), query.num_draws
    starts, subject = snap(outcomes.entry, fit.edges), outcomes.subject
    query = replace(query, alive=starts)
    order = np.lexsort((starts, subject))
    same_subject = np.diff(subject[order]) == 0
    if (clashes := order[1:][same_subject & (np.diff(starts[order]) == 0)]).size:
        raise DataError(
            f"Subject {show(outcomes.subjects[subject[clashes[0]]])} has two rows that start at "
            f"time {starts[clashes[0]]:.6g}. Keep one, or name the subjects with id_col."
        )
    if query.has_new_groups and np.diff(query.group[order])[same_subject].any():
        raise DataError(
            "A subject in a new group of a random effect must stay in it, and keep its value of "
            "any covariate with a random slope. Name fitted groups, or give frailty=1 for new "
            "groups whose effects are 0."
        )
    owned = np.split(order, np.flatnonzero(~same_subject) + 1)
    values = np.empty((len(grid), len(owned), 1 if level is None else 3))

    def fill(block: slice) -> None:
        for place in range(block.start, block.stop):
            hazards = _along(query, owned[place])
            for span in split(len(grid), num_draws):
                survival = np.asarray(hazards.survival(grid[span]))
                values[span, place] = summarise(survival[:, 0], level)

    map_with_progress(fill, split(len(owned), len(fit.mean) * num_draws))
    refuse_nan(values)
    query.warn_beyond(grid)
    until = np.full(len(starts), np.inf)
    until[order[:-1][same_subject]] = starts[order[1:][same_subject]]
    query.warn_unfollowed(grid, until=until)
    check_survival(fit)
    return curve_frame(values, grid, outcomes.subjects)


def _along(query: Query, rows: np.ndarray) -> Hazards:
    """One subject's hazard, on the pieces of time in which neither row nor interval changes."""
    fit, edges, starts = query.fit, query.fit.edges, query.alive[rows]
    pieces = np.union1d(edges[:-1], starts)
    row = np.maximum(np.searchsorted(starts, pieces, side="right") - 1, 0)
    interval = np.searchsorted(edges[1:-1], pieces, side="right")
    cells = zip(row, interval, strict=True)
    log_rates = np.concatenate(
        [log_hazard(fit, query.rows.at(rows[[r]]), slice(j, j + 1), query.draws) for r, j in cells]
    )
    end = pieces[-1] + edges[-1]  # any later time will do, since the last hazard continues
    return query.hazards_from(to_rates(log_rates), np.append(pieces, end), rows[:1])


def _read_starts(
    schema: Schema, table: Table, start_col: str | None, id_col: str | None
) -> Outcomes:
    """Each row's start (as `entry`) and subject, read as the fit read its own times."""
    start_col = start_col or schema.entry_col
    if start_col is None:
        raise DataError("Name the column of the times at which the rows start, with start_col.")
    (starts,) = read_times(table, [table.column(start_col, "start_col")])
    needs_origin = starts.dtype.kind == "M" or table.find(schema.origin_col or "") is not None
    roles = replace(
        schema,
        duration_col=start_col,
        entry_col=start_col,
        origin_col=schema.origin_col if needs_origin else None,
        id_col=id_col,
        event_col=None,
        weights_col=None,
    )
    outcomes, _ = read_outcomes(table, roles, fitting=False)
    if report := describe_gaps(table, outcomes.missing):
        raise DataError(f"{report} Fill them in, or leave those rows out.")
    if id_col is None:
        return outcomes._replace(subject=np.zeros(len(table), int), subjects=pd.RangeIndex(1))
    return outcomes
