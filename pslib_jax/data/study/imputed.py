"""Several completed tables of one study, read with one coding.

Each table is first read by itself, so that it passes every check of a plain fit. The covariates of
all are then encoded together, as one long table. Levels, centres, knots and bases are therefore
those of all the tables, and a coefficient means the same in each.
"""

import copy
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from pslib_jax._errors import DataError, Warnings, collected
from pslib_jax._options import TableOptions
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.factors import Factor
from pslib_jax.data.messages import counted, listing, show
from pslib_jax.data.outcomes.roles import Roles
from pslib_jax.data.study.loading import label_columns, load_study
from pslib_jax.data.study.new_rows import read_covariates
from pslib_jax.data.study.study import Covariates, Study

# The arrays of a study that may differ between its tables. Weights are often estimated in each
# table, and a population's rate follows an imputed age.
COVARIATES = tuple(field.name for field in fields(Covariates))
IMPUTABLE = (*COVARIATES, "weights", "expected")
_SAME_ROWS = "Each table must hold the same rows in the same order. Sort them alike."
_ORIGINAL = (0, "0")  # the number that mice and Stata give the incomplete table
_SAME_VALUE = 1e-12  # as a share of a column's largest value
_POLY_NORMS = "norms2"  # where formulaic's poly() keeps its sums of squares, by degree


class Imputations(NamedTuple):
    """The tables behind a pooled fit. They share one schema, and the first is the fit's `_study`.

    Of tables that are all alike, only one is kept.
    """

    studies: tuple[Study, ...]
    of_draw: np.ndarray  # (draws,) the table that each draw was fitted to, counted from 0


class Completed(NamedTuple):
    """What `load_tables` read."""

    studies: list[Study]
    warnings: list[Warnings]  # of reading each table, which have not been raised


def load_tables(tables: Any, options: TableOptions, exact: bool = False) -> Completed:
    """Read, check and encode completed tables. The arguments are those of `load_study`."""
    read, alone, raised = [], [], []
    for number, source in enumerate(_listed(tables), 1):
        with collected() as found, naming_table(number):
            read.append(Table(source, label_columns(options)))
            _check_same_shape(read[0], read[-1])
            alone.append(load_study(read[-1].frame, options, exact))
            _check_same_outcomes(read[0], alone[0], read[-1], alone[-1])
        raised.append(found)

    first = alone[0]
    together = replace(options, formula=first.schema.formula, resolution=0, rounding="auto")
    with collected():  # the long table repeats every subject, and the rest has been said
        long = _load_long(_end_to_end(read, first.rows), together, len(read))
    of_outcomes = [field.name for field in fields(Roles)] + ["clock", "notes"]
    schema = replace(long.schema, **{name: getattr(first.schema, name) for name in of_outcomes})
    schema = replace(schema, robust=any(study.schema.robust for study in alone))
    studies: list[Study] = []
    for place, own in enumerate(alone):
        covariates = long.at(np.arange(len(first)) + place * len(first))
        arrays: dict[str, Any] = vars(covariates) | {
            "weights": own.weights,
            "expected": own.expected,
        }
        study = replace(first, schema=schema, **arrays)
        studies.append(_without_rounding(study, studies[0]) if studies else study)
    if not imputed_rows(studies).any():
        studies = [first] * len(studies)  # repeating a table can move the knots of a spline
    return Completed(studies, raised)


def completed_only(numbered: Iterable[tuple[Any, Any]]) -> list[Any]:
    """The tables of (number, table) pairs, less a table 0 that is the incomplete original."""
    numbered = list(numbered)
    gaps = [
        int(table.isna().to_numpy().sum()) if isinstance(table, pd.DataFrame) else 0
        for _, table in numbered
    ]
    return [
        table
        for (number, table), own in zip(numbered, gaps, strict=True)
        if number not in _ORIGINAL or own == min(gaps)
    ]


def differing_rows(values: list[np.ndarray]) -> np.ndarray:
    """(rows,) whether an array (rows, ...) of the first table differs in any of the others."""
    differs = np.zeros(len(values[0]), bool)
    for other in values[1:]:
        differs |= (other != values[0]).any(axis=tuple(range(1, other.ndim)))
    return differs


