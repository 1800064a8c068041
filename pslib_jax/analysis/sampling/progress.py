"""Which stages of a fit are long work, a progress bar for them, and the threads that they use."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from pslib_jax.analysis.sampling.problem import PosedProblem
from pslib_jax.smc.blas import one_blas_thread
from pslib_jax.smc.loops import Progress

# Work is counted in likelihood terms, about a nanosecond each. A stage with more than `_LONG` is
# dispatched step by step; for less, one compiled call is faster.
_LONG = 3e9
_LARGE_MATRIX = 600
_PASSES = {"twisted": 1, "pslib": 12, "moves": 50}


def _visits(problem: PosedProblem) -> int:
    """Rows at risk over all intervals, plus the rows that each interval's algebra is worth."""
    return problem.visits + 10 * problem.joint_width * problem.num_intervals


def pace_gaussian(problem: PosedProblem, tick: Progress) -> Progress | None:
    """The `progress` argument for a Gaussian fit: `tick` if it is long work."""
    return tick if _visits(problem) * (600 + 3 * problem.width**2) > _LONG else None


def pace_particles(problem: PosedProblem, stage: str, size: int, tick: Progress) -> Progress | None:
    """The `progress` argument for a stage with `size` particles: `tick` if it is long work."""
    per_visit = _PASSES[stage] * size * (1 + problem.width / 20)
    return tick if _visits(problem) * per_visit > _LONG else None


def pace_dense(problem: PosedProblem, unknowns: int, size: int, tick: Progress) -> Progress | None:
    """The `progress` argument for the dense sampler: `tick` if it is long work."""
    return tick if problem.visits * size + unknowns**3 > _LONG else None


def blas_threads(size: int) -> AbstractContextManager[Any]:
    """Keep BLAS to one thread, unless its matrices are large.

    On small ones its threads mostly wait, and they would crowd out the sampler's own.
    """
    return one_blas_thread(of_scipy=True) if size < _LARGE_MATRIX else nullcontext()


@cache
def bar_class() -> Any:
    """tqdm, without the thread that it leaves running and without its lock between processes,
    which would settle the start method of the host's `multiprocessing`."""
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(TqdmDefaultWriteLock.th_lock)  # type: ignore[attr-defined]
    return Bar


@contextmanager
def stage_bar(show: bool | None) -> Iterator[Progress]:
    """A callback that draws the current stage. With `show=None` it draws only on a terminal."""
    visible = (sys.stderr is not None and sys.stderr.isatty()) if show is None else show
    bar: Any = None

    def tick(stage: str, done: int, total: int | None) -> None:
        nonlocal bar
        if not visible:
            return
        if bar is None or bar.desc != stage or done < bar.n:
            if bar is not None:
                bar.close()
            bar = bar_class()(desc=stage, total=total, unit="step", leave=False)
        bar.update(done - bar.n)

    try:
        yield tick
    finally:
        if bar is not None:
            bar.close()
