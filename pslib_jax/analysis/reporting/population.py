"""A population to average over, with some of its variables set to chosen values.

A fit keeps encoded columns and not its table. So only the columns that depend on those variables
are computed anew, from what the other columns reveal of their partners in each term.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.analysis.prediction import caveats
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import Values, as_levels, as_numbers, match_levels
from pslib_jax.data.formula.factors import Levels, apply_factor
from pslib_jax.data.messages import counted, show
from pslib_jax.data.outcomes.times import read_times
from pslib_jax.data.study.new_rows import read_covariates
from pslib_jax.data.study.schema import Schema
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.data.study.subjects.chains import are_periods, carried_on
from pslib_jax.data.study.subjects.counts import count
from pslib_jax.data.study.subjects.shape import shape_of


class Population(NamedTuple):
    under: Callable[[Mapping[str, Any]], Covariates]  # from the variables' values
    weights: np.ndarray
    over: str  # who they are, to follow "averaged over"


def fitted_population(study: Study) -> Population:
    """The fitted subjects, with their covariates and their weights as they were on entry.

    A subject's spells that lie side by side share its weight.
    """
    shape = shape_of(study)
    rows, owners = shape.starts, shape.subject[shape.starts]
    weights = study.weights[rows] / np.bincount(owners)[owners]
    if (subjects := count(study).subjects) is None:
        weights = weights * (1 - carried_on(*study.recorded, study.weights))
        rows, weights = rows[weights > 0], weights[weights > 0]
        over = "the fitted rows that do not start where another ends"
    else:
        over = f"the {counted(subjects, 'fitted subject')}"
        over += ", weighted" * bool(study.schema.robust and np.ptp(study.weights))
        over += ", as they were on entry" * (shape.has_periods or shape.are_successive)
        over += ", all followed from the first entry" * bool(np.ptp(study.entry[rows]))
    covariates = study.at(rows)
    return Population(
        lambda values: _Setter(study.schema, covariates, values).result(), weights, over
    )


def rows_with(study: Study, values: Mapping[str, Any]) -> np.ndarray:
    """Which rows have these values already, so that setting them changes nothing."""
    try:
        changed = _Setter(study.schema, study, values).result()
    except DataError:  # the fit does not keep enough to tell
        return np.zeros(len(study), bool)
    same = np.isclose(changed.design, study.design, rtol=1e-9, atol=0).all(axis=1)
    same &= (changed.members == study.members).all(axis=1)
    return same & np.isclose(changed.offset, study.offset) & (changed.stratum == study.stratum)


def given_population(study: Study, data: Any, given: Collection[str] = ()) -> Population:
    """The rows of a table, under the fit's weights and one for each subject, if it shows those.

    `given` are the columns that will be set.
    """
    table, schema = Table(data, study.schema.label_columns()), study.schema
    weights = np.ones(len(table))
    has = {role: name for role, name in schema.columns().items() if table.find(name) is not None}
    if "weights_col" in has:
        weights = as_numbers(table, table.column(has["weights_col"]))
        if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
            raise DataError(
                f"Column {show(has['weights_col'])} must hold weights that are present, not "
                "negative and not all 0. Correct it, or leave it out for equal weights."
            )
    rows, shares = _entering(study, table, has)
    if len(rows) < len(table):
        caveats.raise_all(caveats.of_held_columns(study, given))
    frame = table.frame.iloc[rows]

    def under(values: Mapping[str, Any]) -> Covariates:
        columns = {table.find(name) or name: value for name, value in values.items()}
        return read_covariates(schema, frame.assign(**columns))[0]

    over = f"the {counted(len(table), 'row')} of data"
    if (subjects := round(shares.sum())) < len(table):
        over = f"the {counted(subjects, 'subject')} of data, as they were on entry"
    return Population(under, weights[rows] * shares, over + ", weighted" * bool(np.ptp(weights)))


def _entering(study: Study, table: Table, has: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows with which a table's subjects enter, and each one's share of its subject.

    The table is taken to be laid out as the study is. `has` are its columns, by role.
    """
    shape, rows = shape_of(study), np.arange(len(table))
    names = has.get("id_col")
    if shape.lacks_id and not shape.is_unlinked:
        names = has.get("cluster_col" if study.schema.cluster_col else "frailty")
    if names is None:
        if shape.has_periods and {"entry_col", "duration_col"} <= has.keys():
            entry, exit = _ranks(table, has["entry_col"], has["duration_col"])
            if are_periods(entry, exit, np.ones(len(table))):
                _warn_of_periods("an id_col, in the fit and in data")
        return rows, np.ones(len(rows))
    subject = pd.factorize(table.column(names), use_na_sentinel=False)[0]
    if "entry_col" in has:
        (entry,) = _ranks(table, has["entry_col"])
        rows = np.flatnonzero(entry == pd.Series(entry).groupby(subject).transform("min"))
    elif shape.has_periods and subject.max(initial=0) + 1 < len(table):
        _warn_of_periods(f"the column {show(study.schema.entry_col)} in data")
    if shape.are_successive and not shape.is_order_unknown:
        rows = rows[np.unique(subject[rows], return_index=True)[1]]
    if shape.has_spells:
        return rows, 1 / np.bincount(subject[rows])[subject[rows]]
    return rows, np.ones(len(rows))


def _ranks(table: Table, *names: str) -> np.ndarray:
    """(columns, rows) numbers in the order of some columns' times, which may be dates."""
    times = np.concatenate(read_times(table, [table.column(name) for name in names]))
    return np.unique(times, return_inverse=True)[1].reshape(len(names), -1).astype(float)


