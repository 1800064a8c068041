"""A smooth as a formula writes it, and the plain terms that it brings along."""

import ast
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pslib_jax._errors import DataError
from pslib_jax.data.formula.smooths.basis import DEFAULT_SIZES
from pslib_jax.data.formula.sources import Source, Term
from pslib_jax.data.messages import show

_MAX_SIZE = 200


class Curve(NamedTuple):
    """A smooth as the formula asks for it."""

    name: str
    text: str
    arguments: tuple[Source, ...]
    size: int
    by: Source | None = None

    @property
    def key(self) -> tuple[frozenset[str], Source | None]:
        """What two spellings of one smooth have in common."""
        return frozenset(argument.name for argument in self.arguments), self.by

    @property
    def terms(self) -> list[Term]:
        """Its unpenalised part: `x` for s(x), and `x + g + x:g` for s(x, by=g)."""
        slopes: list[Term] = [(argument,) for argument in self.arguments]
        if self.by is None:
            return slopes
        return [*slopes, (self.by,), *((argument, self.by) for argument in self.arguments)]


def read_curve(call: ast.Call, source: Callable[[str], Source], partners: Sequence[str]) -> Curve:
    """The smooth that `call` writes. `partners` are the other factors of its term, if any."""
    if any(isinstance(argument, ast.Constant) for argument in call.args[1:]):
        raise DataError("Give the size of a smooth's basis by name, as in s(age, k=4).")
    arguments = tuple(source(ast.unparse(argument)) for argument in call.args)
    named = [argument.name for argument in arguments]
    written = [argument.inner for argument in arguments]
    name = f"s({', '.join(named)})"
    if len(set(arguments)) != len(arguments) or len(arguments) not in DEFAULT_SIZES:
        raise DataError(
            f"{name} must have one argument, for a curve, or two different ones, for a surface."
        )
    if partners:
        group = "group" if partners[0].startswith("s(") else source(partners[0]).inner
        raise DataError(
            f"{name} cannot be part of an interaction. For a curve in each group, write "
            f"s({', '.join(written)}, by={group}). For a surface, write s(x, y)."
        )
    size, by = DEFAULT_SIZES[len(arguments)], None
    for keyword in call.keywords:
        if keyword.arg == "k":
            size = _size(name, keyword.value, least=len(arguments) + 2)
            written.append(f"k={size}")
        elif keyword.arg == "by":
            by = _by(name, keyword.value, source, arguments)
            named.append(f"by={by.name}")
            written.append(f"by={by.inner}")
        else:
            raise DataError(
                f"{name} has no option {show(keyword.arg)}. It has k, the size of the basis, as in "
                "s(age, k=20), and by, as in s(age, by=sex); the roughness is learned from the "
                "data."
            )
    return Curve(f"s({', '.join(named)})", f"s({', '.join(written)})", arguments, size, by)


def _size(name: str, node: ast.expr, least: int) -> int:
    size = getattr(node, "value", 0)
    if type(size) is not int or not least <= size <= _MAX_SIZE:
        raise DataError(f"In {name}, k must be a whole number from {least} to {_MAX_SIZE}.")
    return size


def _by(
    name: str, node: ast.expr, source: Callable[[str], Source], arguments: Sequence[Source]
) -> Source:
    if isinstance(node, ast.Constant | ast.List | ast.Tuple):
        raise DataError(
            f"In {name}, by must be one column, without quotes, as in s(age, by=sex). For the "
            "combinations of several columns, make them one column of the table."
        )
    by = source(ast.unparse(node))
    columns = {column for argument in arguments for column, _ in argument.columns}
    if columns.issuperset(column for column, _ in by.columns):
        raise DataError(
            f"{name} cannot be by {show(by.name)}, which follows from what the curve is a function "
            "of. Leave out by."
        )
    return by
