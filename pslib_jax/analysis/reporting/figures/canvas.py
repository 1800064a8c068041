"""What the figures of a probability over time share: their grid, curves and axes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pslib_jax._errors import DataError
from pslib_jax.analysis.imputation.tables import studies_of
from pslib_jax.analysis.prediction.bands import BAND_NAMES
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.prediction.queries import read_times
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.figures import at_risk as numbers
from pslib_jax.analysis.reporting.population import rows_with
from pslib_jax.analysis.reporting.standardized import read_settings
from pslib_jax.analysis.reporting.wording import Wording
from pslib_jax.analysis.terms.excess import qualified
from pslib_jax.data.study.new_rows import read_covariates
from pslib_jax.data.study.subjects.shape import shape_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_CURVES = 10  # matplotlib has 10 default colours
MAX_DRAWS, AVERAGED_POINTS = 500, 30


class Canvas:
    """Where curves of a probability or a count go. The figure is made once the curves are known."""

    def __init__(
        self,
        fit: FitRecord,
        say: Wording,
        grid: np.ndarray,
        time_scale: str,
        ax: Any,
        at_risk: Any,
        is_count: bool = False,
    ) -> None:
        from pslib_jax.analysis.reporting.figures import axes

        self.fit, self.say, self.grid, self.ax, self.axes = fit, say, grid, ax, axes
        self.scale = axes.choose_time_scale(fit, time_scale)
        self.at_risk = ax is None if at_risk is None else at_risk
        self.is_count = is_count

    def profiles(self, X: Any, predict: Callable[[], pd.DataFrame], quantity: str) -> Axes:
        """A curve for each row of `X`."""
        _, index = read_covariates(self.fit._study.schema, X)
        if len(index) > MAX_CURVES:
            raise DataError(f"X has {len(index)} rows; choose at most {MAX_CURVES} profiles.")
        curves = predict().to_numpy().reshape(len(self.grid), -1, len(index)).transpose(2, 0, 1)
        self._draw(curves, [self.say(name) for name in index], index.name and self.say(index.name))
        return self.finish(quantity)

    def settings(self, at: Any, tabulate: Callable[[], ArrayLike], quantity: str) -> Axes:
        """A curve for each combination of the values in `at`."""
        study, settings = self.fit._study, read_settings(self.fit._study.schema, at)
        if len(settings) > MAX_CURVES:
            raise DataError(f"at gives {len(settings)} curves; choose at most {MAX_CURVES}.")
        curves = np.reshape(
            np.asarray(tabulate()), (len(settings), len(self.grid), len(BAND_NAMES))
        )
        names = [self.say.setting(setting) for setting in settings]
        colours = [line.get_color() for line in self._draw(curves, names)]
        members = [rows_with(study, it) & self._counted for it in settings if self.at_risk]
        if members and all(rows.any() for rows in members) and not self._are_imputed(settings):
            return self.finish(
                quantity, list(zip(names, map(study.take, members), colours, strict=True))
            )
        return self.finish(quantity)

    def finish(self, quantity: str, groups: Sequence[numbers.Group] = ()) -> Axes:
        start = first_entry(self.fit)
        span = self.grid.min(initial=start), self.grid.max(initial=0) or self.fit.edges[-1]
        if self.at_risk and not groups:
            study = self.fit._study
            groups = [("", study if self._counted.all() else study.take(self._counted), "black")]
        finish(self.ax, self.say, self.scale, span, quantity, groups, start, not self.is_count)
        return self.ax

    def _are_imputed(self, settings: list[dict[str, Any]]) -> bool:
        """Whether the tables of a pooled fit disagree on who has these values."""
        first, *others = studies_of(self.fit)
        pairs = (
            (rows_with(first, it), rows_with(other, it)) for other in others for it in settings
        )
        return not all(np.array_equal(*pair) for pair in pairs)

    @property
    def _counted(self) -> np.ndarray:
        """The rows at risk of what these curves show: for a probability, of a first event."""
        return shape_of(self.fit._study).until_first_event | self.is_count

    def _draw(self, curves: np.ndarray, names: list[str], title: Any = None) -> list[Any]:
        self.ax = self.axes.one_axes(self.ax)
        lines = [self.axes.curve(self.ax, self.grid, values) for values in curves]
        if any(names):
            self.axes.legend(self.ax, lines, names, title)
        return lines


def finish(
    ax: Axes,
    say: Wording,
    scale: str,
    span: tuple[float, float],
    quantity: str,
    groups: Sequence[numbers.Group],
    start: float = 0.0,
    is_probability: bool = True,
) -> None:
    """Label the axes of a probability or a count over time, for those alive at `start`."""
    from pslib_jax.analysis.reporting.figures import axes

    axes.time_axis(ax, say, scale, *span)
    given = f", {'if alive at' if is_probability else 'from'} {start:.4g}" if start else ""
    ax.set_ylabel(axes.plain(say(say(qualified(say.schema, quantity)) + given)))
    top = min(ax.get_ylim()[1], 1 if is_probability else np.inf)
    ax.set_ylim(0, 1.02 if quantity.startswith("survival") else top)
    if groups:
        numbers.draw(ax, say, groups)


def time_grid(fit: FitRecord, times: Any, edges: np.ndarray, points: int = 200) -> np.ndarray:
    if times is None:
        return fine_grid(edges, first_entry(fit), points)
    return np.sort(read_times(fit, times, "times"))


def fine_grid(edges: np.ndarray, start: float = 0.0, points: int = 200) -> np.ndarray:
    """The interval ends, and points between them that are closest together near the start."""
    between = np.linspace(0, 1, points, endpoint=False) ** 2
    return np.union1d(edges[edges > start], start + (edges[-1] - start) * between)
