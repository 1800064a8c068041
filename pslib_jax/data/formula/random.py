"""`random(...)` in the text of a formula.

    random(centre)             an intercept for each centre
    random(centre, arm)        a slope on arm for each centre
    random(hospital:ward)      the groups are the pairs of labels
    random(hospital/ward)      random(hospital) + random(hospital:ward)

These are taken out of the text before the rest is expanded. That needs no table, so a reader can
learn from the formula alone which columns hold labels.
"""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from pslib_jax._errors import DataError
from pslib_jax.data.formula.sources import QUOTED, quote, unquote
from pslib_jax.data.messages import show
from pslib_jax.data.tokens import NUMBER

_OPENING = re.compile(r"(?<![\w.])random\s*\(")
_AS_FACTOR = re.compile(r"(?:C|factor|as\.factor)\s*\((.*)\)", re.DOTALL)
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)(.*)", re.DOTALL)
_USAGE = (
    "Write random(g) for an intercept in each group, random(g, x) for a slope on x, and "
    "random(a/b) for groups b within groups a."
)


class RandomCall(NamedTuple):
    """A random term as the formula asks for it."""

    columns: tuple[str, ...]  # whose labels, together, name the groups
    slope: str | None = None  # the text of x
    origin: float | None = None  # the value of x at which the slope adds nothing, if it is given

    @property
    def text(self) -> str:
        origin = None if self.origin is None else f"origin={self.origin!r}"
        arguments = ":".join(map(quote, self.columns)), self.slope, origin
        return f"random({', '.join(filter(None, arguments))})"


def split_random(formula: str) -> tuple[str, list[RandomCall]]:
    """The formula without its random terms, and those terms."""
    calls: list[RandomCall] = []
    rest = formula
    while opening := _OPENING.search(masked := mask_quotes(rest)):
        stop = closing_bracket(masked, opening.end() - 1)
        if stop is None:
            raise DataError(f"The formula {show(formula)} does not close the bracket of random(.")
        written = rest[opening.start() : stop + 1]
        before, after = rest[: opening.start()].strip(), rest[stop + 1 :].strip()
        is_added = before[-1:] in ("", "+", "~") and after[:1] in ("", "+", "-")
        if not is_added or _depths(masked)[opening.start()]:
            raise DataError(
                f"{written} must be a term of its own, added with +. For an effect of x that "
                "differs between the groups g, write random(g, x)."
            )
        calls += _read_call(written, rest[opening.end() : stop])
        if before.endswith("+"):
            rest = f"{before[:-1]} {after}"
        else:
            rest = f"{before} {after[1:] if after.startswith('+') else '1 ' + after}"
    return rest.strip() if calls else formula, calls


def group_columns(formulas: Any) -> list[str]:
    """The columns that name the groups in a formula, or in any of a list of them."""
    if not isinstance(formulas, str):
        several = formulas if isinstance(formulas, list | tuple) else ()
        return list(dict.fromkeys(name for formula in several for name in group_columns(formula)))
    return list(dict.fromkeys(name for it in split_random(formulas)[1] for name in it.columns))


def mask_quotes(text: str) -> str:
    """Text of the same length, in which whatever was quoted has become a plain word."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def closing_bracket(masked: str, start: int) -> int | None:
    """The position of the bracket that closes the one at `start`."""
    depths = _depths(masked[start:] + " ")
    return next((start + at - 1 for at, depth in enumerate(depths) if at and not depth), None)


def split_outside(text: str, separator: str) -> list[str]:
    """The parts of `text` between those separators that are in no bracket or quotation."""
    masked = mask_quotes(text)
    depths = _depths(masked)
    cuts = [at for at, sign in enumerate(masked) if sign == separator and not depths[at]]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _depths(masked: str) -> list[int]:
    """How many brackets are open before each character."""
    depths, depth = [], 0
    for sign in masked:
        depths.append(depth)
        depth += (sign in "([{") - (sign in ")]}")
    return depths


def _read_call(written: str, inside: str) -> Iterator[RandomCall]:
    arguments, origin = [], None
    for argument in split_outside(inside, ","):
        if keyword := _KEYWORD.fullmatch(argument):
            origin = _read_origin(written, keyword[1], keyword[2].strip())
        else:
            arguments.append(argument)
    if not 1 <= len(arguments) <= 2 or not all(arguments):
        raise DataError(
            f"{written} must have one argument or two. {_USAGE} Each slope is a term of its own."
        )
    slope = None if arguments[1:] in ([], ["1"]) else arguments[1]
    if slope is None and origin is not None:
        raise DataError(f"{written} has an origin but no slope. Write random(g, x, origin=0).")
    columns: tuple[str, ...] = ()
    for level in split_outside(arguments[0], "/"):
        columns += tuple(_read_column(written, part) for part in split_outside(level, ":"))
        if len(set(columns)) < len(columns):
            raise DataError(f"{written} names a column twice. {_USAGE}")
        yield RandomCall(columns, slope, origin)


def _read_origin(written: str, name: str, value: str) -> float:
    if name != "origin":
        raise DataError(
            f"{written} has no option {show(name)}. Its only one is origin, the value of x at "
            f"which a slope adds nothing. {_USAGE}"
        )
    if not NUMBER.fullmatch(value) or not math.isfinite(float(value)):
        raise DataError(f"In {written}, origin must be a number.")
    return float(value)


def _read_column(written: str, text: str) -> str:
    if wrapped := _AS_FACTOR.fullmatch(text):
        text = wrapped[1].strip()
    if quoted := QUOTED.fullmatch(text):
        return text[1:-1] if quoted[1] else unquote(quoted[2])
    if not re.fullmatch(r"[\w.]+", text) or text.isdigit():
        raise DataError(
            f"The groups of {written} must be a column, with backticks around a name that has "
            f"spaces or signs. {_USAGE}"
        )
    return text
