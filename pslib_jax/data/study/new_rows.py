"""New rows, read as a fit's own were."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.design import Inputs
from pslib_jax.data.messages import show
from pslib_jax.data.outcomes.follow_up import read_outcomes
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.strata import read_strata
from pslib_jax.data.study.study import Covariates, Study, assemble
from pslib_jax.data.study.usable import check_overlap, describe_gaps, find_gaps, usable_rows


def read_covariates(schema: Schema, X: Any) -> tuple[Covariates, pd.Index]:
    """The covariates of new rows, and the rows' labels.

    `X` is a table, or one row as a Series or a dict of scalars.
    """
    if isinstance(X, pd.Series):
        X = _one_column_or_row(schema, X)
    elif isinstance(X, Mapping) and all(map(pd.api.types.is_scalar, X.values())):
        X = pd.DataFrame(dict(X), index=pd.RangeIndex(1))
    table = Table(X, schema.label_columns())
    inputs = _read(schema, table)
    if report := describe_gaps(table, find_gaps(inputs)):
        raise DataError(f"{report} Fill them in, or leave those rows out.")
    return _encode(schema, inputs, table, np.arange(len(table))), table.frame.index


def read_study(schema: Schema, data: Any, keeps_instants: bool = False) -> Study:
    """New rows with their outcomes, such as a test set, read as the fit's were."""
    table, roles = Table(data, schema.label_columns()), schema
    if schema.weights_col is not None and table.find(schema.weights_col) is None:
        warn(f"There is no column {show(schema.weights_col)}, so every row has weight 1.")
        roles = replace(schema, weights_col=None)
    if schema.lower_col is not None and table.find(schema.lower_col) is None:
        warn(f"There is no column {show(schema.lower_col)}, so every event is taken at its time.")
        roles = replace(roles, lower_col=None)
    if schema.cluster_col is not None and table.find(schema.cluster_col) is None:
        roles = replace(roles, cluster_col=None)  # no prediction or score depends on it
    outcomes, _ = read_outcomes(table, roles, fitting=False, whole=True)
    inputs = _read(schema, table)
    rows = usable_rows(table, outcomes, inputs, roles, fitting=False, keeps_instants=keeps_instants)
    check_overlap(table, outcomes, roles, rows)
    covariates = _encode(schema, {key: v[rows] for key, v in inputs.items()}, table, rows)
    outcomes = outcomes.at(rows)
    if schema.resolution and (strays := schema.clock.strays(outcomes)).any():
        warn(
            f"The fit's times are in steps of {schema.resolution:.6g}, but "
            f"{show(schema.duration_col)} lies between steps in {table.where(rows[strays])}. Each "
            "of those events was taken to lie within one step before its time."
        )
    return assemble(covariates, outcomes, rows, schema)


def _read(schema: Schema, table: Table) -> Inputs:
    return {**read_strata(table, schema.strata_cols), **schema.recipe.read(table)}


def _encode(schema: Schema, inputs: Inputs, table: Table, rows: np.ndarray) -> Covariates:
    stratum = schema.stratification.locate(schema.strata_cols, inputs, len(rows))
    design, basis, offset = schema.recipe.build(inputs, table, rows)
    members, loadings = schema.random.members(table, rows), schema.random.loadings(design)
    return Covariates(design, basis, offset, stratum, members, loadings)


def _one_column_or_row(schema: Schema, series: pd.Series) -> pd.DataFrame:
    needed = {*schema.variables, *schema.strata_cols}
    is_the_column = needed == {series.name} or (not needed and series.name in schema.group_cols)
    if is_the_column and series.name not in series.index:
        return series.to_frame()
    label = 0 if series.name is None else series.name
    return pd.DataFrame([series.tolist()], index=pd.Index([label]), columns=series.index)
