"""Try each transform of a saved formula on one value.

A transform such as `center` that finds no state learns one from the rows that it is given, so a
lost state would change every prediction without a word.
"""

import ast
import copy
import math
from typing import Any

import numpy as np

from pslib_jax.data.formula.design import Recipe
from pslib_jax.data.formula.factors import Factor
from pslib_jax.data.formula.interpreter import UFUNCS, interpret
from pslib_jax.data.formula.transforms import STATEFUL
from pslib_jax.data.layouts import naming, require


def try_transforms(recipe: Recipe) -> None:
    """Raise `Damage` unless each factor can give, from its saved state, the columns in use."""
    widths = []
    for place, factor in enumerate(recipe.factors):
        field = f"schema.factors[{place}]"
        tree = ast.parse(factor.code, mode="eval")
        require(_uses_columns(tree), f"{field}.code", "uses no column")
        levelled = {f"x{i}" for i, (_, levels) in enumerate(factor.inputs) if levels is not None}
        misused = levelled & _arithmetic_operands(tree)
        require(not misused, f"{field}.inputs", "has levels where numbers belong")
        calls = [it for it in ast.walk(tree) if isinstance(it, ast.Call)]
        with naming(f"{field}.state"):
            found = [_width(it, factor) for it in calls if ast.unparse(it.func) in STATEFUL]
        widths.append(max(found, default=1))
    for place, column in enumerate(recipe.columns):
        for index, pick in column:
            require(
                not isinstance(pick, int) or pick < widths[index],
                f"schema.columns[{place}]",
                f"uses a column that the code and state of schema.factors[{index}] do not give",
            )


def _uses_columns(tree: ast.AST) -> bool:
    """In the language, only the columns x0, x1, ... have such names."""
    return any(isinstance(it, ast.Name) and it.id.startswith("x") for it in ast.walk(tree))


def _arithmetic_operands(tree: ast.AST) -> set[str]:
    """The columns that the code does arithmetic on."""
    operands: list[ast.AST] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            operands += ast.iter_child_nodes(node)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in (*STATEFUL, *UFUNCS):
            operands += node.args[:1]
    return {it.id for it in operands if isinstance(it, ast.Name)}


def _width(call: ast.Call, factor: Factor) -> float:
    """How many columns a transform gives; or infinity, if it has no one argument to replace."""
    saved = factor.state[ast.unparse(call)]
    if not call.args or any(map(_uses_columns, [*call.args[1:], *call.keywords])):
        return math.inf
    code = ast.unparse(ast.Call(call.func, [ast.Name("x0"), *call.args[1:]], call.keywords))
    state = {code: copy.deepcopy(dict(saved.items()))}
    mid_range = (saved.get("lower_bound", 0.0) + saved.get("upper_bound", 0.0)) / 2
    with np.errstate(all="ignore"):
        result: Any = interpret(code, {"x0": np.array([mid_range], float)}, state)
    if repr(state[code]) != repr(saved):
        raise ValueError(f"it lacks some of what {factor.name} learned from the table")
    result = getattr(result, "__wrapped__", result)
    columns = np.column_stack(list(result.values()) if isinstance(result, dict) else [result])
    if len(columns) != 1 or not np.isfinite(columns).all():
        raise ValueError(f"it gives {factor.name} no finite value")
    return int(columns.shape[1])
