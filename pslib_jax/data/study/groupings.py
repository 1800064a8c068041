"""The groups of the random effects, and what each effect multiplies, frozen for new rows.

A row has a *member* number in each grouping: the position of its group, or `NEW`. Its *loading* on
an effect is 1 for an intercept, and for a slope a column of the design less an origin.

A group's slope is independent of its intercept, so the model depends on where x is 0. A measurement
is therefore taken from its mean. A factor, or a number with two values, stays as it is coded, so
that the intercept is that of the reference level.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.design import Inputs, Recipe
from pslib_jax.data.formula.factors import Levels
from pslib_jax.data.formula.sources import quote
from pslib_jax.data.formula.specials import RandomTerm
from pslib_jax.data.layouts import COUNT, LEVEL, NUMBER, POSITIVE, TEXT, OrNull, require
from pslib_jax.data.messages import listing, show
from pslib_jax.data.outcomes.follow_up import Outcomes
from pslib_jax.data.study.strata import combinations, level_text, read_labels
from pslib_jax.data.tokens import loosely, meaning

NEW = -1  # the member number of a row whose group the fit has not seen
_MIDNIGHT = " 00:00:00"  # as it ends the label of a date
_FEWEST_GROUPS = 3  # two give one difference, which says next to nothing of an sd

RANDOM_LAYOUT = {
    "groupings": [{"columns": [TEXT], "groups": [[LEVEL]]}],
    "effects": [
        {
            "name": TEXT,
            "text": TEXT,
            "grouping": COUNT,
            "column": OrNull(COUNT),
            "origin": NUMBER,
            "scale": POSITIVE,
        }
    ],
}


@dataclass(frozen=True)
class Grouping:
    """The combinations of some columns' labels that occur in a study."""

    columns: tuple[str, ...]
    groups: tuple[Levels, ...]  # each one's label in each of the columns

    @property
    def name(self) -> str:
        return ":".join(map(quote, self.columns))

    @property
    def labels(self) -> list[Any]:
        """A single column's own labels, or else text such as "north:3"."""
        return [it[0] if len(it) == 1 else ":".join(map(level_text, it)) for it in self.groups]

    def locate(self, given: Mapping[str, pd.Categorical], count: int) -> np.ndarray:
        """The member numbers of `count` rows, from those of the columns that they have."""
        members = np.full(count, NEW)
        if not given.keys() >= set(self.columns):
            return members
        matched = [
            _matched(given[name], list(dict.fromkeys(own)), name)
            for name, own in zip(self.columns, zip(*self.groups, strict=True), strict=True)
        ]
        is_known = np.all([column.codes >= 0 for column in matched], axis=0)
        codes, present = combinations([column[is_known] for column in matched])
        members[is_known] = np.array([self._positions.get(it, NEW) for it in present], int)[codes]
        return members

    @cached_property
    def _positions(self) -> dict[Levels, int]:
        return {group: position for position, group in enumerate(self.groups)}


class RandomEffect(NamedTuple):
    """An effect for each group of a grouping, all with one sd."""

    name: str  # as in "random(centre, arm[T.drug])"
    text: str  # of its term in the formula
    grouping: int
    column: int | None = None  # of the design, for a slope
    origin: float = 0.0
    scale: float = 1.0  # a typical change in that column, to which the prior refers


