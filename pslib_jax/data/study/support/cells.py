"""The groups that a model tells apart: strata, levels, and combinations of levels in a term.

A fit keeps encoded columns and not its table, so a row's group is read from those columns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.messages import show
from pslib_jax.data.study.study import Covariates, Study

NO_CELL = -1
_MOST_CELLS = 100_000  # a term with more is not checked
_SAMPLE = 1000  # rows, which show at little cost that a column has many values
_SAME_KEY = 1e-11  # as a share of the largest key


@dataclass(frozen=True, eq=False)
class Grouping:
    """One way to divide rows into *cells*: by their stratum, or by the levels of some factors."""

    labels: list[str]  # of the cells, such as "arm = 'B' and sex = 1"
    factors: frozenset[int] = frozenset()  # positions in the recipe; none for the strata
    columns: list[int] = field(default_factory=list)  # of the design: those of the factors alone
    patterns: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (cells, columns)

    def locate(self, rows: Covariates) -> np.ndarray:
        """Each row's cell. A row between cells, such as 0.5 for a 0/1 column, has `NO_CELL`."""
        return self.match(rows.design[:, self.columns]) if self.factors else rows.stratum

    def match(self, patterns: np.ndarray) -> np.ndarray:
        """The cell of each of some (rows, columns) values."""
        known, keys = _keys(self.patterns), _keys(patterns)
        order = np.argsort(known)
        midpoints = (known[order[1:]] + known[order[:-1]]) / 2
        nearest = order[np.searchsorted(midpoints, keys)]
        is_same = np.abs(known[nearest] - keys) <= _SAME_KEY * np.abs(known).max()
        return np.where(is_same, nearest, NO_CELL)


class Membership(NamedTuple):
    """The fitted rows of each cell of a grouping. Rows of weight 0 belong to none."""

    grouping: Grouping
    by_cell: np.ndarray  # positions in the study, a cell after another
    starts: np.ndarray  # (cells + 1,) of each cell's in `by_cell`

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    def rows(self, cell: int) -> np.ndarray:
        return self.by_cell[self.starts[cell] : self.starts[cell + 1]]


class _Level(NamedTuple):
    label: Any
    value: float  # its position among a factor's levels, or the number itself


_known: WeakKeyDictionary[Study, list[Membership]] = WeakKeyDictionary()


def memberships(study: Study) -> list[Membership]:
    """Every grouping of a study, with those of fewer factors first."""
    if study not in _known:
        _known[study] = [_membership(study, grouping) for grouping in _groupings(study)]
    return _known[study]


def cells_among(located: np.ndarray) -> np.ndarray:
    """The distinct cells of some rows."""
    return np.flatnonzero(np.bincount(located - NO_CELL)[1:])


def rows_by_cell(located: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each cell that some rows lie in, and the positions of those rows."""
    by_cell, starts = _sorted_by_cell(located, located.max(initial=NO_CELL) + 1)
    for cell in np.flatnonzero(np.diff(starts)).tolist():
        yield cell, by_cell[starts[cell] : starts[cell + 1]]


def _sorted_by_cell(located: np.ndarray, num_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """`by_cell` and `starts`, as in a `Membership`. The rows of no cell come before the first."""
    sizes = np.bincount(located - NO_CELL, minlength=num_cells + 1)
    small = located.astype(np.min_scalar_type(-len(sizes)))  # small integers sort in linear time
    by_cell = np.argsort(small, kind="stable").astype(np.min_scalar_type(len(located)))
    return by_cell, sizes.cumsum()


def _membership(study: Study, grouping: Grouping) -> Membership:
    located = np.where(study.weights > 0, grouping.locate(study), NO_CELL)
    return Membership(grouping, *_sorted_by_cell(located, len(grouping.labels)))


def _groupings(study: Study) -> list[Grouping]:
    schema, recipe = study.schema, study.schema.recipe
    found = []
    if len(schema.strata) > 1:
        found.append(
            Grouping([_label(schema.strata_cols, it) for it in schema.stratification.members])
        )
    levels = {index: _levels(study, index) for index in range(len(recipe.factors))}
    in_terms = (
        frozenset(index for index, _ in column if levels[index]) for column in recipe.columns
    )
    for factors in sorted(dict.fromkeys(in_terms), key=len):
        own = {index: levels[index] for index in sorted(factors)}
        if own and math.prod(map(len, own.values())) <= _MOST_CELLS:
            grouping = _by_levels(recipe, own)
            if len(np.unique(_keys(grouping.patterns))) == len(grouping.labels):
                found.append(grouping)  # or else the columns do not tell the cells apart
    return found


def _levels(study: Study, index: int) -> list[_Level]:
    """A factor's levels, or the values of a number that has only two. Otherwise none."""
    recipe = study.schema.recipe
    if (levels := recipe.factors[index].levels) is not None:
        return [_Level(level, place) for place, level in enumerate(levels)]
    first_column, second_column = ((index, 0),), ((index, 1),)  # a spline has a second
    if first_column not in recipe.columns or second_column in recipe.columns:
        return []
    values = study.design[:, recipe.columns.index(first_column)]
    if len(np.unique(values[:_SAMPLE])) > 2:
        return []
    low, high = values.min(), values.max()
    has_two = low < high and ((values == low) | (values == high)).all()
    return [_Level(low, low), _Level(high, high)] if has_two else []


def _by_levels(recipe: Recipe, levels: dict[int, list[_Level]]) -> Grouping:
    """A cell for each combination of the levels, which are given by their factor's position."""
    cells = list(product(*levels.values()))
    by_factor = np.array([[level.value for level in cell] for cell in cells]).T
    values = dict(zip(levels, by_factor, strict=True))
    columns = [
        place
        for place, column in enumerate(recipe.columns)
        if column and all(index in levels for index, _ in column)
    ]
    patterns = np.ones((len(cells), len(columns)))
    for pattern, place in zip(patterns.T, columns, strict=True):
        for index, pick in recipe.columns[place]:
            own = values[index]
            pattern *= own if isinstance(pick, int) else np.asarray(pick)[own.astype(int)]
    names = [recipe.factors[index].name for index in levels]
    labels = [_label(names, [it.label for it in cell]) for cell in cells]
    return Grouping(labels, frozenset(levels), columns, patterns)


def _label(names: Any, values: Any) -> str:
    return " and ".join(f"{name} = {show(it)}" for name, it in zip(names, values, strict=True))


def _keys(patterns: np.ndarray) -> np.ndarray:
    """One number for each row, which differs between rows that differ."""
    return np.asarray(patterns @ np.random.default_rng(0).uniform(1, 2, patterns.shape[1]))
