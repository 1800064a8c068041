"""Strata: the combinations of some columns' levels that occur in a study."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.columns.labels import check_labels, missing_labels
from pslib_jax.data.columns.table import Table
from pslib_jax.data.columns.values import as_levels, match_levels
from pslib_jax.data.formula.design import Inputs
from pslib_jax.data.formula.factors import Levels
from pslib_jax.data.messages import listing, show


@dataclass(frozen=True)
class Strata:
    """Each stratum's level in each of the columns."""

    members: tuple[Levels, ...] = ()

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(_label, self.members))

    def locate(self, columns: Sequence[str], inputs: Inputs, count: int) -> np.ndarray:
        """The stratum of each of `count` rows. One that the fit never saw is an error."""
        if not columns:
            return np.zeros(count, int)
        matched = []
        for name, own in zip(columns, zip(*self.members, strict=True), strict=True):
            values = pd.Categorical(inputs[name, True]).remove_unused_categories()
            try:
                matched.append(match_levels(values, list(dict.fromkeys(own)), name))
            except DataError as error:
                raise DataError(f"There is a stratum that the fit never saw. {error}") from None
        codes, present = combinations(matched)
        positions = {member: i for i, member in enumerate(self.members)}
        if unseen := [_label(member) for member in present if member not in positions]:
            raise DataError(
                f"The fit has no stratum {listing(unseen)} of {listing(columns)}. Its strata are "
                f"{listing(self.labels, 20)}. Correct those rows, or fit a model that includes it."
            )
        return np.array([positions[member] for member in present])[codes]


def read_strata(table: Table, columns: Sequence[str]) -> Inputs:
    """The columns as levels."""
    return {(name, True): read_labels(table.column(name, "strata")) for name in columns}


def read_labels(column: pd.Series) -> pd.Categorical:
    """A column of labels as levels, without the tokens that stand for no label."""
    levels = as_levels(column)
    if column.dtype == object or pd.api.types.is_string_dtype(column.dtype):
        unknown = set(missing_labels(list(levels.categories)))
        if tokens := [level for level in levels.categories if level in unknown]:
            levels = levels.remove_categories(tokens)
    check_labels(column, levels.categories)
    return levels


def learn_strata(columns: Sequence[str], inputs: Inputs, count: int) -> tuple[Strata, np.ndarray]:
    """The strata of `count` rows, in the order of their levels, and each row's."""
    if not columns:
        return Strata(), np.zeros(count, int)
    codes, members = combinations([pd.Categorical(inputs[name, True]) for name in columns])
    strata = Strata(tuple(members))
    if len(set(strata.labels)) < len(members):
        raise DataError(f"Two strata of {listing(columns)} have the same label. Rename a level.")
    return strata, codes


def combinations(columns: Sequence[pd.Categorical]) -> tuple[np.ndarray, list[Levels]]:
    """Each row's position among the combinations of levels that occur, and those, in order."""
    codes = np.zeros(len(columns[0]), int)
    members: list[Levels] = [()]
    for column in columns:
        levels = list(column.categories)
        codes, present = pd.factorize(codes * len(levels) + column.codes, sort=True)
        members = [(*members[i // len(levels)], levels[i % len(levels)]) for i in present]
    return codes, members


def _label(member: Levels) -> str:
    return ", ".join(map(level_text, member))


def level_text(level: object) -> str:
    """A level as it prints."""
    if isinstance(level, str):
        return level
    # `show` rounds to 12 digits, which a long number that is held as a float would not survive.
    return str(int(level)) if isinstance(level, float) and level.is_integer() else show(level)
