"""One factor of a formula, as code over numbered columns. No column's name is parsed as code."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from pslib_jax._errors import DataError
from pslib_jax.data.columns.table import Table
from pslib_jax.data.formula.transforms import CONTRASTS
from pslib_jax.data.messages import show

# Text in quotation marks, or else the inside of backticks.
QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`((?:\\.|[^`\\])*)`""", re.DOTALL)
_ALIAS = re.compile(r"_quoted_(\d+)_")
_TRUTHS = {"TRUE": True, "FALSE": False}  # as R writes them
_MODULES = ("np", "contr")
_NOT_COLUMNS = (*_MODULES, *CONTRASTS, "bool", "int", "float", "str")


class Source(NamedTuple):
    """One factor of a term, as the formula gives it: a column, or an expression of columns."""

    name: str  # as it appears in the names of coefficients
    text: str  # as it is written in a formula
    code: str  # a Python expression in x0, x1, ...
    columns: tuple[tuple[str, bool], ...]  # for each of those: its name; must it be read as levels?

    @property
    def inner(self) -> str:
        """Its text as the argument of a function."""
        return self.text[1:-1] if self.text.startswith("{") else self.text


Term = tuple[Source, ...]


def quote(name: str) -> str:
    """A column's name as a formula writes it."""
    return name if is_bare(name) else "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def unquote(inside: str) -> str:
    """The name that stands between backticks."""
    return re.sub(r"\\([`\\])", r"\1", inside)


def column_term(name: str) -> Term:
    """The term that is just this column."""
    return (Source(name, quote(name), "x0", ((name, False),)),)


def is_bare(name: str) -> bool:
    return (
        all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
        and re.fullmatch(r"[\w.]+", name) is not None
        and unicodedata.is_normalized("NFKC", name)
        and not _ALIAS.search(name)
    )


def read_source(expression: str, quoted: list[str], table: Table) -> Source:
    """The factor that `expression` writes. `quoted` holds the names behind its aliases."""

    def original(name: str) -> str:
        match = _ALIAS.fullmatch(name)
        return quoted[int(match[1])] if match and int(match[1]) < len(quoted) else name

    if expression.startswith("`"):
        return column_term(original(expression[1:-1]))[0]
    finder = _Columns(table, original)
    code = ast.unparse(finder.visit(_body(expression)))
    if code == "x0" and not expression.startswith("Q("):
        return column_term(finder.columns[0][0])[0]
    name = _ALIAS.sub(lambda match: quote(original(match[0])), expression)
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
        if name in _TRUTHS and name not in self.table.names:
            return ast.Constant(_TRUTHS[name])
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
