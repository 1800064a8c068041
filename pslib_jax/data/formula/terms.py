"""From the text of a formula to its terms. No column name is ever parsed as code."""

import difflib
import re
from collections.abc import Callable, Sequence
from typing import Any

from pslib_jax._errors import DataError, silenced, warn
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.dialects import (
    advice_on_signs,
    refuse_foreign_calls,
    refuse_foreign_groups,
)
from pslib_jax.data.formula.random import RandomCall, split_random
from pslib_jax.data.formula.sources import (
    QUOTED,
    Source,
    column_term,
    is_bare,
    quote,
    read_source,
    unquote,
)
from pslib_jax.data.formula.specials import Parsed, RandomTerm, sort_terms
from pslib_jax.data.messages import show

_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_CALL = re.compile(r"(\w+)\((\w+)\)")
_RECODING = re.compile(r"(C|center|scale|standardize)\(x0[,)]")  # one column, in other terms
_SIGNED_NAME = re.compile(r"[\w.]+([-+*/^][\w.]+)+")


def parse_formula(formula: Any, table: Table, others: Sequence[str]) -> Parsed:
    """The terms after the intercept, in formulaic's order. "." stands for `others`."""
    if not isinstance(formula, str) or not formula.strip():
        raise DataError(
            f'The formula must be text such as "age + sex", not {show(formula)}. For no '
            'covariates, write "1".'
        )
    refuse_foreign_groups(formula)
    fixed, calls = split_random(formula)
    grouping = {table.find(name) for call in calls for name in call.columns}
    parsed = _parse_fixed(fixed or "1", table, [name for name in others if name not in grouping])
    for call in dict.fromkeys(calls):
        parsed = _with_random(parsed, call, table)
    return parsed


def _with_random(parsed: Parsed, call: RandomCall, table: Table) -> Parsed:
    """A slope varies around a common effect, which becomes a term if it is not one yet."""
    if call.slope is None:
        return parsed._replace(random=[*parsed.random, RandomTerm(call, None)])
    inner = _parse_fixed(call.slope, table, [])
    if inner.curves or inner.offsets or [len(term) for term in inner.terms] != [1]:
        raise DataError(
            f"The slope of {call.text} must be one column or one expression, such as log(dose) or "
            "I(a * b). Give each slope a random(...) of its own."
        )
    ((slope,),) = inner.terms
    if {name for name, _ in slope.columns} & set(call.columns):
        raise DataError(f"{call.text} has a slope on its own groups. Write random(g) for those.")
    plain = [term[0] for term in parsed.terms if len(term) == 1]
    same = [it for it in plain if it.name == slope.name]
    if slope.code == "x0":
        same += [it for it in plain if _RECODING.match(it.code) and it.columns[0][0] == slope.name]
    terms = parsed.terms if same else sorted([*parsed.terms, (slope,)], key=len)
    slope = same[0] if same else slope
    term = RandomTerm(call._replace(slope=slope.text), slope)
    return parsed._replace(terms=terms, random=list(dict.fromkeys([*parsed.random, term])))


def _parse_fixed(formula: str, table: Table, others: Sequence[str]) -> Parsed:
    """A formula that has no random term."""
    if formula == "1":
        return Parsed([])
    code = QUOTED.sub(" _ ", formula)
    _check_signed_names(code, table)
    parts = list(dict.fromkeys(part.strip() for part in formula.split("+")))
    if all(map(is_bare, parts)):
        return Parsed([column_term(name) for name in parts])
    refuse_foreign_calls(code)
    if all(map(_is_single_factor, parts)):  # nothing to expand, and formulaic is slow to import
        products = [[f"`{part}`" if is_bare(part) else part] for part in parts]
        return sort_terms(products, lambda expression: read_source(expression, [], table))
    quoted: list[str] = []

    def alias(name: str) -> str:
        if is_bare(name):
            return name
        if name not in quoted:
            quoted.append(name)
        return f"_quoted_{quoted.index(name)}_"

    def hide(match: re.Match[str]) -> str:
        return match[1] or " " + alias(unquote(match[2])) + " "

    def source(expression: str) -> Source:
        return read_source(expression, quoted, table)

    hidden = QUOTED.sub(hide, formula)
    # A keyword such as `class` can be written bare, and must then match its place in ".".
    words = set(re.findall(r"\w+", hidden))
    has_dot = _DOT.search(code)
    available = [n if n in words and n.isidentifier() else alias(n) for n in others if has_dot]
    terms, absent = _formulaic_terms(formula, code, hidden, available)
    try:
        for term in absent:
            _check_subtraction(term, source, table, others)
        return sort_terms([[_expression(f) for f in term.factors] for term in terms], source)
    except (SyntaxError, RecursionError) as error:
        raise _unreadable(formula, code, error) from error


