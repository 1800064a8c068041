"""The effect of a term that is part of an interaction, at given values of its partners.

In `arm * age` the log hazard ratio of `arm` is b[arm] + age * b[arm:age], so its own coefficient is
its effect at age 0. In general, an effect is a sum over the coefficients whose columns contain all
of its factors. Their other factors are its *partners*.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.design import Inputs, Recipe
from pslib_jax.data.formula.factors import apply_factor
from pslib_jax.data.messages import listing, show

_QUARTILES = (0.25, 0.5, 0.75)
_FEW_VALUES = 4  # a number with no more values than this is shown at each of them
_MOST_SETTINGS = 12  # an effect with more combinations than this is shown at just one
_NEGLIGIBLE = 1e-9  # in a level's coding

Setting = dict[str, Any]  # a value for each of some columns of the table


class Effect(NamedTuple):
    """A coefficient's log hazard ratio when its partners have some values."""

    column: int  # the coefficient's position
    setting: Setting  # empty if it has no partner
    contrast: np.ndarray  # (p,) the effect is this times the coefficients


def plain_effects(recipe: Recipe) -> list[Effect]:
    """Each coefficient but the intercept, as it is."""
    unit = np.eye(len(recipe.names))
    return [Effect(column, {}, unit[column]) for column in range(1, len(unit))]


def shown_effects(recipe: Recipe) -> list[Effect]:
    """Each coefficient but the intercept; in an interaction, at values that occur in the study."""
    effects = []
    for column, containing in enumerate(_containing(recipe)[1:], start=1):
        names = _partner_columns(recipe, column, containing)
        choices = {name: _usual_values(recipe, name) for name in names}
        if math.prod(map(len, choices.values())) > _MOST_SETTINGS:
            choices = {name: [_held_value(recipe, name)] for name in names}
        effects += _effects(recipe, column, containing, choices)
    return effects


def effects_at(recipe: Recipe, at: Mapping[str, Sequence[Any]]) -> list[Effect]:
    """Each coefficient but the intercept, at every combination of its partners' values in `at`."""
    effects, used = [], []
    for column, containing in enumerate(_containing(recipe)[1:], start=1):
        names = _partner_columns(recipe, column, containing)
        choices = {name: values for name, values in at.items() if name in names}
        choices |= {name: [_held_value(recipe, name)] for name in names if name not in at}
        effects += _effects(recipe, column, containing, choices)
        used += names
    if idle := [name for name in at if name not in used]:
        remedy = f"Use {listing(dict.fromkeys(used))}." if used else "Leave out at."
        raise DataError(
            f"at names {show(idle[0])}, but no other term's hazard ratio depends on it: the "
            f"formula has no such interaction as 'arm * {idle[0]}'. {remedy}"
        )
    return effects


def at_absent_zero(recipe: Recipe, design: np.ndarray) -> dict[int, int]:
    """The coefficients that are effects where a partner is 0, though no row comes near that.

    Returns:
        By such a coefficient's position, that of the partner among the factors.
    """
    found = {}
    for column, containing in enumerate(_containing(recipe)[1:], start=1):
        for partner in _partners(recipe, column, containing):
            if ((partner, 0),) in recipe.columns and ((partner, 1),) not in recipe.columns:
                values = design[:, recipe.columns.index(((partner, 0),))]
                if max(values.min(), -values.max()) > values.std():
                    found[column] = partner
    return found


def with_usual_values(recipe: Recipe, inputs: Inputs, weights: np.ndarray) -> Recipe:
    """The recipe, with the values at which to show each numeric partner that `inputs` has."""
    usual = {}
    for column, containing in enumerate(_containing(recipe)[1:], start=1):
        for name in _partner_columns(recipe, column, containing):
            if name not in usual and (name, False) in inputs:
                values = inputs[name, False]
                if not isinstance(values, pd.Categorical):
                    usual[name] = _representative(values, weights)
    return replace(recipe, usual_values=usual)


def _representative(values: np.ndarray, weights: np.ndarray) -> tuple[float, ...]:
    """Every value if there are few, and else the quartiles, to two digits of their spread."""
    if len(distinct := np.unique(values)) <= _FEW_VALUES:
        return tuple(distinct.tolist())
    quartiles = np.quantile(values, _QUARTILES, weights=weights, method="inverted_cdf")
    if spread := np.ptp(quartiles):
        rounded = quartiles.round(1 - math.floor(math.log10(spread)))
        quartiles = np.where((rounded < distinct[0]) | (rounded > distinct[-1]), quartiles, rounded)
    return tuple(np.unique(quartiles).tolist())


