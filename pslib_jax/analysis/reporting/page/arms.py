"""The arms of a study: the groups of rows that share the values of columns with few levels."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, collected
from pslib_jax.analysis.reporting.figures.canvas import MAX_CURVES
from pslib_jax.analysis.reporting.population import fitted_population, rows_with
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.formula.factors import Factor
from pslib_jax.data.study.study import Study

MAX_LEVELS = 5  # of a column that is compared or counted unasked

Arms = dict[str, np.ndarray]
"""The positions of each arm's rows, by its label."""


class Grouping(NamedTuple):
    """A column of the table, as the fit's encoded columns reveal it."""

    name: str
    levels: list[Any]
    codes: np.ndarray  # (rows,) positions in `levels`
    is_number: bool = False


def grouping_of(study: Study, name: str, values: Iterable[Any] = ()) -> Grouping | None:
    """None if the column has many values, or the fit cannot tell them.

    `values` are tried where the formula keeps only a function of the column, such as its log.
    """
    schema, recipe = study.schema, study.schema.recipe
    if name in schema.strata_cols:
        place = schema.strata_cols.index(name)
        members = pd.Series([it[place] for it in schema.stratification.members])
        codes, found = pd.factorize(members)
        few = len(found) <= MAX_CURVES
        return Grouping(name, list(found), codes[study.stratum]) if few else None
    own = _main_effects(recipe, name)
    if not own:
        return None
    encoded = pd.DataFrame(study.design[:, list(own)])
    codes = encoded.groupby(list(encoded.columns), sort=False).ngroup().to_numpy()
    if codes.max() >= MAX_CURVES:
        return None
    examples = study.take(np.unique(codes, return_index=True)[1])
    column, factor = max(own.items(), key=lambda it: it[1].is_column)
    levels = factor.inputs[0][1] or (factor.levels if factor.code.startswith("C(x0") else None)
    is_number = levels is None
    if is_number and factor.is_column:
        values = np.sort(examples.design[:, column]).tolist()
    with collected():
        matches = [(it, rows_with(examples, {name: it})) for it in levels or values]
    matches = [(level, rows) for level, rows in matches if rows.any()]
    table = np.array([rows for _, rows in matches]).reshape(-1, len(examples))
    if (table.sum(axis=0) != 1).any():
        return None
    return Grouping(name, [level for level, _ in matches], table.argmax(axis=0)[codes], is_number)


def _main_effects(recipe: Recipe, name: str) -> dict[int, Factor]:
    """By position in the design, the factors that read this column of the table and no other."""
    found = {}
    for place, parts in enumerate(recipe.columns):
        factors = [recipe.factors[index] for index, _ in parts]
        if len(factors) == 1 and list(dict(factors[0].inputs)) == [name]:
            found[place] = factors[0]
    return found


def usual_groupings(study: Study) -> Iterator[Grouping]:
    """The covariates that have two values or a few levels, and then such columns of the strata."""
    for name in dict.fromkeys((*study.schema.variables, *study.schema.strata_cols)):
        found = grouping_of(study, name)
        if found and 1 < len(found.levels) <= (2 if found.is_number else MAX_LEVELS):
            yield found


def first_comparison(study: Study) -> dict[str, list[Any]]:
    """The values of the first of the `usual_groupings` that everyone can be given."""
    for grouping in usual_groupings(study):
        try:
            with collected():
                fitted_population(study).under({grouping.name: grouping.levels[0]})
        except DataError:  # a term needs a column that the fit does not keep
            continue
        return {grouping.name: grouping.levels}
    return {}


def arms_of(groupings: Iterable[Grouping], say: Wording) -> Arms:
    """The combinations that occur, of as many of the groupings as a figure has colours for."""
    arms: Arms = {}
    for name, levels, codes, _ in groupings:
        finer = {
            ", ".join(filter(None, [label, say.setting({name: level})])): rows[codes[rows] == code]
            for label, rows in (arms or {"": np.arange(len(codes))}).items()
            for code, level in enumerate(levels)
        }
        finer = {label: rows for label, rows in finer.items() if len(rows)}
        if len(finer) <= MAX_CURVES:
            arms = finer
    return arms
