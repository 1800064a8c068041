"""The effect of a term that is part of an interaction, at given values of its partners.

In `arm * age` the log hazard ratio of `arm` is b[arm] + age * b[arm:age], so its own coefficient is
its effect at age 0. In general, an effect is a sum over the coefficients whose columns contain all
of its factors. Their other factors are its *partners*.

Under `s(age, by=arm)` the effect of `arm` also has the difference of the arms' curves at that age.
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
from pslib_jax.data.formula.factors import Factor, apply_factor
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
    curves: np.ndarray | None = None  # (q,) and this times those of the smooths' basis


def plain_effects(recipe: Recipe) -> list[Effect]:
    """Each coefficient but the intercept, as it is."""
    unit = np.eye(len(recipe.names))
    return [Effect(column, {}, unit[column]) for column in range(1, len(unit))]


def shown_effects(recipe: Recipe) -> list[Effect]:
    """Each coefficient but the intercept; in an interaction, at values that occur in the study."""
    effects: list[Effect] = []
    for column, containing in enumerate(_containing(recipe)[1:], start=1):
        names = _partner_columns(recipe, column, containing)
        choices = {name: _usual_values(recipe, name) for name in names}
        if math.prod(map(len, choices.values())) > _MOST_SETTINGS:
            choices = {name: [_held_value(recipe, name)] for name in names}
        effects += _effects(recipe, column, containing, choices)
    return effects


def effects_at(recipe: Recipe, at: Mapping[str, Sequence[Any]]) -> list[Effect]:
    """Each coefficient but the intercept, at every combination of its partners' values in `at`."""
    effects: list[Effect] = []
    used: list[str] = []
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


def rows_along(recipe: Recipe, values: Mapping[int, np.ndarray]) -> tuple[np.ndarray, Setting]:
    """Rows (m, p) in which only some factors vary, and the values at which their partners stay.

    `values` has, by a factor's position, the positions (m,) of its levels or its numbers (m,).
    Every other factor is 0.
    """
    involved = [at for at, column in enumerate(recipe.columns) if values.keys() & dict(column)]
    partners = {index for at in involved for index, _ in recipe.columns[at]} - values.keys()
    names = (name for index in sorted(partners) for name, _ in recipe.factors[index].inputs)
    setting = {name: _usual_values(recipe, name)[0] for name in names}
    of_partners, shown = _of_partners(recipe, sorted(partners), setting)
    design = np.ones((len(next(iter(values.values()))), len(recipe.names)))
    for at, column in enumerate(recipe.columns):
        for index, pick in column:
            if index in values:
                own = values[index]
                design[:, at] *= own if isinstance(pick, int) else np.asarray(pick)[own]
            else:
                design[:, at] *= _picked(of_partners[index], pick) if index in of_partners else 0
    return recipe.centre(design), shown


def at_absent_zero(recipe: Recipe, design: np.ndarray) -> dict[int, int]:
    """The coefficients that are effects where a partner is 0, though no row comes near that.

    Returns:
        By such a coefficient's position, that of the partner among the factors.
    """
    found = {}
    centred = {it.column for smooth in recipe.smooths if smooth.by for it in smooth.by.products}
    for column, containing in enumerate(_containing(recipe)[1:], start=1):
        for partner in _partners(recipe, column, [it for it in containing if it not in centred]):
            values = _numbers_of(recipe, design, partner, column)
            if len(values) and max(values.min(), -values.max()) > values.std():
                found[column] = partner
    return found


def _numbers_of(recipe: Recipe, design: np.ndarray, partner: int, column: int) -> np.ndarray:
    """A partner that is one number: from its own column, or a product with `column`."""
    if any((partner, 1) in parts for parts in recipe.columns):
        return np.empty(0)
    places = {frozenset(parts): place for place, parts in enumerate(recipe.columns)}
    if (alone := places.get(frozenset({(partner, 0)}))) is not None:
        return design[:, alone]
    if (both := places.get(frozenset({(partner, 0), *recipe.columns[column]}))) is not None:
        rows = design[:, column] != 0
        return np.asarray(design[rows, both] / design[rows, column])
    return np.empty(0)


