"""The package's exception and warnings.

Warnings are gathered in context variables, which belong to one thread. The standard library's
`catch_warnings` would change the filters of the whole process.
"""

import inspect
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

Value = TypeVar("Value")


class DataError(ValueError):
    """A mistake in the input. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The input was usable, but rows were dropped or something was assumed."""


class InferenceWarning(UserWarning):
    """A result that should not be trusted as it stands. The message gives a remedy."""


Warnings = dict[str, type[Warning]]
"""The category of each distinct warning, by its text, in the order in which they came."""

_collected: ContextVar[Warnings | None] = ContextVar("collected", default=None)
_kept: ContextVar[Warnings | None] = ContextVar("kept", default=None)
_show: ContextVar[Callable[[str], None] | None] = ContextVar("show", default=None)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Raise a warning that points at the user's own call, however deep it arises."""
    if (record := _kept.get()) is not None:
        record[message] = category
    if (held_back := _collected.get()) is not None:
        held_back[message] = category
        return
    if (show := _show.get()) is not None:
        show(message)
        return
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pslib_jax."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


@contextmanager
def holding(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    """Give a context variable this value for the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def collected() -> Iterator[Warnings]:
    """Gather the block's warnings in place of showing them. `repeat` shows them later."""
    found: Warnings = {}
    with holding(_collected, found), holding(_kept, None):
        yield found


def repeat(found: Warnings, prefix: str = "") -> None:
    """Raise collected warnings, each once."""
    for message, category in found.items():
        warn(prefix + message, category)


@contextmanager
def kept() -> Iterator[Warnings]:
    """Keep a copy of the block's warnings, which are shown as usual.

    The copy starts with what an enclosing block has kept so far. That is how a fit comes to hold
    the warnings about a file that its caller read.
    """
    found = dict(_kept.get() or {})
    with holding(_kept, found):
        yield found


@contextmanager
def shown_by(show: Callable[[str], None]) -> Iterator[None]:
    """Hand the text of each of the block's warnings to `show`, once, whatever the filters say."""
    with holding(_show, cache(show)):
        yield


class _ThisThread(threading.local):
    """A filter's pattern that matches no text, except in a thread that has set its own `match`.

    Matching runs no Python code, so no thread is interrupted halfway through the filters. Copied
    to another process, as scikit-learn copies filters, it is a plain pattern that matches nothing.
    """

    pattern = "(?!)"
    match = re.compile(pattern).match

    def __reduce__(self) -> tuple[Any, ...]:
        return re.compile, (self.pattern,)


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore other libraries' warnings, in this thread alone. Ours are shown as usual.

    The last resort, for a warning that no argument avoids. The block adds one filter, which is
    inert in every other thread, and takes out that same filter, so blocks may overlap in any order.
    """
    here: Any = _ThisThread()
    here.match = re.compile("").match
    entry = ("ignore", here, Warning, None, 0)
    module: Any = warnings  # its filters are declared read-only
    filters = module.filters
    ours: Warnings = {}
    filters.insert(0, entry)
    try:
        with collected() as ours:
            yield
    finally:
        del here.match
        for holder in (filters, module.filters):  # the host may have swapped in a copy
            with suppress(ValueError):
                holder.remove(entry)
        repeat(ours)
