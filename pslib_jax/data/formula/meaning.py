"""Expressions whose meaning depends on their columns' types, settled or refused at the fit.

The interpreter sees only floats and levels, whereas Python gives `^`, `~`, `+` and `<` a different
meaning for each type. Whatever is let through here means the same in both.
"""

import ast
from typing import NoReturn

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.interpreter import COMPARISONS, UFUNCS
from pslib_jax.data.formula.sources import Source
from pslib_jax.data.messages import listing, show
from pslib_jax.data.tokens import plain

_LOGIC = (ast.BitAnd, ast.BitOr, ast.BitXor)
_BRACKETS = "Put each comparison in brackets, as in I((age > 60) & (dose != 0))."
_COUNT = "To use true and false as numbers, multiply by 1, as in I(1 * a + 1 * b)."


def settle(source: Source, table: Table) -> str:
    """The source's code, with each comparison of ordered levels as the levels that pass it."""
    if source.code == "x0":
        return source.code
    return ast.unparse(_Meaning(source, table).visit(ast.parse(source.code, mode="eval")))


class _Meaning(ast.NodeTransformer):
    def __init__(self, source: Source, table: Table) -> None:
        self.name = source.name
        self.columns = {f"x{i}": table.column(name) for i, (name, _) in enumerate(source.columns)}

    def refuse(self, fault: str, remedy: str) -> NoReturn:
        raise DataError(f"The term {show(self.name)} {fault}. {remedy}")

    def column(self, node: ast.AST) -> pd.Series | None:
        return self.columns.get(node.id) if isinstance(node, ast.Name) else None

    def is_logical(self, node: ast.AST) -> bool:
        """Whether Python would hold its value as true and false."""
        match node:
            case ast.Compare():
                return True
            case ast.Constant(value):
                return isinstance(value, bool)
            case ast.UnaryOp(ast.Invert() | ast.UAdd(), operand):
                return self.is_logical(operand)
            case ast.BinOp(left, op, right) if isinstance(op, (*_LOGIC, ast.Mult)):
                return self.is_logical(left) and self.is_logical(right)
            case ast.Call(func, args):
                name = ast.unparse(func)
                if name in UFUNCS and "?" * len(args) + "->?" in UFUNCS[name].types:
                    always = all(signature[-1] in "?O" for signature in UFUNCS[name].types)
                    return always or all(map(self.is_logical, args))
                if name in ("I", "np.where"):
                    return all(map(self.is_logical, args[name != "I" :]))
                return name.endswith(("isin", "between", "startswith", "endswith", "contains"))
        column = self.column(node)
        return column is not None and pd.api.types.infer_dtype(column) == "boolean"

    def is_real(self, node: ast.AST) -> bool:
        return (column := self.column(node)) is not None and column.dtype.kind == "f"

    def is_flag(self, node: ast.AST) -> bool:
        """Whether it is logical, or holds only 0 and 1."""
        if isinstance(node, ast.BinOp) and isinstance(node.op, (*_LOGIC, ast.Mult)):
            return self.is_flag(node.left) and self.is_flag(node.right)
        column = self.column(node)
        return self.is_logical(node) or (column is not None and column.dropna().isin([0, 1]).all())

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        sides = node.left, node.right
        if isinstance(node.op, ast.BitXor) and not all(map(self.is_flag, sides)):
            self.refuse("uses ^, which is 'exclusive or' here", "For a power, write **: I(x**2).")
        if isinstance(node.op, _LOGIC) and not all(map(self.is_flag, sides)):
            self.refuse("uses & or | on values that are not true or false", _BRACKETS)
        if isinstance(node.op, ast.Add):
            self.check_sum(*sides)
        return self.generic_visit(node)

    def check_sum(self, *sides: ast.expr) -> None:
        if all(map(self.is_logical, sides)):
            self.refuse("adds true and false, which could mean 'or' (|) or a count", _COUNT)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert) and not self.is_logical(node.operand):
            self.refuse("uses ~ on values that are not true or false", "Write x == 0.")
        if isinstance(node.op, ast.USub) and self.is_logical(node.operand):
            self.refuse("negates true and false, which could mean 'not' (~) or -1", _COUNT)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        if name in UFUNCS and len(node.args) != UFUNCS[name].nin:
            base = " For another base, write log(x) / log(3)." * ("log" in name)
            self.refuse(f"gives {name} the wrong arguments", f"It takes {UFUNCS[name].nin}.{base}")
        if name in ("min", "max"):
            self.refuse(f"calls {name}", f"For the {name}imum in each row, write np.{name}imum.")
        if name in ("np.negative", "np.clip") and any(map(self.is_logical, node.args[:1])):
            self.refuse(f"applies {name} to true and false", _COUNT)
        if name == "np.reciprocal" and not self.is_real(node.args[0]):
            self.refuse("uses np.reciprocal, which is 0 for whole numbers", "Write I(1 / x).")
        if name == "np.add":
            self.check_sum(*node.args)
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            self.refuse("chains comparisons", _BRACKETS)
        compare, sides = COMPARISONS.get(type(node.ops[0])), [node.left, node.comparators[0]]
        if compare is None or isinstance(node.ops[0], ast.Eq | ast.NotEq):
            return self.generic_visit(node)
        for flip in (1, -1):
            side, other = sides[::flip]
            if (column := self.column(side)) is None:
                continue
            bound = other.value if isinstance(other, ast.Constant) else None
            if not isinstance(column.dtype, pd.CategoricalDtype) and not isinstance(bound, str):
                continue
            if not getattr(column.dtype, "ordered", False):
                self.refuse(
                    f"needs an order, and the levels of {show(column.name)} have none",
                    "Make it an ordered categorical, or list the levels: np.isin(x, ['a', 'b']).",
                )
            levels: list[object] = [plain(level) for level in column.cat.categories]
            if bound not in levels:
                self.refuse("compares with no level", f"The levels are {listing(levels, 20)}.")
            ranks = (np.arange(len(levels)), levels.index(bound))[::flip]
            passing = [level for level, ok in zip(levels, compare(*ranks), strict=True) if ok]
            return ast.parse(f"np.isin({ast.unparse(side)}, {passing!r})", mode="eval").body
        return self.generic_visit(node)
