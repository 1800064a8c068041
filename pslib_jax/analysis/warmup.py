"""Compiling the particle stage on a second core while the Gaussian stage compiles on the first.

A first fit is nearly all compilation, and the second stage's program depends only on shapes.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from pslib_jax.inference import GaussianFit
from pslib_jax.model import Prior, RiskSets
from pslib_jax.smc.kalman import Chain, Sites

_compiled: set[tuple] = set()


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
def compiling(smoother: Callable[..., Any], data: RiskSets, num_particles: int) -> Iterator[None]:
    """Compile `smoother(data, prior, gaussian)` during the block, unless that has been done for
    these shapes."""
    signature = data.rows.design.shape, data.num_intervals, num_particles
    if signature in _compiled:
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(_dry_run, smoother, data)
        yield
        done.result()
    _compiled.add(signature)
