"""Work on a long table in blocks of rows, each of which stays in a core's cache."""

from collections.abc import Callable
from typing import TypeVar

from pslib_jax.smc.threads import in_threads

Result = TypeVar("Result")

_CELLS = 200_000  # not a power of two, with which a block's columns would evict each other


def in_blocks(function: Callable[[slice], Result], num_rows: int, width: int) -> list[Result]:
    """The results of a NumPy function for successive slices of rows that hold `width` numbers.

    All cores share the work, but the slices do not depend on how many there are.
    """
    size = max(_CELLS // width, 1)
    starts = range(0, num_rows, size)
    return in_threads(function, (slice(start, min(start + size, num_rows)) for start in starts))
