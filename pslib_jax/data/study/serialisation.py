"""A schema as JSON values, and back. What comes back is checked as a stranger's file would be."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.data.formula.contrasts import Column
from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.formula.factors import Factor, Levels
from pslib_jax.data.formula.interpreter import outside_language
from pslib_jax.data.formula.smooths import Smooth
from pslib_jax.data.limits import MAX_COEFFICIENTS
from pslib_jax.data.messages import show
from pslib_jax.data.outcomes.clocks.clock import CENSORINGS, READINGS, Clock, Closing
from pslib_jax.data.outcomes.clocks.ticks import Grid
from pslib_jax.data.outcomes.events import EventCoding
from pslib_jax.data.outcomes.roles import ROLES
from pslib_jax.data.outcomes.times import SECONDS
from pslib_jax.data.study.strata import Strata

# What formats 1 and 2 lack, at the values that leave their fits as they were.
_WHERE_ABSENT: dict[str, Any] = {
    "cluster_col": None,
    "robust": False,
    "warnings": [],
    "usual_values": [],
}


def dump(
    recipe: Recipe, coding: EventCoding | None, stratification: Strata, clock: Clock, **plain: Any
) -> dict[str, Any]:
    """A schema's fields as lists, dicts, text and finite numbers, in no order that is relied on."""
    return {
        **{name: list(it) if isinstance(it, tuple) else it for name, it in plain.items()},
        "coding": coding and {"events": list(coding.events), "censored": list(coding.censored)},
        "strata": [list(member) for member in stratification.members],
        "clock": _dump_clock(clock),
        "smooths": [
            {name: np.asarray(it).tolist() for name, it in vars(smooth).items()}
            for smooth in recipe.smooths
        ],
        "offsets": [[text, factor] for text, factor in recipe.offsets.items()],
        "usual_values": [[name, list(values)] for name, values in recipe.usual_values.items()],
        "names": list(recipe.names),
        "terms": [[t, recipe.term_formulas[t], list(at)] for t, at in recipe.terms.items()],
        "columns": [
            [[i, pick if isinstance(pick, int) else list(pick)] for i, pick in column]
            for column in recipe.columns
        ],
        "factors": [_dump_factor(factor) for factor in recipe.factors],
    }


def restore(saved: Any) -> dict[str, Any]:
    """The inverse of `dump`."""
    try:
        saved = _WHERE_ABSENT | saved
        return {
            **_roles(saved),
            "formula": _typed(saved["formula"], str),
            "recipe": _with_specials(_recipe(saved), saved),
            "stratification": _strata(saved),
            "clock": _clock(saved["clock"]),
            "notes": _texts(saved["notes"]),
            "warnings": _texts(saved["warnings"]),
        }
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


def _roles(saved: Any) -> dict[str, Any]:
    columns = {role: _typed(saved[role], str, type(None)) for role in ROLES}
    _typed(columns["duration_col"], str)
    _require(saved["time_unit"] in (None, *SECONDS), "unknown unit of time")
    _require(saved["missing"] in ("error", "drop"), "unknown rule for missing values")
    coding = saved["coding"]
    if coding is not None:
        groups = (_typed(coding[group], list) for group in ("events", "censored"))
        coding = EventCoding(*(tuple(_typed(k, str, float, int) for k in g) for g in groups))
    rules = {name: saved[name] for name in ("time_unit", "missing")}
    rules["robust"] = _typed(saved["robust"], bool)
    return {**columns, **rules, "coding": coding, "strata_cols": _texts(saved["strata_cols"])}


def _texts(saved: Any) -> tuple[str, ...]:
    return tuple(_typed(text, str) for text in _typed(saved, list))


def _strata(saved: Any) -> Strata:
    members = tuple(
        tuple(_typed(level, str, int, float, bool) for level in _typed(member, list))
        for member in _typed(saved["strata"], list)
    )
    width = len(saved["strata_cols"])
    _require({len(m) for m in members} == ({width} if width else set()), "strata lack columns")
    _require(len(set(members)) == len(members), "strata are repeated")
    return Strata(members)


def _dump_clock(clock: Clock) -> dict[str, Any]:
    return {
        **{name: float(value) for name, value in clock.grid._asdict().items()},
        "rounding": clock.rounding,
        "censoring": clock.censoring,
        "closing": clock.closing and list(clock.closing),
    }


def _clock(saved: Any) -> Clock:
    """Formats 1 and 2 have only the tick, its slack, and whether times were rounded down."""
    saved = {"origin": 0.0, "early": 0.0, "censoring": "end", "closing": None} | saved
    grid = Grid(*(float(_typed(saved[name], int, float)) for name in Grid._fields))
    in_range = all(0 <= part <= grid.tick < np.inf for part in grid)
    _require(in_range, "the clock's tick is out of range")
    if "rounding" not in saved:
        saved["rounding"] = "down" if _typed(saved["rounded_down"], bool) else "up"
    is_known = saved["rounding"] in READINGS and saved["censoring"] in CENSORINGS
    _require(is_known, "the clock is of an unknown kind")
    closing = None
    if saved["closing"] is not None:
        place, time = _typed(saved["closing"], list)
        closing = Closing(_typed(place, int), float(_typed(time, int, float)))
        _require(0 < closing.time < np.inf, "the end of follow-up is out of range")
    return Clock(grid, saved["rounding"], saved["censoring"], closing)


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


def _with_specials(recipe: Recipe, saved: Any) -> Recipe:
    offsets = {_typed(text, str): _typed(i, int) for text, i in saved["offsets"]}
    numeric = {i for i, factor in enumerate(recipe.factors) if factor.levels is None}
    _require(numeric.issuperset(offsets.values()), "an offset is not a numeric factor")
    for smooth in _typed(saved["smooths"], list):
        recipe = replace(recipe, smooths=(*recipe.smooths, _smooth(smooth, recipe)))
    _require(recipe.basis_width <= MAX_COEFFICIENTS, "the smooths have too many columns")
    usual_values = {
        _typed(name, str): tuple(float(_typed(value, int, float)) for value in values)
        for name, values in saved["usual_values"]
    }
    _require(all(usual_values.values()), "a column has no usual value")
    return replace(recipe, offsets=offsets, usual_values=usual_values)


def _smooth(saved: Any, before: Recipe) -> Smooth:
    arrays = [np.array(saved[k], np.float64) for k in ("bounds", "scale", "knots", "loadings")]
    bounds, scale, knots, loadings = arrays
    variables, linear = _texts(saved["variables"]), tuple(_typed(i, int) for i in saved["linear"])
    d = len(variables)
    _require(d in (1, 2) and len(linear) == d, "a smooth has the wrong number of arguments")
    _require(all(0 < i < len(before.names) for i in linear), "a smooth uses an unknown column")
    _require(_typed(saved["start"], int) == before.basis_width, "the smooths' columns overlap")
    functions = len(knots) + (0 if d == 1 else 3)
    shapes = [(2, d), (d,), (len(knots), d), (functions, max(loadings.shape[-1], 1))]
    _require([array.shape for array in arrays] == shapes, "a smooth has the wrong shape")
    _require(all(np.isfinite(array).all() for array in arrays), "a smooth is not finite")
    in_order = d == 2 or (np.diff(knots[:, 0]) > 0).all()
    _require(bool(in_order and (scale > 0).all()), "a smooth's knots are out of order")
    name, text = _typed(saved["name"], str), _typed(saved["text"], str)
    return Smooth(name, text, variables, linear, saved["start"], bounds, scale, knots, loadings)
