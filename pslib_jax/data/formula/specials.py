"""`s(...)` and `offset(...)`: the terms of a formula that are not plain columns of the design."""

import ast
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pslib_jax._errors import DataError
from pslib_jax.data.formula.random import RandomCall
from pslib_jax.data.formula.smooths.parsing import Curve, read_curve
from pslib_jax.data.formula.sources import Source, Term


class RandomTerm(NamedTuple):
    """A `random(...)`. The factor of a slope is also one of the terms."""

    call: RandomCall
    slope: Source | None


class Parsed(NamedTuple):
    """A formula's parts. A curve's linear part is also among the terms."""

    terms: Sequence[Term]
    curves: Sequence[Curve] = ()
    offsets: Sequence[Source] = ()
    random: Sequence[RandomTerm] = ()

    def sources(self) -> list[Source]:
        """Every factor, once."""
        return list(dict.fromkeys([*(s for term in self.terms for s in term), *self.offsets]))


def sort_terms(products: Sequence[Sequence[str]], source: Callable[[str], Source]) -> Parsed:
    """The parts of a formula whose terms are `products` of expressions that `source` reads."""
    terms: list[Term] = []
    curves: dict[object, Curve] = {}
    offsets = []
    for product in products:
        special = next(filter(None, map(_special, product)), None)
        if special is None:
            terms.append(tuple(map(source, product)))
            continue
        kind = ast.unparse(special.func)
        if kind == "s":
            curve = read_curve(
                special, source, product[1:] if _special(product[0]) else product[:1]
            )
            if curves.setdefault(curve.key, curve) != curve:
                raise DataError(
                    f"The formula has {curve.name} twice, written differently. Keep one."
                )
            terms += curve.terms
            continue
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
    distinct = {frozenset(source.name for source in term): term for term in terms}
    return Parsed(sorted(distinct.values(), key=len), list(curves.values()), offsets)


def _special(expression: str) -> ast.Call | None:
    if not expression.startswith(("s(", "offset(")):
        return None
    node = ast.parse(expression, mode="eval").body
    return node if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
