"""Writing tables, plots and fits."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pslib_jax._errors import DataError, DataWarning
from pslib_jax.cli.interrupts import finish_first
from pslib_jax.cli.streams import flush_results

if TYPE_CHECKING:
    import pandas as pd

    from pslib_jax.analysis.result import Fit

SAVED_FIT = "fit.pslib"
LOOKS_LIKE_FORMULA = re.compile(r"[\t\r]|\s*[=@]|\s*[+-](?![\d.]+$)")


def prepare_folder(folder: Path | None, names: list[str], inputs: list[Any]) -> None:
    """Make the output folder before the work starts, and refuse to write over an input."""
    sources = [Path(source).expanduser() for source in inputs if source is not None]
    with suppress(AttributeError, OSError):  # stdout may be closed, or no file at all
        printed = os.fstat(sys.stdout.fileno())
        for source in sources:
            if source.is_file() and os.path.samestat(printed, source.stat()):
                raise DataError(f"The output is redirected to {source}, which is an input.")
    if folder is None:
        return
    if folder.exists() and not folder.is_dir():
        raise DataError(f"--out must be a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    for path in (folder / name for name in names):
        if path.exists() and any(path.samefile(source) for source in sources):
            raise DataError(f"The output would replace {path}, an input. Choose another --out.")
        if path.is_dir() or not os.access(path if path.exists() else folder, os.W_OK):
            raise DataError(f"Cannot write {path}. Choose another --out.")


@contextmanager
def printed_afterwards(text: str) -> Iterator[None]:
    """Print once the block has written its files, which must not wait on the reader of stdout."""
    try:
        yield
    except Exception:
        with suppress(OSError):  # the block's error is the news
            print(text)
            flush_results()
        raise
    print(text)


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{value}" if isinstance(value, str) and LOOKS_LIKE_FORMULA.match(value) else value


def write_csv(table: pd.DataFrame, path: Path | None) -> None:
    """Write a table, without its index, to a UTF-8 file or else to stdout."""
    texts = [name for name in table.columns if table[name].dtype.kind not in "biufmM"]
    safe = table.assign(**{name: table[name].map(as_text) for name in texts})
    if path is None:
        safe.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        _write(path, lambda: safe.to_csv(path, index=False))


def write_plot(draw: Callable[[], Any], path: Path) -> None:
    """Save the figure of the axes that `draw` returns. No window is opened."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure = draw().figure
    _write(path, lambda: figure.savefig(path, dpi=150))
    plt.close(figure)


def fit_files() -> list[str]:
    return [SAVED_FIT, "summary.csv", "effects.png"]


def write_fit(fit: Fit, folder: Path, level: float) -> None:
    """Write the `fit_files`."""
    from pslib_jax._errors import warn
    from pslib_jax.analysis.reporting.plots import MAX_PANELS

    saved, summary, plot = (folder / name for name in fit_files())
    write_csv(fit.summary(level), summary)
    if len(fit.names) > MAX_PANELS:
        warn(f"{plot} shows the first {MAX_PANELS} of {len(fit.names)} terms.", DataWarning)
    write_plot(lambda: fit.plot(fit.names[:MAX_PANELS], level=level)[0], plot)
    _write(saved, lambda: fit.save(saved))  # last, since some formulas cannot be saved


def _write(path: Path, write: Callable[[], Any]) -> None:
    with finish_first():
        write()
    print(f"wrote {path}", file=sys.stderr)
