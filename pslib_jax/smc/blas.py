"""Holding BLAS to one thread for a while, when other threads may be doing the same.

Most builds have one count of threads for the whole process. If each of two overlapping blocks put
back the count that it found, the later one would put back 1, and for good. So a count is put back
only if it was changed here, and a shared one only when the last block ends.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import Any


@dataclass
class _Holders:
    """The blocks that are open in any thread, and the shared counts from before them."""

    count: int = 0
    found: dict[Any, int] = field(default_factory=dict)  # by threadpoolctl's controller


_lock, _holders = threading.Lock(), _Holders()
_is_shared: dict[Any, bool] = {}


@contextmanager
def one_blas_thread(*, of_scipy: bool) -> Iterator[None]:
    """SciPy brings a BLAS of its own, which `of_scipy` loads so that it is held too."""
    libraries = _libraries(of_scipy)
    own: dict[Any, int] = {}  # counts that belong to this thread
    with _lock:
        _holders.count += 1
    try:
        with _lock:
            for library in libraries:
                if (count := library.num_threads) not in (1, None) and _set(library, 1):
                    (_holders.found if _reaches_all_threads(library) else own)[library] = count
        yield
    finally:
        with _lock:
            _holders.count -= 1
            if not _holders.count:
                own, _holders.found = own | _holders.found, {}
            for library, count in own.items():
                if library.num_threads == 1:  # or else the host has made a choice since
                    _set(library, count, insist=True)


@cache
def _libraries(of_scipy: bool) -> list[Any]:
    from threadpoolctl import ThreadpoolController

    if of_scipy:
        import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set(library: Any, count: int, insist: bool = False) -> bool:
    """Whether the count took effect.

    threadpoolctl 3.8 ignores every thread but the first that set OpenBLAS's count, until that
    claim is cleared. A claim left here would void the host's own later limits.
    """
    clear_claim = getattr(library, "clear_controlling_thread", lambda force: None)
    if insist:
        clear_claim(force=True)
    library.set_num_threads(count)
    clear_claim(force=False)
    return library.num_threads == count


def _reaches_all_threads(library: Any) -> bool:
    """Whether another thread sees the count of 1 that was just set. Under OpenMP it does not."""
    if library not in _is_shared:
        # Not a pool, which refuses work from a thread that has outlived the main one.
        seen: list[int] = []
        other = threading.Thread(target=lambda: seen.append(library.get_num_threads()))
        other.start()
        other.join()
        _is_shared[library] = seen == [1]
    return _is_shared[library]
