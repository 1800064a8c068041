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
from pslib_jax.data.formula.smooths.saving import SMOOTH_LAYOUT, dump_smooth, restore_smooth
from pslib_jax.data.layouts import (
    COUNT,
    FLAG,
    LEVEL,
    NOT_NEGATIVE,
    NUMBER,
    POSITIVE,
    TEXT,
    WHOLE,
    Damage,
    Kind,
    MayLack,
    OrNull,
    check,
    is_finite,
    naming,
    one_of,
    require,
)
from pslib_jax.data.limits import MAX_COEFFICIENTS
from pslib_jax.data.messages import show
from pslib_jax.data.outcomes.clocks.clock import CENSORINGS, READINGS, Clock, Closing
from pslib_jax.data.outcomes.clocks.ticks import Grid
from pslib_jax.data.outcomes.events import EventCoding
from pslib_jax.data.outcomes.roles import ROLES
from pslib_jax.data.outcomes.times import SECONDS
from pslib_jax.data.study.groupings import RANDOM_LAYOUT, RandomDesign
from pslib_jax.data.study.strata import Strata

# What formats 1 and 2 lack, at the values that leave their fits as they were.
_WHERE_ABSENT: dict[str, Any] = {
    "cluster_col": None,
    "expected_col": None,
    "robust": False,
    "warnings": [],
    "usual_values": [],
    "random": RandomDesign().dump(),
}
_LEVELS = OrNull([LEVEL])
_PICK = Kind(
    "a position, or a number for each level",
    lambda it: all(map(is_finite, it)) if isinstance(it, list) else COUNT.admits(it),
)
_LAYOUT = {
    **{role: OrNull(TEXT) for role in ROLES},
    "duration_col": TEXT,
    "strata_cols": [TEXT],
    "time_unit": OrNull(one_of(SECONDS)),
    "missing": one_of(["error", "drop"]),
    "robust": FLAG,
    "coding": OrNull({"events": [LEVEL], "censored": [LEVEL]}),
    "formula": TEXT,
    "notes": [TEXT],
    "warnings": [TEXT],
    "strata": [[LEVEL]],
    "clock": {
        "tick": NOT_NEGATIVE,
        "slack": NOT_NEGATIVE,
        "origin": MayLack(NOT_NEGATIVE),
        "early": MayLack(NOT_NEGATIVE),
        "rounded_down": MayLack(FLAG),
        "rounding": MayLack(one_of(READINGS)),
        "censoring": MayLack(one_of(CENSORINGS)),
        "closing": MayLack(OrNull((WHOLE, POSITIVE))),
    },
    "names": [TEXT],
    "terms": [(TEXT, TEXT, [COUNT])],
    "columns": [[(COUNT, _PICK)]],
    "factors": [
        {"name": TEXT, "code": TEXT, "inputs": [(TEXT, _LEVELS)], "state": {}, "levels": _LEVELS}
    ],
    "offsets": [(TEXT, COUNT)],
    "usual_values": [(TEXT, [NUMBER])],
    "smooths": [SMOOTH_LAYOUT],
    "random": RANDOM_LAYOUT,
}


