"""Managing compilation: doing it on two cores, and keeping no more than the system allows."""

import gc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pslib_jax.inference import GaussianFit
from pslib_jax.model import Prior, RiskSets
from pslib_jax.smc.kalman import Chain, Sites

_MAPPING_LIMIT = Path("/proc/sys/vm/max_map_count")
_seen: set[tuple] = set()


def release_if_crowded() -> None:
    """Drop JAX's compiled code once it holds half the memory mappings that Linux allows.

    Each program takes a thousand or so, and JAX frees none. A process that fits a few dozen sizes
    would otherwise abort inside the compiler.
    """
    try:
        limit = int(_MAPPING_LIMIT.read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if 2 * used > limit:
        _seen.clear()
        jax.clear_caches()
        gc.collect()


def prepare(data: RiskSets, *options: Any) -> bool:
    """Whether a fit of these shapes and options is new, and so will compile. If so, make room."""
    signature = data.rows.design.shape, data.num_intervals, options
    if signature in _seen:
        return False
    release_if_crowded()
    _seen.add(signature)
    return True


def _dry_run(smoother: Callable[..., Any], data: RiskSets) -> None:
    """Run on arguments of the right types, with no row at risk."""
    vectors = np.zeros(data.event_sums.shape)
    matrices = np.zeros((*vectors.shape, data.num_coefficients))
    chain = Chain._make((vectors, matrices, matrices, matrices, np.zeros(()), vectors, matrices))
    scalars = np.zeros(()), np.zeros((), bool), np.zeros((), np.int32)
    gaussian = GaussianFit._make((*scalars, chain, Sites._make((vectors, matrices))))
    with jax.enable_x64(True):
        span, prior, gaussian = jax.device_put(
            (np.full(data.span.shape, -1, np.int32), Prior._make((vectors[0], matrices)), gaussian)
        )
        smoother(data._replace(span=span), prior, gaussian)


@contextmanager
def compiling(smoother: Callable[..., Any], data: RiskSets) -> Iterator[None]:
    """Compile `smoother(data, prior, gaussian)` on a second core during the block.

    A first fit is nearly all compilation, and this program depends only on shapes.
    """
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(_dry_run, smoother, data)
        yield
        done.result()
