"""Write `api.md` from the public names' signatures and docstrings."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pslib_jax as ps

PAGE = Path(__file__).with_name("api.md")
HEADER = """# API reference

These names are the public interface. `docs/make_api.py` writes this page from the docstrings.
J is the number of intervals, p of coefficients, K of particles and n of rows.
"""
CONSTRUCTED = (
    "Discount",
    "EqualEvents",
    "EqualWidth",
    "Learned",
    "Normal",
    "Prior",
    "RandomWalk",
    "SurvivalEstimator",
)


def _call(name: str, function: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
    ]
    return f"{name}{inspect.Signature(parameters[1:] if '.' in name else parameters)}"


def _markdown(docstring: str) -> str:
    """Turn the indented items under "Args:" and its like into lists."""
    text = re.sub(r"^(\w+):\n(?=    )", r"*\1*\n\n", inspect.cleandoc(docstring), flags=re.M)
    text = re.sub(r"^    (\*{0,2}\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ {4,}", lambda indent: "  " * (len(indent[0]) > 4), text, flags=re.M)


def _entries(name: str, value: Any) -> Iterator[str]:
    yield f"{'####' if '.' in name else '###'} `{name}`\n"
    if inspect.isfunction(value) or name in CONSTRUCTED:
        yield f"`{_call(name, value)}`\n"
    yield _markdown(value.__doc__) + "\n"
    if inspect.isclass(value):
        for member, part in vars(value).items():
            own = inspect.isfunction(part) and part.__module__.startswith("pslib_jax")
            if not member.startswith("_") and (own or isinstance(part, property)) and part.__doc__:
                yield from _entries(f"{name}.{member}", part)


def render() -> str:
    parts = [HEADER]
    for module in (ps, ps.model, ps.inference):
        parts.append(f"## {module.__name__}\n")
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            if not name.startswith("_"):
                parts.extend(_entries(name, getattr(module, name)))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
