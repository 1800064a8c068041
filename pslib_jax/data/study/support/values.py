"""Values far outside those of a study, and levels or combinations of them that no row has."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax._errors import InferenceWarning, warn
from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.study.study import Covariates, Study
from pslib_jax.data.study.support.cells import NO_CELL, Membership, cells_among, memberships

_LEAST_REACH = 2.0  # a far value is over twice as far from the median as any fitted one
_TAIL_VALUES, _TAIL_SHARE = 20, 0.25  # the outermost values, which show how long a tail is
_CLEAR_OF_ZERO = 0.1  # a lower limit above this share of the least value rules out 0 too
_ENOUGH_ROWS = 20  # for the range within a group to mean anything
_MOST_NAMED = 3


class _Range(NamedTuple):
    least: float
    greatest: float


class _Far(NamedTuple):
    """A new value that lies far outside a column's fitted ones."""

    value: float  # the furthest, if there are several
    fitted: _Range


_ranges: WeakKeyDictionary[Study, dict[int, _Range]] = WeakKeyDictionary()


def warn_unseen(study: Study, rows: Covariates, category: type[Warning] = InferenceWarning) -> None:
    """Warn of new rows that are unlike any of the study's. NaN stands for a value left open."""
    far = dict(_far_values(study, rows))
    if far:
        warn(
            f"{_joined(list(far.values()))}. The fit has no data there, so the answer only extends "
            "the formula. Check the values, their units and their coding.",
            category,
        )
    elif in_groups := list(_far_within_groups(study, rows)):
        warn(
            f"{_joined(in_groups)}. The interaction has no data there, so the answer only extends "
            "the formula. Ask for values that the group has.",
            category,
        )
    if empty := list(_empty_cells(study, rows)):
        warn(
            f"No fitted row has {_joined(empty, ', or ')}. The fit has no data there, so the prior "
            "decides the answer. Ask for levels that occur, or merge levels and fit again.",
            category,
        )


def _joined(texts: list[str], between: str = "; ") -> str:
    rest = f" (and {len(texts) - _MOST_NAMED:,} more)" if len(texts) > _MOST_NAMED else ""
    return between.join(texts[:_MOST_NAMED]) + rest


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
    recipe, ranges = study.schema.recipe, _ranges.setdefault(study, {})
    live = slice(None) if study.weights.all() else study.weights > 0
    for place, factors in _numeric_columns(recipe):
        fitted, values = study.design[:, place], rows.design[:, place]
        if place not in ranges:
            ranges[place] = _Range(fitted[live].min(), fitted[live].max())
        is_outside = (values < ranges[place].least) | (values > ranges[place].greatest)
        if is_outside.any() and (far := _far(fitted[live], values[is_outside])):
            yield factors, _describe(recipe.names[place], far, "the fitted rows")


def _far_within_groups(study: Study, rows: Covariates) -> Iterator[str]:
    """In `arm * age`, each arm has a slope of its own, which only its own ages inform."""
    recipe = study.schema.recipe
    alone = {min(it): at for at, it in _numeric_columns(recipe) if len(recipe.columns[at]) == 1}
    terms = dict.fromkeys(frozenset(index for index, _ in column) for column in recipe.columns)
    for members in memberships(study):
        factors = members.grouping.factors
        partners = {index for term in terms if factors and factors < term for index in term}
        places = [alone[index] for index in sorted(partners - factors) if index in alone]
        if not places:
            continue
        located = members.grouping.locate(rows)
        for cell in cells_among(located):
            if members.sizes[cell] < _ENOUGH_ROWS:
                continue
            for place in places:
                fitted = study.design[members.rows(cell), place]
                values = rows.design[located == cell, place]
                if np.ptp(fitted) and (far := _far(fitted, values)):
                    whose = f"the fitted rows with {members.grouping.labels[cell]}"
                    yield _describe(recipe.names[place], far, whose)


def _describe(name: str, far: _Far, whose: str) -> str:
    return (
        f"{name!r} is {far.value:.6g}, but runs from {far.fitted.least:.6g} to "
        f"{far.fitted.greatest:.6g} in {whose}"
    )


def _far(fitted: np.ndarray, values: np.ndarray) -> _Far | None:
    span = _Range(fitted.min(), fitted.max())
    values = values[(values < span.least) | (values > span.greatest)]
    if len(values) == 0:
        return None
    distinct = np.unique(fitted)
    lower, upper = -_upper_limit(-distinct[::-1]), _upper_limit(distinct)
    is_far = (values < lower) | (values > upper)
    if span.least > 0:  # a dose in too large a unit is near 0, and far only as a ratio
        floor = np.exp(-_upper_limit(-np.log(distinct[::-1])))
        is_far |= (values < floor) & ((values > 0) | (floor > _CLEAR_OF_ZERO * span.least))
    if not is_far.any():
        return None
    values = values[is_far]
    furthest = np.argmax(np.maximum(span.least - values, values - span.greatest))
    return _Far(values[furthest], span)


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
        is_empty = _is_empty(members, located)
        yield from (members.grouping.labels[cell] for cell in cells_among(located[is_empty]))
        is_named |= is_empty & (len(members.grouping.factors) == 1)


def _is_empty(members: Membership, located: np.ndarray) -> np.ndarray:
    return np.asarray((located != NO_CELL) & (members.sizes[located] == 0))
