"""Work on subjects a block at a time, so that memory does not grow with subjects x draws."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

BLOCK_ELEMENTS = 2**16  # larger temporaries leave the cache, and get mapped afresh for each block
MAX_THREADS = 8


def split(count: int, elements_each: int) -> list[slice]:
    """Cut `count` items into slices that hold about `BLOCK_ELEMENTS` numbers."""
    size = max(1, BLOCK_ELEMENTS // max(1, elements_each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def map_blocks(function: Callable[[slice], Result], blocks: Sequence[slice]) -> list[Result]:
    """Apply a NumPy function to each block, in order, on the cores this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, MAX_THREADS, len(blocks) // 4)
    if threads < 2:
        return [function(block) for block in blocks]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, blocks))
