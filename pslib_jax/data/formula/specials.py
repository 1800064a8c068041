"""`s(...)` and `offset(...)`: the terms of a formula that are not plain columns of the design."""

import ast
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pslib_jax._errors import DataError
from pslib_jax.data.formula.smooths import DEFAULT_SIZES
from pslib_jax.data.formula.sources import Source, Term
from pslib_jax.data.messages import show

_MAX_SIZE = 200


class Curve(NamedTuple):
    """A smooth as the formula asks for it."""

    name: str
    text: str
    arguments: tuple[Source, ...]
    size: int


class Parsed(NamedTuple):
    """A formula's parts. Each argument of a curve is also one of the terms."""

    terms: Sequence[Term]
    curves: Sequence[Curve] = ()
    offsets: Sequence[Source] = ()

    def sources(self) -> list[Source]:
        """Every factor, once."""
        return list(dict.fromkeys([*(s for term in self.terms for s in term), *self.offsets]))


def sort_terms(products: Sequence[Sequence[str]], source: Callable[[str], Source]) -> Parsed:
    """The parts of a formula whose terms are `products` of expressions that `source` reads."""
    terms: list[Term] = []
    curves: dict[frozenset[str], Curve] = {}
    offsets = []
    for product in products:
        special = next(filter(None, map(_special, product)), None)
        if special is None:
            terms.append(tuple(map(source, product)))
            continue
        kind = ast.unparse(special.func)
        if kind == "s" and any(isinstance(it, ast.Constant) for it in special.args[1:]):
            raise DataError("Give the size of a smooth's basis by name, as in s(age, k=4).")
        arguments = tuple(source(ast.unparse(argument)) for argument in special.args)
        name = f"{kind}({', '.join(argument.name for argument in arguments)})"
        if len(product) > 1:
            raise DataError(
                f"{name} cannot be part of an interaction. Add it as a term of its own, with +."
            )
        if kind == "offset":
            if len(arguments) != 1 or special.keywords:
                raise DataError("offset takes one expression, as in offset(log(dose)).")
            offsets.append(arguments[0])
            continue
        curve = _curve(name, arguments, special.keywords)
        if curves.setdefault(frozenset(a.name for a in arguments), curve) != curve:
            raise DataError(f"The formula has {name} twice, written differently. Keep one.")
        terms += [(argument,) for argument in arguments]
    distinct = {frozenset(source.name for source in term): term for term in terms}
    return Parsed(list(distinct.values()), list(curves.values()), offsets)


def _special(expression: str) -> ast.Call | None:
    if not expression.startswith(("s(", "offset(")):
        return None
    node = ast.parse(expression, mode="eval").body
    return node if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _curve(name: str, arguments: tuple[Source, ...], keywords: list[ast.keyword]) -> Curve:
    if len(set(arguments)) != len(arguments) or len(arguments) not in DEFAULT_SIZES:
        raise DataError(
            f"{name} must have one argument, for a curve, or two different ones, for a surface."
        )
    size, written = DEFAULT_SIZES[len(arguments)], [argument.inner for argument in arguments]
    for keyword in keywords:
        if keyword.arg != "k":
            raise DataError(
                f"{name} has no option {show(keyword.arg)}. Its only one is k, the size of the "
                "basis, as in s(age, k=20); the roughness is learned from the data."
            )
        size, least = getattr(keyword.value, "value", 0), len(arguments) + 2
        if type(size) is not int or not least <= size <= _MAX_SIZE:
            raise DataError(f"In {name}, k must be a whole number from {least} to {_MAX_SIZE}.")
        written.append(f"k={size}")
    return Curve(name, f"s({', '.join(written)})", arguments, size)