def _warn_of_periods(lacking: str) -> None:
    warn(
        "The rows of data look like periods, but each counts as a subject, so those who are "
        f"followed longest count most. Pass one row for each subject, or have {lacking}."
    )


class _Setter:
    def __init__(self, schema: Schema, rows: Covariates, values: Mapping[str, Any]) -> None:
        if any(smooth.by for smooth in schema.smooths):  # here each column is a plain product
            rows = replace(rows, design=schema.recipe.centre(rows.design.copy(), sign=-1))
        self.schema, self.recipe, self.rows, self.values = schema, schema.recipe, rows, values

    def result(self) -> Covariates:
        recipe, rows, size = self.recipe, self.rows, len(self.rows)
        touched = [i for i, f in enumerate(recipe.factors) if self.values.keys() & dict(f.inputs)]
        fresh = {i: self._computed(i) for i in touched}
        parts = [[(touched.index(i), p) for i, p in it if i in fresh] for it in recipe.columns]
        only_those = replace(
            recipe,
            factors=tuple(recipe.factors[i] for i in touched),
            columns=tuple(map(tuple, parts)),
        )
        table = Table(pd.DataFrame({"row": np.arange(size)}))
        design = only_those.multiply(list(fresh.values()), table, np.arange(size))
        for place, column in enumerate(recipe.columns):
            design[:, place] *= self._product(tuple(it for it in column if it[0] not in fresh))
        design = recipe.centre(design)
        offset, stratum, columns = rows.offset, rows.stratum, self.schema.strata_cols
        if fresh.keys() & recipe.offsets.values():
            terms = [np.asarray(self._computed(i))[:, 0] for i in recipe.offsets.values()]
            offset = np.sum(terms, axis=0)
        if self.values.keys() & set(columns):
            inputs = {(name, True): self._levels(name) for name in columns}
            stratum = self.schema.stratification.locate(columns, inputs, size)
        random = self.schema.random
        members, loadings = random.members_with(rows.members, self.values), random.loadings(design)
        return Covariates(design, recipe.basis(design), offset, stratum, members, loadings)

    def _product(self, parts: tuple[Any, ...]) -> np.ndarray:
        """The fitted values of a product of factors' columns."""
        if parts in self.recipe.columns:
            return self.rows.design[:, self.recipe.columns.index(parts)]
        if len(parts) > 1:
            return np.prod([self._product((part,)) for part in parts], axis=0)
        ((factor, pick),) = parts
        values = self._decoded(factor)
        values = self._computed(factor) if values is None else values
        if isinstance(values, pd.Categorical):
            return np.asarray(pick)[values.codes]
        return values[:, pick]

    def _decoded(self, factor: int) -> Values | None:
        """A factor's levels, or its one number, if its main effect's columns determine them."""
        columns, levels = self.recipe.columns, self.recipe.factors[factor].levels
        own = [at for at, it in enumerate(columns) if [i for i, _ in it] == [factor]]
        if levels is None:
            own = own or self._shared_out(factor)
            plain = own and self.recipe.factors[factor].is_column
            return self.rows.design[:, own].sum(axis=1, keepdims=True) if plain else None
        coding = np.array([columns[at][0][1] for at in own], float).reshape(-1, len(levels)).T
        if not own or len(np.unique(coding, axis=0)) < len(levels):
            return None
        nearness = 2 * self.rows.design[:, own] @ coding.T - (coding**2).sum(axis=1)
        return pd.Categorical.from_codes(nearness.argmax(axis=1), pd.Index(levels, dtype=object))

    def _shared_out(self, factor: int) -> list[int]:
        """The columns of a term such as x:arm, which add up to x."""
        for term in self.recipe.terms.values():
            parts = [dict(self.recipe.columns[at]) for at in term]
            if parts and len(parts[0]) == 2 and factor in parts[0]:
                picks = [pick for it in parts for i, pick in it.items() if i != factor]
                if np.ndim(picks[0]) and (np.sum(picks, axis=0) == 1).all():
                    return list(term)
        return []

    def _computed(self, factor: int) -> Values:
        own = self.recipe.factors[factor]
        return apply_factor(own, [self._input(name, levels) for name, levels in own.inputs])

    def _input(self, name: str, levels: Levels | None) -> Values:
        if name in self.values or name in self.schema.strata_cols:
            if levels is not None:
                return match_levels(self._levels(name), levels, name)
            table = Table(self._column(name).to_frame())
            return as_numbers(table, table.column(name))
        for place, factor in enumerate(self.recipe.factors):
            itself = factor.is_column and factor.inputs == ((name, levels),)
            if itself and (values := self._decoded(place)) is not None:
                return values if levels is not None else np.asarray(values)[:, 0]
        raise DataError(
            f"Setting {', '.join(map(show, self.values))} needs each subject's {show(name)}, which "
            "the fit does not keep, since it has no term of its own. Pass the table as data."
        )

    def _levels(self, name: str) -> pd.Categorical:
        return as_levels(self._column(name))

    def _column(self, name: str) -> pd.Series:
        """A variable that is set, or that defines the strata."""
        if name in self.values:
            return pd.Series(self.values[name], range(len(self.rows)), name=name)
        place = self.schema.strata_cols.index(name)
        members = pd.Series([it[place] for it in self.schema.stratification.members], name=name)
        return members.iloc[self.rows.stratum]
