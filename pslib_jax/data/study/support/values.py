"""Values far outside those of a study, and levels or combinations of them that no row has."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax._errors import InferenceWarning, warn
from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.data.study.support.cells import (
    NO_CELL,
    Grouping,
    cells_among,
    memberships,
    rows_by_cell,
)
from pslib_jax.data.study.support.wording import first_few

_LEAST_REACH = 2.0  # a far value is over twice as far from the median as any fitted one
_TAIL_VALUES, _TAIL_SHARE = 20, 0.25  # the outermost values, which show how long a tail is
_CLEAR_OF_ZERO = 0.1  # a lower limit above this share of the least value rules out 0 too
_ENOUGH_ROWS = 20  # for the range within a group to mean anything


class _Range(NamedTuple):
    least: float
    greatest: float


@dataclass(frozen=True, eq=False)
class _Fitted:
    """A column's values in some fitted rows. They are read once, and only when first needed."""

    column: np.ndarray
    rows: np.ndarray | slice

    @cached_property
    def span(self) -> _Range:
        values = self.column[self.rows]
        return _Range(values.min(), values.max())

    @cached_property
    def limits(self) -> _Range:
        """Values beyond these are far."""
        distinct = np.unique(self.column[self.rows])
        return _Range(-_upper_limit(-distinct[::-1]), _upper_limit(distinct))

    @cached_property
    def least_by_ratio(self) -> float:
        """For a positive column, the lower limit on the log scale."""
        distinct = np.unique(self.column[self.rows])
        return float(np.exp(-_upper_limit(-np.log(distinct[::-1]))))

    def furthest(self, values: np.ndarray) -> float | None:
        """Of some new values, the one that lies furthest outside the fitted ones, if any is far."""
        least, greatest = self.span
        values = values[(values < least) | (values > greatest)]
        if len(values) == 0:
            return None
        is_far = (values < self.limits.least) | (values > self.limits.greatest)
        if least > 0:  # a dose in too large a unit is near 0, and far only as a ratio
            floor = self.least_by_ratio
            is_far |= (values < floor) & ((values > 0) | (floor > _CLEAR_OF_ZERO * least))
        if not is_far.any():
            return None
        values = values[is_far]
        return float(values[np.argmax(np.maximum(least - values, values - greatest))])

    def describe(self, name: str, value: float, whose: str) -> str:
        least, greatest = self.span
        return f"{name!r} is {value:.6g}, but runs from {least:.6g} to {greatest:.6g} in {whose}"


_Key = int | tuple[int, Grouping, int]  # a column's place, perhaps with one cell of a grouping
_known: WeakKeyDictionary[Study, dict[_Key, _Fitted]] = WeakKeyDictionary()


def warn_unseen(study: Study, rows: Covariates, category: type[Warning] = InferenceWarning) -> None:
    """Warn of new rows that are unlike any of the study's. NaN stands for a value left open."""
    far = dict(_far_values(study, rows))
    if far:
        warn(
            f"{first_few(list(far.values()))}. The fit has no data there, so the answer only "
            "extends the formula. Check the values, their units and their coding.",
            category,
        )
    elif in_groups := list(_far_within_groups(study, rows)):
        warn(
            f"{first_few(in_groups)}. The interaction has no data there, so the answer only "
            "extends the formula. Ask for values that the group has.",
            category,
        )
    if empty := list(_empty_cells(study, rows)):
        warn(
            f"No fitted row has {first_few(empty, ', or ')}. The fit has no data there, so the "
            "prior decides the answer. Ask for levels that occur, or merge levels and fit again.",
            category,
        )


def _numeric_columns(recipe: Recipe) -> Iterator[tuple[int, frozenset[int]]]:
    """The columns that hold numbers, and their factors.

    A product is left out if each of its numbers has a column of its own, to be judged by.
    """
    alone = {column[0][0] for column in recipe.columns if len(column) == 1}
    for place, column in enumerate(recipe.columns):
        numbers = frozenset(index for index, pick in column if isinstance(pick, int))
        if numbers and (len(column) == 1 or not numbers <= alone):
            yield place, numbers


def _far_values(study: Study, rows: Covariates) -> Iterator[tuple[frozenset[int], str]]:
    """A text for each far column, by its factors, so that a spline is named once."""
    recipe, known = study.schema.recipe, _known.setdefault(study, {})
    for place, factors in _numeric_columns(recipe):
        if place not in known:
            live = slice(None) if study.weights.all() else study.weights > 0
            known[place] = _Fitted(study.design[:, place], live)
        if (value := known[place].furthest(rows.design[:, place])) is not None:
            yield factors, known[place].describe(recipe.names[place], value, "the fitted rows")


def _far_within_groups(study: Study, rows: Covariates) -> Iterator[str]:
    """In `arm * age`, each arm has a slope of its own, which only its own ages inform."""
    recipe, known = study.schema.recipe, _known.setdefault(study, {})
    for members in memberships(study):
        grouping, sizes = members.grouping, members.sizes
        if not (places := _with_own_slopes(recipe, grouping.factors)):
            continue
        for cell, asked in rows_by_cell(grouping.locate(rows)):
            if sizes[cell] < _ENOUGH_ROWS:
                continue
            for place in places:
                unread = _Fitted(study.design[:, place], members.rows(cell))
                fitted = known.setdefault((place, grouping, cell), unread)
                if fitted.span.least == fitted.span.greatest:
                    continue
                if (value := fitted.furthest(rows.design[asked, place])) is not None:
                    whose = f"the fitted rows with {grouping.labels[cell]}"
                    yield fitted.describe(recipe.names[place], value, whose)


def _with_own_slopes(recipe: Recipe, factors: frozenset[int]) -> list[int]:
    """The columns of the numbers that are in an interaction with all of `factors`."""
    if not factors:  # strata share their slopes
        return []
    terms = {frozenset(index for index, _ in column) for column in recipe.columns}
    partners = {index for term in terms if factors < term for index in term - factors}
    column_of = {
        min(numbers): place
        for place, numbers in _numeric_columns(recipe)
        if len(recipe.columns[place]) == 1
    }
    return [column_of[index] for index in sorted(partners) if index in column_of]


def _upper_limit(distinct: np.ndarray) -> float:
    """Beyond this, a value is no further draw from the same population.

    The distance from the median may grow by the factor by which it grew over the outermost values,
    and at least double. So a long tail, as of a laboratory value, gets a wide margin.
    """
    median = np.median(distinct)
    outermost = max(1, min(_TAIL_VALUES, int(_TAIL_SHARE * len(distinct))))
    reach, inner = distinct[-1] - median, distinct[-outermost] - median
    growth = reach / inner if inner > 0 else 0.0
    return float(median + reach * max(_LEAST_REACH, growth))


def _empty_cells(study: Study, rows: Covariates) -> Iterator[str]:
    is_named = np.zeros(len(rows), bool)  # an absent level need not be named in each combination
    for members in memberships(study):
        if members.sizes.all():
            continue
        located = np.where(is_named, NO_CELL, members.grouping.locate(rows))
        is_empty = (located != NO_CELL) & (members.sizes[located] == 0)
        yield from (members.grouping.labels[cell] for cell in cells_among(located[is_empty]))
        is_named |= is_empty & (len(members.grouping.factors) == 1)
