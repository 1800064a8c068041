"""Work on subjects a block at a time, so that memory does not grow with subjects x draws."""

import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from pslib_jax.analysis.sampling.progress import blas_threads, stage_bar
from pslib_jax.smc.threads import num_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK_ELEMENTS = 2**16  # larger temporaries leave the cache, and get mapped afresh for each block
MAX_THREADS = 8
MAX_TASKS = 500
MAX_PARTIAL_SUMS = 32
QUIET_SECONDS = 1.0


def split(count: int, elements_each: int, elements: int | None = None) -> list[slice]:
    """Cut `count` items into slices that hold about `elements` numbers, or `BLOCK_ELEMENTS`."""
    size = max(1, (elements or BLOCK_ELEMENTS) // max(1, elements_each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def map_blocks(
    function: Callable[[slice], Result], blocks: Sequence[slice], label: str = "predicting"
) -> list[Result]:
    """Apply a NumPy function to each block, in order, on the cores this process may use.

    Long work shows a progress bar on a terminal.
    """
    threads = min(num_cores(), MAX_THREADS, len(blocks) // 4)
    tasks = split(len(blocks), 1, len(blocks) // MAX_TASKS + 1)
    results: list[Result] = []
    began = time.monotonic()

    def run(task: slice) -> list[Result]:
        return [function(block) for block in blocks[task]]

    with ThreadPoolExecutor(max(threads, 1)) as pool, stage_bar(None) as tick:
        try:
            for done, part in enumerate((pool.map if threads > 1 else map)(run, tasks), 1):
                results += part
                if time.monotonic() - began > QUIET_SECONDS:
                    tick(label, done, len(tasks))
        finally:
            pool.shutdown(cancel_futures=True)
    return results


def sum_blocks(
    function: Callable[[Item], Iterable[np.ndarray]],
    items: Sequence[Item],
    shape: tuple[int, int],
    label: str,
) -> np.ndarray:
    """The sum of an array over the items, in double precision, as `map_blocks` would run it.

    `function` gives an item's array row by row, and may leave out zeros at the end.
    """

    def add(part: slice) -> np.ndarray:
        total = np.zeros(shape)
        for item in items[part]:
            for place, row in enumerate(function(item)):
                total[place] += row
        return total

    parts = split(len(items), 1, len(items) // MAX_PARTIAL_SUMS + 1)
    with blas_threads(0):  # the products are small
        return sum(map_blocks(add, parts, label), np.zeros(shape))
