"""A smooth as JSON values, and back. What comes back is checked."""

from collections.abc import Sequence
from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from pslib_jax.data.formula.contrasts import Column
from pslib_jax.data.formula.smooths.basis import Smooth
from pslib_jax.data.formula.smooths.by import By, Product
from pslib_jax.data.layouts import (
    COUNT,
    FLAG,
    NUMBER,
    POSITIVE,
    TEXT,
    MayLack,
    OrNull,
    naming,
    require,
)

_BY = {
    "term": TEXT,
    "variable": TEXT,
    "level": OrNull(TEXT),
    "columns": [COUNT],
    "weights": [NUMBER],
    "products": [(COUNT, COUNT, NUMBER, COUNT, NUMBER)],
}
SMOOTH_LAYOUT = {
    "name": TEXT,
    "text": TEXT,
    "variables": [TEXT],
    "linear": [COUNT],
    "start": COUNT,
    "bounds": ([NUMBER], [NUMBER]),
    "scale": [POSITIVE],
    "knots": [[NUMBER]],
    "loadings": [[NUMBER]],
    "by": MayLack(_BY),
    "is_tempered": MayLack(FLAG),
}


def dump_smooth(smooth: Smooth) -> dict[str, Any]:
    """Its fields, as `SMOOTH_LAYOUT` has them."""
    saved = {name: np.asarray(it).tolist() for name, it in vars(smooth).items() if name != "by"}
    if (by := smooth.by) is not None:
        saved["by"] = asdict(by) | {
            "columns": list(by.columns),
            "weights": list(by.weights),
            "products": [list(astuple(product)) for product in by.products],
        }
    return saved


def restore_smooth(saved: Any, columns: Sequence[Column], start: int, field: str) -> Smooth:
    """The smooth of a design with these `columns`, whose own begin at `start` in the basis."""
    variables, linear = tuple(saved["variables"]), tuple(saved["linear"])
    d = len(variables)
    require(d in (1, 2), f"{field}.variables", "must name one or two")
    is_one_each = len(set(linear)) == len(linear) == d
    are_effects = all(0 < column < len(columns) for column in linear)
    require(
        is_one_each and are_effects,
        f"{field}.linear",
        "must give a column for each of its variables",
    )
    require(saved["start"] == start, f"{field}.start", "is not where the loadings before it end")
    num_knots, width = len(saved["knots"]), max([1, *map(len, saved["loadings"])])
    # 1 and the arguments; then a function for each inner knot of a curve, or each of a surface.
    functions = 1 + d + (num_knots - 2 if d == 1 else num_knots)
    shapes = {
        "bounds": (2, d),
        "scale": (d,),
        "knots": (num_knots, d),
        "loadings": (functions, width),
    }
    arrays: dict[str, Any] = {}
    for name, shape in shapes.items():
        with naming(f"{field}.{name}"):
            arrays[name] = np.array(saved[name], np.float64)
        require(
            arrays[name].shape == shape,
            f"{field}.{name}",
            "does not match the knots or the variables",
        )
    in_order = d == 2 or (np.diff(arrays["knots"][:, 0]) > 0).all()
    require(in_order, f"{field}.knots", "is out of order")
    require(np.less(*arrays["bounds"]).all(), f"{field}.bounds", "is out of order")
    by = _by(saved["by"], linear, columns, f"{field}.by") if "by" in saved else None
    optional: dict[str, Any] = {"by": by, "is_tempered": saved.get("is_tempered", False)}
    return Smooth(saved["name"], saved["text"], variables, linear, start, **arrays, **optional)


def _by(saved: Any, linear: Sequence[int], columns: Sequence[Column], field: str) -> By:
    own, weights = tuple(saved["columns"]), tuple(map(float, saved["weights"]))
    are_columns = len(own) > 1 and own[0] == 0 and max(own) < len(columns)
    require(are_columns, f"{field}.columns", "must give the intercept, then a main effect")
    require(len(weights) == len(own), f"{field}.weights", "must have a number for each column")
    products = tuple(Product(*it) for it in saved["products"])
    is_complete = [(it.x, it.g) for it in products] == [(x, g) for x in linear for g in own[1:]]
    are_products = is_complete and all(
        it.column < len(columns) and set(columns[it.column]) == {*columns[it.x], *columns[it.g]}
        for it in products
    )
    require(are_products, f"{field}.products", "does not match schema.columns")
    return By(saved["term"], saved["variable"], saved["level"], own, weights, products)
