"""The arms of a study: the groups of rows that share the values of columns with few levels."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pslib_jax._errors import DataError, collected
from pslib_jax.analysis.reporting.figures.canvas import MAX_CURVES
from pslib_jax.analysis.reporting.figures.groupings import Grouping, grouping_of
from pslib_jax.analysis.reporting.population import fitted_population
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.data.study.study import Study

MAX_LEVELS = 5  # of a column that is compared or counted unasked

Arms = dict[str, np.ndarray]
"""The positions of each arm's rows, by its label."""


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