def _usual_values(recipe: Recipe, name: str) -> Sequence[Any]:
    """A column's levels, or its representative numbers. An old saved fit may know none: [None]."""
    for factor in recipe.factors:
        if (levels := dict(factor.inputs).get(name)) is not None:
            return factor.levels if factor.levels and set(factor.levels) == set(levels) else levels
    return recipe.usual_values.get(name, [None])


def _held_value(recipe: Recipe, name: str) -> Any:
    """The first level, or the middle number."""
    values = _usual_values(recipe, name)
    return values[(len(values) - 1) // 2 if name in recipe.usual_values else 0]


def _containing(recipe: Recipe) -> list[list[int]]:
    """For each coefficient, those whose columns have all of its factors, and more."""
    factors = [{index for index, _ in column} for column in recipe.columns]
    products = [place for place, own in enumerate(factors) if len(own) > 1]
    return [[place for place in products if own < factors[place]] for own in factors]


def _partners(recipe: Recipe, column: int, containing: list[int]) -> list[int]:
    own = dict(recipe.columns[column])
    found = (index for other in containing for index, _ in recipe.columns[other])
    return [index for index in dict.fromkeys(found) if index not in own]


def _partner_columns(recipe: Recipe, column: int, containing: list[int]) -> list[str]:
    """The columns of the table that a coefficient's partners read."""
    partners = (recipe.factors[index] for index in _partners(recipe, column, containing))
    return list(dict.fromkeys(name for factor in partners for name, _ in factor.inputs))


def _effects(
    recipe: Recipe, column: int, containing: list[int], choices: Mapping[str, Sequence[Any]]
) -> Iterator[Effect]:
    """A coefficient's effect under each combination of the choices."""
    own, partners = dict(recipe.columns[column]), _partners(recipe, column, containing)
    shares = [_share(recipe, column, other) for other in containing]
    for values in product(*choices.values()):
        setting = dict(zip(choices, values, strict=True))
        shown = {name: value for name, value in setting.items() if value is not None}
        of_partners = {}
        for index in partners:
            factor = recipe.factors[index]
            if all(name in shown for name, _ in factor.inputs):
                of_partners[index] = _evaluated(recipe, index, setting)
            else:  # the fit does not know its values, so it stays at 0, and the setting says so
                shown[factor.name] = 0
        contrast = np.zeros(len(recipe.names))
        contrast[column] = 1
        for other, share in zip(containing, shares, strict=True):
            parts = [(index, pick) for index, pick in recipe.columns[other] if index not in own]
            if all(index in of_partners for index, _ in parts):
                contrast[other] = share * math.prod(_picked(of_partners[i], it) for i, it in parts)
        yield Effect(column, shown, contrast)


def _share(recipe: Recipe, column: int, other: int) -> float:
    """How much of `column` there is in the column `other`, apart from its further factors.

    The two can code a factor's levels differently, as in `arm + arm:age`. So the other's coding is
    written in terms of a constant and the codings of the column's own term.
    """
    term = next(columns for columns in recipe.terms.values() if column in columns)
    theirs, share = dict(recipe.columns[other]), 1.0
    for index, pick in recipe.columns[column]:
        if isinstance(pick, int):
            share *= pick == theirs[index]
            continue
        codings = (dict(recipe.columns[place]).get(index) for place in term)
        basis = [it for it in dict.fromkeys(codings) if it is not None]
        if len(basis) < len(pick):
            basis.append((1.0,) * len(pick))
        parts = np.linalg.lstsq(np.transpose(basis), np.asarray(theirs[index]), rcond=None)[0]
        share *= parts[basis.index(pick)]
    return share if abs(share) > _NEGLIGIBLE else 0.0


def _evaluated(recipe: Recipe, index: int, setting: Setting) -> int | np.ndarray:
    """A factor under a setting: the position of its level, or its numbers."""
    factor = recipe.factors[index]
    table = Table(pd.DataFrame({name: [setting[name]] for name, _ in factor.inputs}))
    inputs = replace(recipe, factors=(factor,)).read(table)
    values = apply_factor(factor, [inputs[name, its is not None] for name, its in factor.inputs])
    if isinstance(values, pd.Categorical):
        return int(values.codes[0])
    if not np.isfinite(values).all():
        where = ", ".join(f"{name} = {show(setting[name])}" for name, _ in factor.inputs)
        raise DataError(f"The term {show(factor.name)} is infinite or undefined at {where}.")
    return values[0]


def _picked(values: int | np.ndarray, pick: int | tuple[float, ...]) -> float:
    """One column of a factor: a level's coding, or one of its numbers."""
    return float(np.asarray(pick)[values] if isinstance(values, int) else values[pick])