def with_usual_values(recipe: Recipe, inputs: Inputs, weights: np.ndarray) -> Recipe:
    """The recipe, with the values at which to show each numeric partner that `inputs` has."""
    partners = {
        index
        for column, containing in enumerate(_containing(recipe)[1:], start=1)
        for index in _partners(recipe, column, containing)
    }
    usual: dict[str, tuple[float, ...]] = {}
    for factor in (recipe.factors[index] for index in sorted(partners)):
        for name, levels in factor.inputs:
            values = inputs.get((name, False))
            if levels is None and isinstance(values, np.ndarray):
                found = _representative(factor, values[weights > 0], weights[weights > 0])
                usual[name] = tuple(sorted({*usual.get(name, ()), *found}))
    return replace(recipe, usual_values=usual)


def _representative(factor: Factor, values: np.ndarray, weights: np.ndarray) -> list[float]:
    """Values of one of a factor's columns: all if there are few, and else the quartiles.

    A factor such as I(age > 75) gets the median of each of its classes, and a column that is mostly
    one value gets that value and the median of the others.
    """
    if len(distinct := np.unique(values)) <= _FEW_VALUES:
        return list(distinct.tolist())
    if (classes := _classes(factor, values)) is None:
        quartiles = _quantiles(values, weights, _QUARTILES)
        if len(set(quartiles)) > 1:
            return quartiles
        classes = values == quartiles[0]
    members = (classes == it for it in np.unique(classes))
    return [_quantiles(values[rows], weights[rows], (0.5,))[0] for rows in members]


def _classes(factor: Factor, values: np.ndarray) -> np.ndarray | None:
    """Each row's class, if the factor sorts one column's numbers into levels or a few steps."""
    if len(factor.inputs) > 1:
        return None
    result = apply_factor(factor, [values])
    if isinstance(result, pd.Categorical):
        return np.asarray(result.codes)
    is_steps = result.shape[1] == 1 and len(pd.unique(result[:, 0])) <= _FEW_VALUES
    return result[:, 0] if is_steps else None


def _quantiles(values: np.ndarray, weights: np.ndarray, shares: Sequence[float]) -> list[float]:
    """To two digits of the distance between the quartiles, unless that leaves the values' range."""
    low, high, *exact = np.quantile(
        values, [_QUARTILES[0], _QUARTILES[-1], *shares], weights=weights, method="inverted_cdf"
    ).tolist()
    if low == high:
        return list(exact)
    rounded = np.round(exact, 1 - math.floor(math.log10(high - low)))
    is_inside = (values.min() <= rounded) & (rounded <= values.max())
    return list(np.where(is_inside, rounded, exact).tolist())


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
        of_partners, shown = _of_partners(recipe, partners, setting)
        contrast = np.zeros(len(recipe.names))
        contrast[column] = 1
        for other, share in zip(containing, shares, strict=True):
            parts = [(index, pick) for index, pick in recipe.columns[other] if index not in own]
            if all(index in of_partners for index, _ in parts):
                contrast[other] = share * math.prod(_picked(of_partners[i], it) for i, it in parts)
        curves = _in_curves(recipe, contrast, of_partners)
        yield Effect(column, shown, recipe.centre(contrast), curves)


def _of_partners(
    recipe: Recipe, partners: Sequence[int], setting: Setting
) -> tuple[dict[int, int | np.ndarray], Setting]:
    """Each partner under a setting, and the setting as it is to be shown."""
    shown = {name: value for name, value in setting.items() if value is not None}
    of_partners = {}
    for index in partners:
        factor = recipe.factors[index]
        if all(name in shown for name, _ in factor.inputs):
            of_partners[index] = _evaluated(recipe, index, setting)
        else:  # the fit does not know its values, so it stays at 0, and the setting says so
            shown[factor.name] = 0
    return of_partners, shown


def _in_curves(
    recipe: Recipe, contrast: np.ndarray, of_partners: Mapping[int, int | np.ndarray]
) -> np.ndarray | None:
    """(q,) the change in the basis, if the contrast changes the group of some `s(x, by=g)`."""
    change = np.zeros(recipe.basis_width)
    for smooth in recipe.smooths:
        if smooth.by is not None and (step := smooth.by.multiplier(contrast)) != 0:
            parts = (recipe.columns[place][0] for place in smooth.linear)
            point = np.array([_picked(of_partners[index], pick) for index, pick in parts])
            change[smooth.columns] = step * smooth.evaluate(point)[0]
    return change if change.any() else None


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
    if isinstance(pick, tuple):
        return pick[int(values)]
    return float(np.asarray(values)[pick])
