"""The expressions that a saved fit may hold, and an interpreter for them that never calls eval.

The language is arithmetic, comparisons, NumPy's elementwise functions and formulaic's transforms,
over the columns x0, x1, ... and literals. It has no other names, attributes or subscripts.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.data.formula import transforms

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.BitXor: np.logical_xor,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
UFUNCS = {
    f"np.{name}": function
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and function.nout == 1 and function.signature is None
} | {name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2", "sqrt", "abs")}
_MAX_LENGTH = 10_000


def outside_language(code: str, num_columns: int) -> str | None:
    """The first part of `code` that is not in the language, or None if all of it is."""
    if len(code) > _MAX_LENGTH:
        return "an expression of that length"
    try:
        return _fault(ast.parse(code, mode="eval").body, {f"x{i}" for i in range(num_columns)})
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return "text that is not an expression"


def interpret(code: str, columns: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """The value of code in the language. Transforms keep what they learn in `state`."""

    def value(node: ast.expr) -> Any:
        if _is_literal(node):
            return ast.literal_eval(node)
        match node:
            case ast.Name(id=name) if name in columns:
                return columns[name]
            case ast.BinOp(left, op, right):
                return _ARITHMETIC[type(op)](number(left), number(right))
            case ast.UnaryOp(op, operand):
                return _ARITHMETIC[type(op)](number(operand))
            case ast.Compare(left, [op], [right]):
                sides = value(left), value(right)
                if any(isinstance(side, np.ndarray) and pd.isna(side).any() for side in sides):
                    raise ValueError("it compares values that are undefined in some rows")
                return np.asarray(COMPARISONS[type(op)](*sides))
            case ast.Call(func, args, keywords):
                name = ast.unparse(func)
                if name in UFUNCS:
                    return UFUNCS[name](*map(number, args))
                options = {str(keyword.arg): value(keyword.value) for keyword in keywords}
                if name in transforms.STATEFUL:
                    options["state"] = state.setdefault(ast.unparse(node), {})
                return transforms.lookup(name)(*map(value, args), **options)
        name = ast.unparse(node)
        return _CONSTANTS[name] if name in _CONSTANTS else transforms.lookup(name)()

    def number(node: ast.expr) -> np.ndarray:
        return transforms.numeric(value(node))

    return value(ast.parse(code, mode="eval").body)


def _is_literal(node: ast.expr | None) -> bool:
    match node:
        case ast.Constant(value):
            return value is None or isinstance(value, bool | int | float | str)
        case ast.UnaryOp(ast.USub(), ast.Constant(value)):
            return isinstance(value, int | float)
        case ast.List(items) | ast.Tuple(items):
            return all(map(_is_literal, items))
        case ast.Dict(keys, values):
            return all(map(_is_literal, [*keys, *values]))
    return False


def _fault(node: ast.expr, columns: set[str]) -> str | None:
    parts: list[ast.expr]
    match node:
        case _ if _is_literal(node):
            return None
        case ast.Name() | ast.Attribute():
            name = ast.unparse(node)
            known = name in columns or name in _CONSTANTS or name in transforms.CONTRASTS
            return None if known else name
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            parts = [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
            parts = [operand]
        case ast.Compare(left, [op], [right]) if type(op) in COMPARISONS:
            parts = [left, right]
        case ast.Call(func, args, keywords):
            name = ast.unparse(func)
            if name in UFUNCS:  # a further argument would be an array to overwrite
                allowed = len(args) == UFUNCS[name].nin and not keywords
            else:
                named = all(k.arg and k.arg != "state" and k.arg[0] != "_" for k in keywords)
                allowed = named and name in transforms.NAMES
            if not allowed:
                return f"{name}(...)"
            parts = [*args, *(keyword.value for keyword in keywords)]
        case _:
            return ast.unparse(node)
    return next(filter(None, (_fault(part, columns) for part in parts)), None)
