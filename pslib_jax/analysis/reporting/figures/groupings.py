"""A column with few values, recovered from a fit, which keeps its design and not its table."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import collected
from pslib_jax.analysis.reporting.figures.canvas import MAX_CURVES
from pslib_jax.analysis.reporting.population import rows_with
from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.formula.factors import Factor
from pslib_jax.data.study.study import Study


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