def imputed_rows(studies: Iterable[Study], names: Sequence[str] = IMPUTABLE) -> np.ndarray:
    """(rows,) whether the tables differ in any of these arrays."""
    each = [[getattr(study, name) for name in names] for study in studies]
    present = (list(values) for values in zip(*each, strict=True) if values[0] is not None)
    return np.asarray(np.any([differing_rows(values) for values in present], axis=0))


def all_versions(studies: Sequence[Study]) -> Study:
    """The first table's rows, and after them each row of a later table that differs from its own.

    This shows which values the tables hold. It repeats subjects, so nothing can be counted in it.
    """
    first = studies[0]
    rows = [np.arange(len(first))]
    rows += [np.flatnonzero(imputed_rows([first, it], COVARIATES)) for it in studies[1:]]
    covariates: dict[str, Any] = {
        name: np.concatenate(
            [getattr(it, name)[own] for it, own in zip(studies, rows, strict=True)]
        )
        for name in COVARIATES
    }
    return replace(first.take(np.concatenate(rows)), **covariates)


@contextmanager
def naming_table(number: int) -> Iterator[None]:
    """Say which table an error is about."""
    try:
        yield
    except DataError as error:
        raise DataError(f"In table {number}: {error}") from None


def _listed(tables: Any) -> list[Any]:
    """The tables of a list, of any other iterable, or of a dict of frames or paths."""
    is_one = isinstance(tables, str | bytes | os.PathLike | np.ndarray | pd.Series)
    if isinstance(tables, Mapping):
        is_one = not all(map(_is_table, tables.values()))
        tables = tables.values()
    if is_one or _is_table(tables) or not np.iterable(tables):
        raise DataError(
            f"fit_imputed takes a list of completed tables, not one {type(tables).__name__}. If "
            "they are stacked in one frame, as mice and SAS write them, give "
            'stacked.groupby(".imp"). For one table, use fit.'
        )
    if isinstance(tables, DataFrameGroupBy) and isinstance(name := tables.keys, str):
        tables = [(number, rows.drop(columns=name, errors="ignore")) for number, rows in tables]
    listed = list(tables)
    if all(isinstance(it, tuple) and len(it) == 2 and _is_table(it[1]) for it in listed):
        listed = completed_only(listed)  # the groups of a frame, each after its key
    if len(listed) < 2:
        raise DataError(
            f"fit_imputed needs at least 2 completed tables, and got {len(listed)}. One table "
            "cannot show how uncertain the imputed values are. Impute about 20, or use fit."
        )
    return listed


def _is_table(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) or hasattr(value, "columns")


def _check_same_shape(first: Table, other: Table) -> None:
    if len(other) != len(first):
        raise DataError(
            f"There are {counted(len(other), 'row')}, but table 1 has {len(first):,}. {_SAME_ROWS}"
        )


def _check_same_outcomes(first_table: Table, first: Study, table: Table, study: Study) -> None:
    """Only the covariates, the strata, the weights and the population's rates may differ."""
    schema = first.schema
    if len(unshared := np.setxor1d(first.rows, study.rows)):
        raise DataError(
            f"The fit can use {table.where(unshared)} in only one of this table and table 1. Fill "
            "in every missing value, and give no row a weight of 0 in only some of the tables."
        )
    if unshared_columns := sorted({*schema.variables} ^ {*study.schema.variables}):
        raise DataError(
            f"Only one of this table and table 1 has the covariate {listing(unshared_columns)}. "
            "Give the tables the same columns, or give a formula."
        )
    if len(retyped := sorted(_numeric_columns(first) ^ _numeric_columns(study))):
        raise DataError(
            f"{listing(retyped)} holds numbers in one of this table and table 1, and levels in the "
            "other. Give a column the same type in every table."
        )
    for (column, own), (_, reference) in zip(_fixed(study), _fixed(first), strict=True):
        if column is not None and (differs := _unequal(own, reference)).any():
            raise DataError(
                f"Column {show(column)} differs from that of table 1, in "
                f"{table.where(study.rows[differs])}. {_SAME_ROWS} Times, events, subjects and "
                "clusters cannot be imputed: leave out the rows that lack them."
            )
    index, reference = table.frame.index, first_table.frame.index
    if index.is_unique and not index.equals(reference) and set(index) == set(reference):
        raise DataError(f"The index is that of table 1 in another order. {_SAME_ROWS}")


