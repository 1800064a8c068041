"""formulaic's algebra of terms, stopped before it grows too large, with its subtractions seen."""

import itertools
from collections.abc import Iterable
from functools import partial
from typing import Any

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from pslib_jax._errors import DataError
from pslib_jax.data.limits import MAX_COEFFICIENTS

_MOST_TERMS = 4 * MAX_COEFFICIENTS  # on the way: some may yet be subtracted
_MOST_PRODUCTS = 200_000


def expand(formula: str, available: list[str]) -> tuple[Any, list[Any]]:
    """formulaic's formula, and the terms that it subtracts from a sum that lacks them."""
    resolver = _Watched()
    parser = DefaultFormulaParser(operator_resolver=resolver)
    context = {"__formulaic_variables_available__": available}
    return Formula(formula, _parser=parser, _context=context), resolver.absent


class _Watched(DefaultOperatorResolver):
    def __init__(self) -> None:
        super().__init__()
        self.absent: list[Any] = []
        self.products = 0

    @property
    def operators(self) -> list[Operator]:
        return [op if op.structural or not op.arity else self.watch(op) for op in super().operators]

    def watch(self, op: Operator) -> Operator:
        same = ("arity", "precedence", "associativity", "fixity")
        options = {name: getattr(op, name) for name in same}
        return Operator(op.symbol, to_terms=partial(self.combine, op), **options)

    def combine(self, op: Operator, *sides: Any) -> Any:
        if op.symbol == "-":
            self.absent += [term for term in sides[-1] if op.arity == 1 or term not in sides[0]]
            return op.to_terms(*sides)
        if op.symbol in ("**", "^"):
            return self.power(*sides)
        if op.symbol in ("*", ":"):
            products = self.multiply(*sides)
            return _bounded(itertools.chain(*sides, products)) if op.symbol == "*" else products
        return _bounded(op.to_terms(*sides))

    def multiply(self, left: Any, right: Any) -> Any:
        self.products += len(left) * len(right)
        if self.products > _MOST_PRODUCTS:
            raise _too_many()
        return _bounded(one * other for one, other in itertools.product(left, right))

    def power(self, terms: Any, exponent: Any) -> Any:
        text = "+".join(map(str, exponent))
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(
                "the power of a sum of terms must be a positive whole number; arithmetic goes "
                "inside I(...), as in I(age**0.5)"
            )
        if len(terms) == 1 and int(text) > 1:
            raise ValueError(
                "among terms, a power means interactions, and one term has none with itself; for "
                f"its power write I(...), as in I(age**{text})"
            )
        result = terms
        for _ in range(min(int(text), len(terms) + 1) - 1):
            result = self.multiply(result, terms)
        return result


def _bounded(terms: Iterable[Any]) -> Any:
    distinct: dict[Any, None] = {}
    for term in terms:
        distinct.setdefault(term)
        if len(distinct) > _MOST_TERMS:
            raise _too_many()
    return OrderedSet(distinct)


def _too_many() -> DataError:
    return DataError(
        f"The formula expands to too many terms: the limit is {MAX_COEFFICIENTS} coefficients. Use "
        "a lower power, or name the interactions that you want."
    )
