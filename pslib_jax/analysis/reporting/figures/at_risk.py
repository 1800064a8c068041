"""The numbers at risk, under a figure's time axis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.data.outcomes.tallies import weight_from
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import copies_of, shape_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Group = tuple[str, Study, Any]  # a label, which may be empty, its rows and a colour
FIRST_ROW, ROW_HEIGHT = 44, 12.5  # in points


def number_at_risk(study: Study, times: np.ndarray, start: float) -> np.ndarray:
    """The table's rows with entry < t <= exit. Those who enter at `start` count there.

    A row counts as often as its frequency weight says, and once under a sampling weight.
    """
    (entry, exit), copies = study.recorded, copies_of(study)
    late = entry > start
    waiting = weight_from(entry[late], copies[late], times) if late.any() else 0
    return np.maximum(weight_from(exit, copies, times) - waiting, 0)


def draw(ax: Axes, say: Wording, groups: Sequence[Group]) -> None:
    """A row for each group, under any rows that the axes have. This fixes the ticks."""
    from pslib_jax.analysis.reporting.figures.axes import plain, wrapped

    start, end = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if start <= tick <= end])
    ax.set_xticks(ticks)

    def write(text: str, x: float, row: int, shift: float = 0, **style: Any) -> None:
        offset = shift, -FIRST_ROW - ROW_HEIGHT * row
        where = "data", "axes fraction"
        ax.annotate(
            text,
            (x, 0),
            offset,
            where,
            "offset points",
            size="small",
            annotation_clip=False,
            **style,
        )

    earlier = sum(text.get_gid() == "group at risk" for text in ax.texts)
    if not earlier:
        has_spells = any(shape_of(study).has_spells for _, study, _ in groups)
        title = "rows at risk" if has_spells else "number at risk"
        write(plain(say(title)), start, 0, -22, ha="right", weight="bold")
    first = min(start, *(study.recorded[0].min() for _, study, _ in groups))
    for row, (label, study, colour) in enumerate(groups, earlier + 1):
        name = wrapped(label or say("all"), 30, lines=1)
        write(name, start, row, -22, ha="right", color=colour, gid="group at risk")
        for tick, count in zip(ticks, number_at_risk(study, ticks, first), strict=True):
            write(f"{count:,.0f}", tick, row, ha="center", gid="number at risk")
