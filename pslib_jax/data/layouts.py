"""Check JSON values against a declared layout, and name the field that does not keep it.

A layout is one of:

    Kind(...)           a single value
    [layout]            a list of any length
    (layout, layout)    a list of exactly these
    {"name": layout}    named fields, each required unless it is `MayLack`. Others are let be
    OrNull(layout)      that, or null
"""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_LONGEST_SHOWN = 60
_LARGEST_WHOLE = 2**63 - 1


class Damage(ValueError):
    """What is wrong with a part of a saved file, as a clause that names the part."""


@dataclass(frozen=True)
class Kind:
    """The values that `admits` is true of."""

    description: str
    admits: Callable[[Any], bool]


@dataclass(frozen=True)
class OrNull:
    """A value of this layout, or null."""

    layout: Any


@dataclass(frozen=True)
class MayLack:
    """A field that earlier files do not have."""

    layout: Any


def is_number(value: Any) -> bool:
    """Whether it is a number that a float can hold, be that infinite or NaN."""
    return type(value) is float or (type(value) is int and abs(value) <= sys.float_info.max)


def is_finite(value: Any) -> bool:
    """Whether it is a finite number. True and false are not numbers."""
    return is_number(value) and math.isfinite(value)


def one_of(choices: Iterable[str]) -> Kind:
    """Any of these words."""
    words = tuple(choices)
    return Kind(f"one of {', '.join(map(json.dumps, words))}", lambda it: it in words)


TEXT = Kind("text", lambda it: isinstance(it, str))
FLAG = Kind("true or false", lambda it: type(it) is bool)
NUMBER = Kind("a finite number", is_finite)
POSITIVE = Kind("a number above 0", lambda it: is_finite(it) and it > 0)
NOT_NEGATIVE = Kind("a number of at least 0", lambda it: is_finite(it) and it >= 0)
WHOLE = Kind("a whole number", lambda it: type(it) is int and abs(it) <= _LARGEST_WHOLE)
COUNT = Kind("a whole number of at least 0", lambda it: WHOLE.admits(it) and it >= 0)
LEVEL = Kind(
    "text, a finite number, true or false", lambda it: type(it) in (str, bool) or is_finite(it)
)


def check(value: Any, layout: Any, field: str = "") -> None:
    """Raise `Damage` at the first part of `value` that does not keep `layout`."""
    if isinstance(layout, MayLack | OrNull):
        if value is not None or isinstance(layout, MayLack):
            check(value, layout.layout, field)
    elif isinstance(layout, Kind):
        _expect(layout.admits(value), value, layout.description, field)
    elif isinstance(layout, dict):
        _expect(isinstance(value, dict), value, "a set of named fields", field)
        for name, part in layout.items():
            inner = f"{field}.{name}" if field else name
            if name in value:
                check(value[name], part, inner)
            else:
                require(isinstance(part, MayLack), inner, "is missing")
    else:
        _expect(isinstance(value, list), value, "a list", field)
        parts = layout if isinstance(layout, tuple) else layout * len(value)
        _expect(len(value) == len(parts), value, f"a list of {len(parts)}", field)
        for place, (item, part) in enumerate(zip(value, parts, strict=True)):
            check(item, part, f"{field}[{place}]")


def require(condition: Any, field: str, fault: str) -> None:
    """Unless `condition` holds, raise `Damage` that says `fault` of the field."""
    if not condition:
        raise Damage(f"the field {field} {fault}")


@contextmanager
def naming(field: str) -> Iterator[None]:
    """Blame the field for whatever goes wrong in putting it to use."""
    try:
        yield
    except Exception as error:  # a library that is handed a wrong value can fail in any way
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise Damage(f"the field {field} cannot be used: {cause}") from error


def _expect(condition: bool, value: Any, wanted: str, field: str) -> None:
    if not condition:
        text = json.dumps(value, default=repr)
        shown = text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."
        raise Damage(f"the field {field} must be {wanted}, not {shown}")
