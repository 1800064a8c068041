"""A schema as JSON values, and back. What comes back is checked as a stranger's file would be."""

import math
from typing import Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.data.formula.contrasts import Column
from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.formula.factors import Factor, Levels
from pslib_jax.data.formula.interpreter import outside_language
from pslib_jax.data.limits import MAX_COEFFICIENTS
from pslib_jax.data.messages import show
from pslib_jax.data.outcomes.events import EventCoding
from pslib_jax.data.outcomes.follow_up import ROLES, Roles
from pslib_jax.data.outcomes.times import SECONDS


def dump(roles: Roles, formula: str, recipe: Recipe) -> dict[str, Any]:
    """Lists, dicts, text and finite numbers. No order of a dict's keys is relied on."""
    coding = roles.coding
    return {
        **{field: getattr(roles, field) for field in (*ROLES, "time_unit", "missing")},
        "coding": coding and {"events": list(coding.events), "censored": list(coding.censored)},
        "formula": formula,
        "names": list(recipe.names),
        "terms": [[t, recipe.term_formulas[t], list(at)] for t, at in recipe.terms.items()],
        "columns": [
            [[i, pick if isinstance(pick, int) else list(pick)] for i, pick in column]
            for column in recipe.columns
        ],
        "factors": [_dump_factor(factor) for factor in recipe.factors],
    }


def restore(saved: Any) -> tuple[Roles, str, Recipe]:
    """The inverse of `dump`."""
    try:
        return _roles(saved), _typed(saved["formula"], str), _recipe(saved)
    except DataError:
        raise
    except (LookupError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        raise DataError(
            f"The saved description of the table is damaged ({type(error).__name__}: {error}). "
            "Fit and save the model again."
        ) from error


def _dump_factor(factor: Factor) -> dict[str, Any]:
    if factor.trusted:
        raise DataError(
            f"This fit cannot be saved: the term {show(factor.name)} is general Python, and a "
            "saved fit may hold only arithmetic, comparisons, NumPy's elementwise functions and "
            "formulaic's transforms. Compute it as a column of the table, and fit again."
        )
    return {
        "name": factor.name,
        "code": factor.code,
        "inputs": [[name, None if its is None else list(its)] for name, its in factor.inputs],
        "state": _dump_state(factor.state),
        "levels": None if factor.levels is None else list(factor.levels),
    }


def _dump_state(value: Any) -> Any:
    if isinstance(value, dict):
        return {"items": [[key, _dump_state(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": _dump_state(value.tolist())}
    if isinstance(value, list | tuple):
        return [_dump_state(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"array": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def _state(value: Any) -> Any:
    if isinstance(value, dict) and "array" in value:
        return np.array(_state(value["array"]), dtype=np.float64)
    if isinstance(value, dict):
        return {_typed(key, str, int): _state(item) for key, item in value["items"]}
    if isinstance(value, list):
        return [_state(item) for item in value]
    return _typed(value, str, int, float, bool, type(None))


def _typed(value: Any, *types: type) -> Any:
    _require(type(value) in types, f"unexpected value {show(value)}")
    _require(not isinstance(value, int | float) or math.isfinite(value), "a number is not finite")
    return value


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _levels(saved: Any) -> Levels | None:
    if saved is None:
        return None
    levels = tuple(_typed(level, str, int, float, bool) for level in _typed(saved, list))
    _require(0 < len(levels) == len(set(levels)), "levels are missing or repeated")
    return levels


def _roles(saved: Any) -> Roles:
    columns = {role: _typed(saved[role], str, type(None)) for role in ROLES}
    _typed(columns["duration_col"], str)
    _require(saved["time_unit"] in (None, *SECONDS), "unknown unit of time")
    _require(saved["missing"] in ("error", "drop"), "unknown rule for missing values")
    coding = saved["coding"]
    if coding is not None:
        groups = (_typed(coding[group], list) for group in ("events", "censored"))
        coding = EventCoding(*(tuple(_typed(k, str, float, int) for k in g) for g in groups))
    return Roles(**columns, time_unit=saved["time_unit"], coding=coding, missing=saved["missing"])


def _factor(saved: Any) -> Factor:
    name, code = _typed(saved["name"], str), _typed(saved["code"], str)
    inputs = tuple((_typed(column, str), _levels(levels)) for column, levels in saved["inputs"])
    _require(len(inputs) > 0, "a term has no columns")
    if (fault := outside_language(code, len(inputs))) is not None:
        raise DataError(
            f"The saved term {show(name)} holds {show(fault)}, which a saved fit may not. It was "
            "not run. The file has been altered: fit and save the model again."
        )
    state = _typed(_state(saved["state"]), dict)
    return Factor(name, code, inputs, state, _levels(saved["levels"]))


def _column(saved: Any, factors: tuple[Factor, ...]) -> Column:
    parts = []
    for i, pick in _typed(saved, list):
        _require(0 <= _typed(i, int) < len(factors), "a column uses an unknown factor")
        levels = factors[i].levels
        if levels is None:
            _require(_typed(pick, int) >= 0, "a column has a negative position")
        else:
            pick = tuple(float(_typed(value, int, float)) for value in _typed(pick, list))
            _require(len(pick) == len(levels), "contrasts do not match their levels")
        parts.append((i, pick))
    return tuple(parts)


def _recipe(saved: Any) -> Recipe:
    names = tuple(_typed(name, str) for name in _typed(saved["names"], list))
    _require(len(set(names)) == len(names) <= MAX_COEFFICIENTS, "repeated or too many names")
    factors = tuple(_factor(factor) for factor in _typed(saved["factors"], list))
    columns = tuple(_column(column, factors) for column in saved["columns"])
    _require(len(columns) == len(names), "the columns do not match their names")
    _require(names[0] == "Intercept" and columns[0] == (), "there is no intercept")
    terms = {_typed(t, str): tuple(_typed(i, int) for i in at) for t, _, at in saved["terms"]}
    covered = [i for positions in terms.values() for i in positions]
    _require(covered == list(range(len(names))), "the terms do not match the columns")
    texts = {term: _typed(text, str) for term, text, _ in saved["terms"]}
    return Recipe(names, columns, factors, terms, texts)
