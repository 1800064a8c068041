"""What the plots share: their axes, a time scale that shows short intervals, and plain text."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from pslib_jax._errors import DataError
from pslib_jax.analysis.record import FitRecord

TIME_SCALES = ("auto", "linear", "sqrt")
BAND_STYLE: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}


def plain(text: Any) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def one_axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def many_axes(ax: Any, count: int) -> np.ndarray:
    """The caller's axes as a vector, or a new grid of `count` panels."""
    if ax is not None:
        given = np.asarray(ax, dtype=object).ravel()
        if len(given) < count:
            raise DataError(f"ax holds {len(given)} axes for {count} terms. Give one for each.")
        return given[:count]
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(3.7 * columns, 2.8 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])


def choose_time_scale(fit: FitRecord, time_scale: str) -> str:
    """Resolve "auto": square root if a quarter of the intervals lie in 5% of the time."""
    if time_scale not in TIME_SCALES:
        raise DataError(f"time_scale must be one of {', '.join(TIME_SCALES)}; got {time_scale!r}.")
    if time_scale != "auto":
        return time_scale
    return "sqrt" if np.quantile(fit.edges, 0.25) < 0.05 * fit.edges[-1] else "linear"


def time_axis(ax: Axes, fit: FitRecord, scale: str, end: float, start: float = 0.0) -> None:
    """Scale and label the horizontal axis, from `start` to `end`."""
    notes = [fit._study.schema.time_unit] if fit._study.schema.time_unit else []
    if scale == "sqrt":
        ax.set_xscale("function", functions=(_root, _square))
        ax.xaxis.set_major_locator(ticker.FixedLocator(_root_ticks(end)))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        notes.append("square-root scale")
    ax.set_xlim(start, end)
    ax.set_xlabel(f"time ({', '.join(notes)})" if notes else "time")
    ax.spines[["top", "right"]].set_visible(False)


def log_axis(ax: Axes) -> None:
    """A logarithmic vertical axis, labelled with ordinary numbers whatever its range."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high / low < 5:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif high / low < 300:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def legend(ax: Axes, handles: list[Any], labels: list[Any], title: Any = None) -> None:
    """Add entries to the legend, so that several plots can share their axes."""
    for handle, label in zip(handles, labels, strict=True):
        # matplotlib hides a label that starts with an underscore.
        handle.set_label(f" {plain(label)}" if str(label).startswith("_") else plain(label))
    crowded = len(ax.get_legend_handles_labels()[1]) > 5
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if crowded else {}
    ax.legend(frameon=False, title=None if title is None else plain(title), **place)


def _root(values: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.sqrt(np.abs(values))


def _square(values: np.ndarray) -> np.ndarray:
    return values * np.abs(values)


def _root_ticks(end: float) -> list[float]:
    """Round times that are roughly evenly spaced on the square-root scale."""
    decade = 10.0 ** np.floor(np.log10(end))
    ticks: list[float] = []
    for power in (1, 0.1, 0.01):
        for digit in (8, 6, 4, 2, 1) if power == 1 else (5, 2, 1):
            time = float(digit * power * decade)
            room = np.sqrt(ticks[-1]) - np.sqrt(time) if ticks else np.inf
            if time <= end and min(room, np.sqrt(time)) >= 0.135 * np.sqrt(end):
                ticks.append(time)
    return [0.0, *reversed(ticks)]
