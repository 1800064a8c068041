"""A progress bar for the stages of a long fit."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pslib_jax.smc.loops import Progress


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
            from tqdm import tqdm

            if bar is not None:
                bar.close()
            bar = tqdm(desc=stage, total=total, unit="step", leave=False)
        bar.update(done - bar.n)

    try:
        yield tick
    finally:
        if bar is not None:
            bar.close()