def dump(
    recipe: Recipe,
    coding: EventCoding | None,
    stratification: Strata,
    random: RandomDesign,
    clock: Clock,
    **plain: Any,
) -> dict[str, Any]:
    """A schema's fields as lists, dicts, text and finite numbers, in no order that is relied on."""
    del plain["group_cols"]  # they are those of `random`
    return {
        **{name: list(it) if isinstance(it, tuple) else it for name, it in plain.items()},
        "coding": coding and {"events": list(coding.events), "censored": list(coding.censored)},
        "strata": [list(member) for member in stratification.members],
        "random": random.dump(),
        "clock": _dump_clock(clock),
        "smooths": [dump_smooth(smooth) for smooth in recipe.smooths],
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
        check(saved, {}, "schema")
        saved = _WHERE_ABSENT | saved
        check(saved, _LAYOUT, "schema")
        random = RandomDesign.restore(saved["random"], len(saved["names"]), "schema.random")
        return {
            **_roles(saved),
            "group_cols": random.columns,
            "random": random,
            "formula": saved["formula"],
            "recipe": _with_specials(_recipe(saved), saved),
            "stratification": _strata(saved),
            "clock": _clock(saved["clock"]),
            "notes": tuple(saved["notes"]),
            "warnings": tuple(saved["warnings"]),
        }
    except Damage as error:
        raise DataError(
            f"The saved fit is damaged or was edited: {error}. Copy it again, or fit and save the "
            "model again."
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
        return {key: _state(item) for key, item in value["items"]}
    if isinstance(value, list):
        return [_state(item) for item in value]
    if value is not None and not LEVEL.admits(value):
        raise ValueError("a number is not finite")
    return value


def _require(condition: Any, field: str, fault: str) -> None:
    require(condition, f"schema.{field}", fault)


def _levels(saved: list[Any] | None, field: str) -> Levels | None:
    if saved is None:
        return None
    _require(0 < len(saved) == len(set(saved)), field, "has no levels, or repeats one")
    return tuple(saved)


def _roles(saved: Any) -> dict[str, Any]:
    coding = saved["coding"] and EventCoding(
        tuple(saved["coding"]["events"]), tuple(saved["coding"]["censored"])
    )
    plain = {name: saved[name] for name in (*ROLES, "time_unit", "missing", "robust")}
    return {**plain, "coding": coding, "strata_cols": tuple(saved["strata_cols"])}


def _strata(saved: Any) -> Strata:
    members, width = tuple(map(tuple, saved["strata"])), len(saved["strata_cols"])
    is_full = {len(member) for member in members} == ({width} if width else set())
    _require(is_full, "strata", "must have a level for each of schema.strata_cols")
    _require(len(set(members)) == len(members), "strata", "repeats a stratum")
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
    grid = Grid(*(float(saved[name]) for name in Grid._fields))
    for name, part in grid._asdict().items():
        _require(part <= grid.tick, f"clock.{name}", "exceeds schema.clock.tick")
    if "rounding" not in saved:
        _require("rounded_down" in saved, "clock.rounding", "is missing, and so is rounded_down")
        saved["rounding"] = "down" if saved["rounded_down"] else "up"
    closing = saved["closing"] and Closing(saved["closing"][0], float(saved["closing"][1]))
    return Clock(grid, saved["rounding"], saved["censoring"], closing)


def _factor(saved: Any, field: str) -> Factor:
    name, code = saved["name"], saved["code"]
    inputs = tuple((column, _levels(its, f"{field}.inputs")) for column, its in saved["inputs"])
    _require(inputs, f"{field}.inputs", "is empty")
    if (fault := outside_language(code, len(inputs))) is not None:
        raise DataError(
            f"The saved term {show(name)} holds {show(fault)}, which a saved fit may not. It was "
            f"not run. The field schema.{field} has been altered: fit and save the model again."
        )
    with naming(f"schema.{field}.state"):
        state = dict(_state(saved["state"]).items())
    levels = _levels(saved["levels"], f"{field}.levels")
    if code == "x0":
        is_same = set(levels or ()) == set(inputs[0][1] or ())
        _require(is_same, f"{field}.levels", "differs from the levels in its inputs")
    return Factor(name, code, inputs, state, levels)


def _column(saved: Any, factors: tuple[Factor, ...], field: str) -> Column:
    parts = []
    for i, pick in saved:
        _require(i < len(factors), field, "uses a factor that is not in schema.factors")
        if (levels := factors[i].levels) is None:
            is_matched = isinstance(pick, int)
        else:
            is_matched = isinstance(pick, list) and len(pick) == len(levels)
        _require(is_matched, field, f"does not match schema.factors[{i}].levels")
        parts.append((i, pick if levels is None else tuple(map(float, pick))))
    return tuple(parts)


def _recipe(saved: Any) -> Recipe:
    names = tuple(saved["names"])
    is_distinct = len(set(names)) == len(names) <= MAX_COEFFICIENTS
    _require(is_distinct, "names", "repeats a name, or has too many")
    _require(names[:1] == ("Intercept",), "names", 'must start with "Intercept"')
    factors = tuple(_factor(it, f"factors[{i}]") for i, it in enumerate(saved["factors"]))
    columns = tuple(_column(it, factors, f"columns[{i}]") for i, it in enumerate(saved["columns"]))
    is_matched = len(columns) == len(names) and columns[0] == () and all(columns[1:])
    _require(is_matched, "columns", "does not match schema.names")
    terms = {term: tuple(at) for term, _, at in saved["terms"]}
    covered = [i for positions in terms.values() for i in positions]
    _require(covered == list(range(len(names))), "terms", "does not match schema.names")
    texts = {term: text for term, text, _ in saved["terms"]}
    return Recipe(names, columns, factors, terms, texts)


def _with_specials(recipe: Recipe, saved: Any) -> Recipe:
    offsets = dict(saved["offsets"])
    numeric = {i for i, factor in enumerate(recipe.factors) if factor.levels is None}
    _require(numeric.issuperset(offsets.values()), "offsets", "must use numeric schema.factors")
    used = {factor for column in recipe.columns for factor, _ in column}.union(offsets.values())
    _require(numeric <= used, "offsets", "and schema.columns leave one of schema.factors unused")
    for i, smooth in enumerate(saved["smooths"]):
        restored = restore_smooth(
            smooth, recipe.columns, recipe.basis_width, f"schema.smooths[{i}]"
        )
        recipe = replace(recipe, smooths=(*recipe.smooths, restored))
    _require(recipe.basis_width <= MAX_COEFFICIENTS, "smooths", "has too many columns")
    usual_values = {name: tuple(map(float, values)) for name, values in saved["usual_values"]}
    _require(all(usual_values.values()), "usual_values", "has a column with no value")
    return replace(recipe, offsets=offsets, usual_values=usual_values)
