"""Ctrl-C. A `KeyboardInterrupt` can be swallowed inside JAX's callbacks, so none is raised."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

INTERRUPTED = 130


def exit_on_interrupt() -> AbstractContextManager[None]:
    """Inside this block, Ctrl-C ends the process with a line on stderr."""
    return _handled_by(_exit)


@contextmanager
def finish_first() -> Iterator[None]:
    """Hold Ctrl-C back until the block is done, so that no file is left half written."""
    received: list[int] = []
    with _handled_by(lambda number, _: received.append(number)):
        yield
    if received:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if previous is signal.SIG_IGN or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _exit(*_: Any) -> None:
    with suppress(OSError):
        os.write(2, b"\npslib: interrupted\n")
    os._exit(INTERRUPTED)