@dataclass(frozen=True)
class RandomDesign:
    """All the random effects of a model."""

    groupings: tuple[Grouping, ...] = ()
    effects: tuple[RandomEffect, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of the table that name the groups."""
        return tuple(dict.fromkeys(name for it in self.groupings for name in it.columns))

    @property
    def formulas(self) -> tuple[str, ...]:
        """Each term as text that " + " joins into a formula."""
        return tuple(dict.fromkeys(effect.text for effect in self.effects))

    def members(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """(rows, groupings) for new rows. A missing column or label is a new group."""
        given = {
            name: read_labels(table.column(name))[rows]
            for name in self.columns
            if table.find(name) is not None
        }
        return _side_by_side([it.locate(given, len(rows)) for it in self.groupings], len(rows), int)

    def members_with(self, members: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Those of fitted rows, once some columns have been set to one value each."""
        members = members.copy()
        for place, grouping in enumerate(self.groupings):
            if values.keys() & set(grouping.columns):
                labels = pd.DataFrame(grouping.groups, columns=list(grouping.columns), dtype=object)
                labels = labels.assign(**{name: values[name] for name in values if name in labels})
                given = {name: read_labels(labels[name]) for name in grouping.columns}
                members[:, place] = grouping.locate(given, len(labels))[members[:, place]]
        return members

    def labels_in(self, column: str, members: np.ndarray) -> pd.Categorical | None:
        """The rows' labels in a column of the table, or None if their members do not tell them."""
        for grouping, own in zip(self.groupings, members.T, strict=True):
            if column in grouping.columns and (own != NEW).all():
                labels = [group[grouping.columns.index(column)] for group in grouping.groups]
                codes, levels = pd.factorize(pd.Index(labels, dtype=object))
                return pd.Categorical.from_codes(codes[own], levels)
        return None

    def loadings(self, design: np.ndarray) -> np.ndarray:
        """(rows, effects), from the rows of a design. An intercept takes its column of ones."""
        columns = [design[:, effect.column or 0] - effect.origin for effect in self.effects]
        return _side_by_side(columns, len(design), float)

    def dump(self) -> dict[str, Any]:
        """As JSON values that keep `RANDOM_LAYOUT`."""
        return {
            "groupings": [
                {"columns": list(it.columns), "groups": [list(group) for group in it.groups]}
                for it in self.groupings
            ],
            "effects": [effect._asdict() for effect in self.effects],
        }

    @classmethod
    def restore(cls, saved: Any, num_columns: int, field: str) -> "RandomDesign":
        """The inverse of `dump`, for a design with `num_columns`."""
        groupings = tuple(
            Grouping(tuple(it["columns"]), tuple(map(tuple, it["groups"])))
            for it in saved["groupings"]
        )
        for it in groupings:
            is_full = it.columns and {len(group) for group in it.groups} == {len(it.columns)}
            is_sound = is_full and len(set(it.groups)) == len(it.groups)
            require(is_sound, f"{field}.groupings", "repeats a group, or lacks a label")
        effects = tuple(
            RandomEffect(*(it[name] for name in RandomEffect._fields)) for it in saved["effects"]
        )
        is_sound = (
            {it.grouping for it in effects} == set(range(len(groupings)))
            and len({it.name for it in effects}) == len(effects)
            and all(0 < it.column < num_columns for it in effects if it.column is not None)
            and not any(it.origin for it in effects if it.column is None)
        )
        require(is_sound, f"{field}.effects", "does not match the groupings and schema.names")
        return cls(groupings, effects)


def read_groups(table: Table, terms: Sequence[RandomTerm]) -> Inputs:
    """The columns that name the groups of a fit, as levels."""
    names = {name: term.call.text for term in terms for name in term.call.columns}
    return {(name, True): read_labels(table.column(name, f"in {it}")) for name, it in names.items()}


def learn_random(
    terms: Sequence[RandomTerm],
    inputs: Inputs,
    recipe: Recipe,
    design: np.ndarray,
    outcomes: Outcomes,
) -> tuple[RandomDesign, np.ndarray]:
    """The random effects of a study's rows, and the rows' member numbers."""
    groupings: list[Grouping] = []
    members: list[np.ndarray] = []
    effects: list[RandomEffect] = []
    for term in terms:
        columns = term.call.columns
        if not any(set(it.columns) == set(columns) for it in groupings):
            codes, groups = combinations([pd.Categorical(inputs[name, True]) for name in columns])
            groupings.append(Grouping(columns, tuple(groups)))
            members.append(codes)
            _check_grouping(groupings[-1], term, len(design))
        place = [set(it.columns) for it in groupings].index(set(columns))
        effects += _effects(term, groupings[place].name, place, recipe, design, outcomes)
    _check_distinct(effects, groupings, members)
    return RandomDesign(tuple(groupings), tuple(effects)), _side_by_side(members, len(design), int)


def are_alike(codes: np.ndarray, others: np.ndarray) -> bool:
    """Whether two numberings put the rows in the same groups."""
    return lies_within(codes, others) and lies_within(others, codes)


def lies_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether all the rows of each `inner` group are in one `outer` group."""
    own = np.zeros(inner.max(initial=0) + 1, outer.dtype)
    own[inner] = outer
    return bool((own[inner] == outer).all())


def _effects(
    term: RandomTerm,
    groups: str,
    place: int,
    recipe: Recipe,
    design: np.ndarray,
    outcomes: Outcomes,
) -> Iterator[RandomEffect]:
    if term.slope is None:
        yield RandomEffect(f"random({groups})", term.call.text, place)
        return
    for column in recipe.columns_of(term.slope):
        ((factor, _),) = recipe.columns[column]
        is_factor = recipe.factors[factor].levels is not None
        if is_factor and term.call.origin is not None:
            raise DataError(
                f"{term.call.text} gives an origin for a factor. Choose its reference level "
                "instead, as in C(x, Treatment('reference'))."
            )
        origin, scale = _origin_and_scale(design[:, column], is_factor, outcomes)
        origin = origin if term.call.origin is None else term.call.origin
        name = f"random({groups}, {recipe.names[column]})"
        yield RandomEffect(name, term.call.text, place, column, origin, scale)


def _origin_and_scale(x: np.ndarray, is_factor: bool, outcomes: Outcomes) -> tuple[float, float]:
    """Rows count half by person-time and half by events, so that splitting one changes nothing."""
    low, high = float(x.min()), float(x.max())
    if is_factor or np.isin(x, (low, high)).all():
        return 0.0 if is_factor else min(max(low, 0.0), high), high - low or 1.0
    exposure = outcomes.weights * (outcomes.exit - outcomes.entry)
    events = outcomes.weights * (outcomes.event == 1)
    mass = exposure / exposure.sum() + events / events.sum()
    mean = float(np.average(x, weights=mass))
    spread = np.sqrt(np.average(((x - mean) / (high - low)) ** 2, weights=mass))
    return mean, (high - low) * (float(spread) or 1.0)


def _check_grouping(grouping: Grouping, term: RandomTerm, num_rows: int) -> None:
    count, text = len(grouping.groups), term.call.text
    order = " In random(g, x) the groups come first." * (term.slope is not None)
    if count == 1:
        raise DataError(
            f"Every row has the same {show(grouping.name)}, so {text} cannot be told from the rest "
            "of the model. Remove it, or name the column of the groups."
        )
    labels = [label for group in grouping.groups for label in group]
    if 2 * count > num_rows and any(isinstance(it, float) and it % 1 for it in labels):
        raise DataError(
            f"{show(grouping.name)} looks like a measurement, and {text} would make a group of "
            f"each of its {count:,} values.{order} If they are labels, make them text."
        )
    if count < _FEWEST_GROUPS:
        warn(
            f"{text} has only {count} groups, so the prior decides their sd.{order} For so few, "
            f"use the plain term C({grouping.name}) instead."
        )


def _check_distinct(
    effects: Sequence[RandomEffect], groupings: Sequence[Grouping], members: Sequence[np.ndarray]
) -> None:
    for place, effect in enumerate(effects):
        for other in effects[:place]:
            if other.column != effect.column:
                continue
            if other.grouping == effect.grouping:
                raise DataError(f"The formula has {other.name} twice, written differently.")
            if are_alike(members[other.grouping], members[effect.grouping]):
                raise DataError(
                    f"{show(groupings[other.grouping].name)} and "
                    f"{show(groupings[effect.grouping].name)} put the rows in the same groups, so "
                    f"{other.name} cannot be told from {effect.name}. Keep one."
                )


def _matched(values: pd.Categorical, fitted: list[Any], name: str) -> pd.Categorical:
    """`values` among the `fitted` labels, and missing where they are none of them.

    A label is matched if it prints alike, as 7 and "7" do.
    """
    values = values.remove_unused_categories()
    exact = {label: position for position, label in enumerate(fitted)}
    printed = {level_text(label): position for label, position in exact.items()}
    found = [exact.get(it, printed.get(level_text(it), NEW)) for it in values.categories]
    if unseen := [it for it, at in zip(values.categories, found, strict=True) if at == NEW]:
        _warn_of_misspellings(unseen, fitted, name)
    codes = np.array([*found, NEW])[values.codes]
    return pd.Categorical.from_codes(codes, pd.Index(fitted, dtype=object))


def _warn_of_misspellings(unseen: list[Any], fitted: list[Any], name: str) -> None:
    known = {_gist(label): label for label in fitted}
    if alike := [label for label in unseen if _gist(label) in known]:
        warn(
            f"Column {show(name)} has {listing(alike)}, where the fit has "
            f"{listing([known[_gist(label)] for label in alike])}. Each was taken for a new group. "
            "For the fitted one, spell it as the fit does."
        )


def _gist(label: Any) -> str | float:
    """What the spellings of a label share: a date's midnight and a fraction's last digits go."""
    gist = meaning(loosely(label.removesuffix(_MIDNIGHT)) if isinstance(label, str) else label)
    return float(np.float32(gist)) if isinstance(gist, float) and gist % 1 else gist


def _side_by_side(columns: Sequence[np.ndarray], count: int, dtype: type) -> np.ndarray:
    return np.column_stack([np.empty((count, 0), dtype), *columns])
