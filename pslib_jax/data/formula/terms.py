"""From the text of a formula to its terms. No column name is ever parsed as code."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pslib_jax._errors import DataError
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.transforms import CONTRASTS
from pslib_jax.data.messages import show

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`((?:\\.|[^`\\])*)`""", re.DOTALL)
_ALIAS = re.compile(r"_quoted_(\d+)_")
_MODULES = ("np", "contr")
_NOT_COLUMNS = (*_MODULES, *CONTRASTS, "bool", "int", "float", "str")


class Source(NamedTuple):
    """One factor of a term, as the formula gives it: a column, or an expression of columns."""

    name: str  # as it appears in the names of coefficients
    text: str  # as it is written in a formula
    code: str  # a Python expression in x0, x1, ...
    columns: tuple[tuple[str, bool], ...]  # for each of those: its name; must it be read as levels?


Term = tuple[Source, ...]


def quote(name: str) -> str:
    """A column's name as a formula writes it."""
    return name if _is_bare(name) else "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def column_term(name: str) -> Term:
    """The term that is just this column."""
    return (Source(name, quote(name), "x0", ((name, False),)),)


def parse_formula(formula: Any, table: Table, others: Sequence[str]) -> list[Term]:
    """The terms after the intercept, in formulaic's order. "." stands for `others`."""
    if not isinstance(formula, str) or not formula.strip():
        raise DataError(
            f'The formula must be text such as "age + sex", not {show(formula)}. For no '
            'covariates, write "1".'
        )
    parts = [part.strip() for part in formula.split("+")]
    if all(map(_is_bare, parts)):
        return [column_term(name) for name in dict.fromkeys(parts)]
    quoted: list[str] = []

    def alias(name: str) -> str:
        if _is_bare(name):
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
    terms = [
        tuple(_source(factor, quoted, table) for factor in term.factors)
        for term in _formulaic_terms(formula, hidden, available)
    ]
    return list({frozenset(source.name for source in term): term for term in terms}.values())


def _is_bare(name: str) -> bool:
    return (
        all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
        and re.fullmatch(r"[\w.]+", name) is not None
        and unicodedata.is_normalized("NFKC", name)
        and not _ALIAS.search(name)
    )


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


def _source(factor: Any, quoted: list[str], table: Table) -> Source:
    def original(name: str) -> str:
        match = _ALIAS.fullmatch(name)
        return quoted[int(match[1])] if match and int(match[1]) < len(quoted) else name

    if factor.eval_method.value == "lookup":
        return column_term(original(factor.expr))[0]
    if factor.eval_method.value == "literal":
        raise DataError(
            f"The formula uses {factor.expr} as a term. Put arithmetic inside I(...), as in "
            "I(2 * age), and backticks around a column's name."
        )
    finder = _Columns(table, original)
    code = ast.unparse(finder.visit(ast.parse(factor.expr, mode="eval")))
    name = _ALIAS.sub(lambda match: quote(original(match[0])), factor.expr)
    if not finder.columns:
        raise DataError(f"The term {show(name)} uses no column of the table.")
    is_call = re.fullmatch(r"[\w.]+\(.*\)", name) and isinstance(_body(code), ast.Call)
    return Source(name, name if is_call else f"{{{name}}}", code, tuple(finder.columns))


def _body(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


class _Columns(ast.NodeTransformer):
    """Replaces each mention of a column by x0, x1, ..., and lists the columns."""

    def __init__(self, table: Table, original: Callable[[str], str]) -> None:
        self.table, self.original = table, original
        self.columns: list[tuple[str, bool]] = []
        self.levelled: set[ast.AST] = set()

    def mention(self, name: str, node: ast.AST) -> ast.Name:
        column = (name, node in self.levelled)
        if column not in self.columns:
            self.columns.append(column)
        return ast.Name(f"x{self.columns.index(column)}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self.original(node.id)
        if name not in self.table.names:
            # Python normalises identifiers, and so turns the micro sign into a Greek letter.
            same = (own for own in self.table.names if unicodedata.normalize("NFKC", own) == name)
            name = next(same, name)
        is_column = name in self.table.names or name not in _NOT_COLUMNS
        return self.mention(name, node) if is_column else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self.table.names:
            return self.mention(dotted, node)
        return node if dotted.partition(".")[0] in _MODULES else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func.id if isinstance(node.func, ast.Name) else None
        if function == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.mention(str(node.args[0].value), node)
        if function == "C":
            self.levelled.update(node.args[:1])
        if function is None:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        if any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides):
            self.levelled.update(sides)
        return self.generic_visit(node)
