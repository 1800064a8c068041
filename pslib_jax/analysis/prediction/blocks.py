"""Work on subjects a block at a time, so that memory does not grow with subjects x draws.

`data/blocks.py` serves the quick passes over a table: it cuts the rows itself, and shows nothing.
Here the caller chooses the blocks, and the work may be long, so it shows progress and can be
interrupted.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from typing import TypeVar

import numpy as np

from pslib_jax.analysis.sampling.progress import stage_bar
from pslib_jax.smc.blas import one_blas_thread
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


def with_progress(items: Iterable[Item], count: int, label: str) -> Iterator[Item]:
    """The `count` items. If they take long to make or to use, a terminal shows a progress bar."""
    began = time.monotonic()
    with stage_bar(None) as tick:
        for done, item in enumerate(items, 1):
            yield item
            if time.monotonic() - began > QUIET_SECONDS:
                tick(label, done, count)


def map_with_progress(
    function: Callable[[Item], Result],
    blocks: Sequence[Item],
    label: str = "predicting",
    blocks_a_thread: int = 4,
) -> list[Result]:
    """Apply a NumPy function to each block, in order, on the cores this process may use.

    A thread is started only for as many as `blocks_a_thread`. Long work shows its progress.
    """
    threads = min(num_cores(), MAX_THREADS, len(blocks) // blocks_a_thread)
    tasks = split(len(blocks), 1, len(blocks) // MAX_TASKS + 1)

    def run(task: slice) -> list[Result]:
        return [function(block) for block in blocks[task]]

    def run_for_caller(task: slice) -> list[Result]:
        return context.copy().run(run, task)

    # The caller's context gathers its warnings. BLAS's own threads would crowd out these.
    context = copy_context()
    blas = one_blas_thread(of_scipy=False) if threads > 1 else nullcontext()
    with blas, ThreadPoolExecutor(max(threads, 1)) as pool:
        try:
            parts = pool.map(run_for_caller, tasks) if threads > 1 else map(run, tasks)
            return [it for part in with_progress(parts, len(tasks), label) for it in part]
        finally:
            pool.shutdown(cancel_futures=True)


def sum_blocks(
    function: Callable[[Item], Iterable[np.ndarray]],
    items: Sequence[Item],
    shape: tuple[int, int],
    label: str,
) -> np.ndarray:
    """The sum of an array over the items, in double precision, as `map_with_progress` would run it.

    `function` gives an item's array row by row, and may leave out zeros at the end.
    """

    def add(part: slice) -> np.ndarray:
        total = np.zeros(shape)
        for item in items[part]:
            for place, row in enumerate(function(item)):
                total[place] += row
        return total

    parts = split(len(items), 1, len(items) // MAX_PARTIAL_SUMS + 1)
    return sum(map_with_progress(add, parts, label, blocks_a_thread=1), np.zeros(shape))