def _fixed(study: Study) -> list[tuple[str | None, np.ndarray]]:
    """What the tables must agree on, each with the name of its column, if it has one."""
    schema, (entry, exit) = study.schema, study.recorded
    return [
        (schema.id_col, _labels(study.subjects, study.subject)),
        (schema.duration_col, exit),
        (schema.event_col, study.event),
        (schema.entry_col, entry),
        (schema.lower_col, study.lower),
        (schema.frailty, _labels(study.groups, study.group)),
        (schema.cluster_col, _labels(study.clusters, study.cluster)),
    ]


def _numeric_columns(study: Study) -> set[str]:
    inputs = (pair for factor in study.schema.recipe.factors for pair in factor.inputs)
    return {name for name, levels in inputs if levels is None}


def _labels(labels: pd.Index, codes: np.ndarray) -> np.ndarray:
    return np.asarray(labels, object)[codes] if len(labels) else codes


def _unequal(own: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Times may differ by rounding, as after a trip through a text file."""
    if own.dtype.kind == "f":
        return ~np.isclose(own, reference, rtol=1e-9, atol=0)
    return np.asarray(own != reference)


def _end_to_end(tables: list[Table], rows: np.ndarray) -> pd.DataFrame:
    """The same rows of each table, one table after another, under the first one's column names."""
    first = tables[0]
    names = [*first.names, *(name for name in first.frame.index.names if isinstance(name, str))]
    shared = [name for name in dict.fromkeys(names) if all(it.find(name) for it in tables)]
    columns = {}
    for name in shared:
        try:
            columns[name] = _joined([table.column(name).iloc[rows] for table in tables])
        except DataError:  # different columns of one name, which the fit has not used
            continue
    return pd.DataFrame(columns)


def _load_long(frame: pd.DataFrame, options: TableOptions, num_tables: int) -> Study:
    """The study of the tables end to end, with columns on the scale that one table gives them."""
    long = load_study(frame, options, has_histories=True)
    recipe = long.schema.recipe
    if not any(_POLY_NORMS in state for it in recipe.factors for state in it.state.values()):
        return long
    factors = tuple(_normed_by_table(factor, num_tables) for factor in recipe.factors)
    schema = replace(long.schema, recipe=replace(recipe, factors=factors))
    covariates, _ = read_covariates(schema, frame)
    return replace(long, schema=schema, **vars(covariates))


def _normed_by_table(factor: Factor, num_tables: int) -> Factor:
    """A column of poly() has a sum of squares of 1. Make that so of a table, not of them all."""
    states = copy.deepcopy(factor.state)
    for state in states.values():
        for degree in state.get(_POLY_NORMS, ()):
            state[_POLY_NORMS][degree] /= num_tables
    return replace(factor, state=states)


def _without_rounding(study: Study, first: Study) -> Study:
    """The study, with the first table's numbers where its own differ from them only by rounding.

    A matrix product can round two equal rows differently, which would make them look imputed.
    """
    arrays: dict[str, Any] = {}
    for name in IMPUTABLE:
        own, reference = getattr(study, name), getattr(first, name)
        if own is not None and own.dtype.kind == "f":
            is_same = np.abs(own - reference) <= _SAME_VALUE * np.abs(reference).max(axis=0)
            arrays[name] = np.where(is_same, reference, own)
    return replace(study, **arrays)


def _joined(parts: list[pd.Series]) -> pd.Series:
    """A categorical keeps its order, and so its reference, even if some tables lack a level."""
    kinds = [part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if not kinds:
        return pd.concat(parts, ignore_index=True)
    fullest = max(kinds, key=lambda kind: len(kind.categories))
    values = pd.concat([part.astype(object) for part in parts], ignore_index=True)
    levels = list(dict.fromkeys([*fullest.categories, *values.dropna().unique()]))
    return values.astype(pd.CategoricalDtype(levels, fullest.ordered))
