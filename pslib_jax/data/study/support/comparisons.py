"""The rows that a hazard ratio compares, so that they can be checked as a prediction's are."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.formula.factors import apply_factor
from pslib_jax.data.formula.interactions import Effect, Setting
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.data.study.support.cells import NO_CELL, memberships


def compared_rows(study: Study, effects: Iterable[Effect]) -> Covariates:
    """Rows with the values and levels on which the effects rest. All else in them is NaN."""
    found = [row for effect in effects for row in _rows(study, effect)]
    design = np.reshape(found, (-1, len(study.schema.names)))
    return replace(Covariates.plain(design), stratum=np.full(len(design), NO_CELL))


def _rows(study: Study, effect: Effect) -> Iterator[np.ndarray]:
    """The effect's setting, and with it each two cells that differ by just its contrast."""
    recipe = study.schema.recipe
    setting = _encoded(recipe, effect.setting)
    yield setting
    for grouping in (members.grouping for members in memberships(study)):
        if effect.column not in grouping.columns:
            continue
        others = grouping.match(grouping.patterns + effect.contrast[grouping.columns])
        for cell in np.flatnonzero(others != NO_CELL):
            for pattern in grouping.patterns[[cell, others[cell]]]:
                row = setting.copy()
                row[grouping.columns] = pattern
                yield row


def _encoded(recipe: Recipe, setting: Setting) -> np.ndarray:
    """(p,) the columns that belong to one factor which the setting determines."""
    row = np.full(len(recipe.names), np.nan)
    for index, factor in enumerate(recipe.factors):
        if not all(name in setting for name, _ in factor.inputs):
            continue
        inputs = replace(recipe, factors=(factor,)).read(Table(pd.DataFrame([setting])))
        read = [inputs[name, levels is not None] for name, levels in factor.inputs]
        values = apply_factor(factor, read)
        (value,) = values.codes if isinstance(values, pd.Categorical) else values
        for place, column in enumerate(recipe.columns):
            if [own for own, _ in column] == [index]:
                ((_, pick),) = column
                row[place] = value[pick] if isinstance(pick, int) else pick[value]
    return row
