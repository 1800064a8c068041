"""The standard streams and the command line, whatever the locale and whoever has left."""

import argparse
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any, TextIO


class _Messages:
    """Standard error. A message that nobody can receive must not stop the work."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError:
            discard(self._stream)
        return len(text)

    def flush(self) -> None:
        self.write("")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def standard_streams() -> Iterator[None]:
    """Inside this block, redirected output is UTF-8, and writing to stderr never fails."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    messages: Any = _Messages(sys.stderr or io.StringIO())
    with redirect_stderr(messages):
        yield


def flush_results() -> None:
    """Flush stdout. If that fails, Python must not try again and complain at exit."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        discard(sys.stdout)
        raise


def discard(stream: TextIO) -> None:
    """Send what is still written to the stream nowhere."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def occupy_closed_descriptors() -> None:
    """Or else a file that is opened later takes the place of a stream, and gets its messages."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)


def decode_arguments(args: argparse.Namespace) -> None:
    """Read as UTF-8 the names and values that the locale could not decode. Paths stay as given."""
    vars(args).update({name: _decoded(value) for name, value in vars(args).items()})


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if isinstance(value, str):
        with suppress(UnicodeError):
            return value.encode(errors="surrogateescape").decode()
    return value
