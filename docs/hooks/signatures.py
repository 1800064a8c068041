"""Teach Griffe, which reads the source for mkdocstrings, how this package is written."""

import copy
from collections.abc import Iterator
from typing import Any

import griffe


def _own_objects(parent: Any) -> Iterator[Any]:
    """Everything that is defined in a module or class, at any depth, but not what it imports."""
    for member in list(parent.members.values()):
        if not member.is_alias:
            yield member
            yield from _own_objects(member)


def _function_behind(attribute: Any) -> Any:
    """The function that a line such as `summary = summary` in a class names, or else None."""
    if not isinstance(attribute.value, griffe.ExprName | griffe.ExprAttribute):
        return None
    try:
        target = attribute.module[str(attribute.value)]
        target = target.final_target if target.is_alias else target
    except (KeyError, griffe.AliasResolutionError):
        return None
    return target if target.is_function else None


def _as_method(function: Any, name: str) -> Any:
    """A copy of a function without its first parameter, which receives the instance."""
    method = copy.copy(function)
    method.name = name
    method.parameters = griffe.Parameters(*list(function.parameters)[1:])
    return method


class Signatures(griffe.Extension):
    """Show a function that a class binds as a method, and drop the types of all parameters."""

    def on_package(self, *, pkg: Any, **_: Any) -> None:
        for member in _own_objects(pkg):
            in_class = member.is_attribute and member.parent.is_class
            if in_class and (function := _function_behind(member)) is not None:
                member.parent.set_member(member.name, _as_method(function, member.name))
        for member in _own_objects(pkg):
            if member.is_function:
                # Most annotations are `Any` or a private alias. The docstrings say more.
                for parameter in member.parameters:
                    parameter.annotation = None
