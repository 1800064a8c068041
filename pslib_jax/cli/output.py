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
RANDOM_EFFECTS = "random_effects.csv"  # only for a formula that has some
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
    import pandas as pd

    safe = table.copy(deep=False)
    for name in table.columns:
        if table[name].dtype.kind not in "biufmM":  # as objects, integers do not become floats
            safe[name] = pd.Series([as_text(it) for it in table[name]], table.index, object)
    if path is None:
        safe.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        _write(path, lambda: safe.to_csv(path, index=False))


def open_no_window() -> None:
    import matplotlib

    matplotlib.use("agg")


def write_plot(draw: Callable[[], Any], path: Path) -> None:
    """Save the figure of the axes that `draw` returns."""
    open_no_window()
    import matplotlib.pyplot as plt

    figure = draw().figure
    _write(path, lambda: figure.savefig(path, dpi=150))
    plt.close(figure)


def fit_files() -> list[str]:
    return [SAVED_FIT, "summary.csv", "effects.png"]


def fits_of(result: Any) -> dict[Any, Fit]:
    """The fits by cause or by transition, or a single fit under None."""
    return getattr(result, "fits", {None: result})


def stacked(tables: dict[Any, pd.DataFrame], key: str = "cause") -> pd.DataFrame:
    """The tables of `fits_of` as one, with any cause or transition in the first columns."""
    import pandas as pd

    if None in tables:
        return tables[None]
    keys = ["origin", "destination"] if isinstance(next(iter(tables)), tuple) else [key]
    return pd.concat(tables, names=[*keys, None]).reset_index(keys).reset_index(drop=True)


def write_fit(result: Any, folder: Path, level: float) -> None:
    """Write the `fit_files` of a fit, or of several."""
    saved, summary, plot = (folder / name for name in fit_files())
    fits = fits_of(result)
    write_csv(stacked({cause: fit.summary(level) for cause, fit in fits.items()}), summary)
    mixed = {cause: fit for cause, fit in fits.items() if fit._study.schema.group_cols}
    if mixed:
        tables = {cause: fit.random_effects(level).reset_index() for cause, fit in mixed.items()}
        write_csv(stacked(tables), folder / RANDOM_EFFECTS)
    write_plot(lambda: _effects(fits, level, plot), plot)
    _write(saved, lambda: result.save(saved))  # last, since some formulas cannot be saved


def _effects(fits: dict[Any, Fit], level: float, path: Path) -> Any:
    """One figure of every fit's panels."""
    from pslib_jax._errors import warn
    from pslib_jax.analysis.reporting.figures import axes, effects
    from pslib_jax.analysis.reporting.printing import cause_title

    names = {cause: effects.panel_names(fit) for cause, fit in fits.items()}
    count = max(map(len, names.values()))
    if count > (most := max(effects.MAX_PANELS // len(fits), 1)):
        warn(f"{path} shows the first {most} of {count} terms.", DataWarning)
    rows = axes.many_axes(None, min(count, most) * len(fits)).reshape(len(fits), -1)
    scales = {axes.choose_time_scale(fit, "auto") for fit in fits.values()}
    scale = "sqrt" if "sqrt" in scales else "linear"  # causes are compared on one scale
    for (cause, fit), row in zip(fits.items(), rows, strict=True):
        for panel in fit.plot(names[cause][:most], level=level, time_scale=scale, ax=row):
            if cause is not None:
                panel.set_title(f"{axes.plain(cause_title(cause))}\n{panel.get_title()}")
    return rows[0, 0]


def _write(path: Path, action: Callable[[], Any]) -> None:
    with finish_first():
        action()
    announce(path)


def announce(path: Path) -> None:
    print(f"wrote {path}", file=sys.stderr)
