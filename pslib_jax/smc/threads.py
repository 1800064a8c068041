"""Sharing NumPy's work among the cores."""

import contextvars
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_THREADS = 16


def num_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a NumPy function to each item, in order, on all cores."""
    items = list(items)
    if (threads := min(num_cores(), _MAX_THREADS, len(items))) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:  # the caller's context holds NumPy's error state
        jobs = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        return [job.result() for job in jobs]
    finally:
        pool.shutdown(cancel_futures=True)
