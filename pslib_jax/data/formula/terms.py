"""From the text of a formula to its terms. No column name is ever parsed as code."""

import re
from collections.abc import Sequence
from typing import Any

from pslib_jax._errors import DataError
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.sources import column_term, is_bare, read_source
from pslib_jax.data.formula.specials import Parsed, sort_terms
from pslib_jax.data.messages import show

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`((?:\\.|[^`\\])*)`""", re.DOTALL)


def parse_formula(formula: Any, table: Table, others: Sequence[str]) -> Parsed:
    """The terms after the intercept, in formulaic's order. "." stands for `others`."""
    if not isinstance(formula, str) or not formula.strip():
        raise DataError(
            f'The formula must be text such as "age + sex", not {show(formula)}. For no '
            'covariates, write "1".'
        )
    parts = [part.strip() for part in formula.split("+")]
    if all(map(is_bare, parts)):
        return Parsed([column_term(name) for name in dict.fromkeys(parts)])
    quoted: list[str] = []

    def alias(name: str) -> str:
        if is_bare(name):
            return name
        if name not in quoted:
            quoted.append(name)
        return f"_quoted_{quoted.index(name)}_"

    def hide(match: re.Match[str]) -> str:
        return match[1] or " " + alias(re.sub(r"\\([`\\])", r"\1", match[2])) + " "

    hidden = _QUOTED.sub(hide, formula)
    # A keyword such as `class` can be written bare, and must then match its place in ".".
    words = set(re.findall(r"\w+", hidden))
    has_dot = re.search(r"(?<![\w.])\.(?![\w.])", hidden)
    available = [n if n in words and n.isidentifier() else alias(n) for n in others if has_dot]
    products = [
        [_expression(factor) for factor in term.factors]
        for term in _formulaic_terms(formula, hidden, available)
    ]
    return sort_terms(products, lambda expression: read_source(expression, quoted, table))


def _formulaic_terms(formula: str, hidden: str, available: list[str]) -> list[Any]:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed: Any = Formula(hidden, _context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError, ValueError, RecursionError, AttributeError) as error:
        raise DataError(
            f"Cannot read the formula {show(formula)}: {str(error).splitlines()[0].rstrip('.')}. "
            "Join terms with +, and put backticks around names with spaces or signs, as in "
            "`blood pressure`."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise DataError(
            f"The formula {show(formula)} has a left side, or several parts. Give only the "
            'covariates, as in "age + sex"; duration_col and event_col name the outcome.'
        )
    if not any(term == "1" for term in parsed):
        raise DataError(
            f"The formula {show(formula)} removes the intercept, which is the log baseline hazard "
            'and is always in the model. Take out the "0" or "- 1".'
        )
    return [term for term in parsed if term != "1"]


def _expression(factor: Any) -> str:
    if factor.eval_method.value == "literal":
        raise DataError(
            f"The formula uses {factor.expr} as a term. Put arithmetic inside I(...), as in "
            "I(2 * age), and backticks around a column's name."
        )
    return f"`{factor.expr}`" if factor.eval_method.value == "lookup" else str(factor.expr)