def _is_single_factor(text: str) -> bool:
    """Whether it is a column, or a function of one, as in C(stage)."""
    call = _CALL.fullmatch(text)
    return all(map(is_bare, call.groups() if call else [text]))


def _check_signed_names(code: str, table: Table) -> None:
    """Refuse a column such as HLA-DR that stands among the terms without its backticks."""
    if signed := [name for name in table.names if _SIGNED_NAME.fullmatch(name) and name in code]:
        outside = re.sub(r"\{[^{}]*\}|\bI\((?:[^()]|\([^()]*\))*\)", " ", code)
        for name in signed:
            if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", outside):
                raise DataError(
                    f"The formula would read the column {show(name)} as several. Put backticks "
                    f"around it, as in {quote(name)}; or spaces around the sign, to keep it a sign."
                )


def _formulaic_terms(
    formula: str, code: str, hidden: str, available: list[str]
) -> tuple[list[Any], list[Any]]:
    from formulaic import SimpleFormula

    from pslib_jax.data.formula.algebra import expand

    try:
        with silenced():  # Python's parser warns of a stray backslash in a string
            parsed, absent = expand(hidden, available)
    except DataError:
        raise
    except Exception as error:  # the parser meets bad text with errors of many types
        raise _unreadable(formula, code, error) from error
    if not isinstance(parsed, SimpleFormula):
        raise DataError(
            f"The formula {show(formula)} has a left side, or several parts. Give only the "
            'covariates, as in "age + sex"; duration_col and event_col name the outcome, and '
            "strata and frailty name groups."
        )
    if not any(term == "1" for term in parsed):
        raise DataError(
            f"The formula {show(formula)} removes the intercept, which is the log baseline hazard "
            'and is always in the model. Take out the "0" or "- 1".'
        )
    return [term for term in parsed if term != "1"], [term for term in absent if term != "1"]


def _unreadable(formula: str, code: str, error: Exception) -> DataError:
    reason = str(error).partition("\n")[0].rstrip(".") or "it is incomplete"
    remedy = advice_on_signs(code) or (
        "Join terms with +, put arithmetic and comparisons inside I(...), and put backticks "
        "around names with spaces or signs, as in `blood pressure`."
    )
    return DataError(f"Cannot read the formula {show(formula)}: {reason}. {remedy}")


def _check_subtraction(
    term: Any, read: Callable[[str], Source], table: Table, others: Sequence[str]
) -> None:
    """Report a term that is subtracted from a sum that does not hold it."""
    parsed = sort_terms([[_expression(factor) for factor in term.factors]], read)
    columns = [name for source in parsed.sources() for name, _ in source.columns]
    known = {*table.names, *table.frame.index.names}
    if unknown := [name for name in columns if name not in known]:
        folded = {name.casefold(): name for name in table.names[:2000]}
        close = difflib.get_close_matches(unknown[0].casefold(), folded, n=1)
        raise DataError(
            f"The formula subtracts {show(unknown[0])}, which is not a column. "
            + (f"Did you mean {show(folded[close[0]])}?" if close else "Take it out.")
        )
    if set(columns).issubset(others):  # ". - id" only repeats what id_col has done
        name = ":".join(source.name for source in parsed.sources())
        warn(
            f"Subtracting {show(name)} does nothing, since it is not among the terms before it. "
            "For a difference or a negative, write I(a - b) or I(-b)."
        )


def _expression(factor: Any) -> str:
    if factor.eval_method.value == "literal":
        raise DataError(
            f"The formula uses {factor.expr} as a term. Put arithmetic inside I(...), as in "
            "I(2 * age), and backticks around a column's name."
        )
    return f"`{factor.expr}`" if factor.eval_method.value == "lookup" else str(factor.expr)
