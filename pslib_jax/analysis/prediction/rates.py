"""The hazards of many rows, an interval at a time, in single precision where that is safe.

A log hazard is a sum of terms, and its rounding error is that of the largest. So the columns are
centred, and time is counted in a unit as long as the follow-up. Single precision then leaves an
error near 1e-6 of the hazard, unless a row's terms are huge.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction import blocks, predictor
from pslib_jax.analysis.prediction.bulk import SAFE_EXPONENT, exponential
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates
from pslib_jax.model.curves.intervals import to_rates
from pslib_jax.model.predictor import Coefficients, Columns, log_hazard
from pslib_jax.smc.arrays import Array

BATCH_ELEMENTS = 2**17  # rows x draws; with fewer, the cost of each call to NumPy shows
LEAST_SINGLE_WORK = 2e6  # rows x steps in time x draws; less is done in double precision


class Batch(NamedTuple):
    """Rows that are computed together."""

    rows: np.ndarray
    dtype: type[np.floating]


class Rates:
    """One fit's hazards for some rows, at a frailty of 1, in events per `unit` of time."""

    def __init__(self, fit: FitRecord, rows: Covariates, draws: slice, unit: float) -> None:
        columns, given = predictor.columns(fit, rows), predictor.coefficients(fit).of_draws(draws)
        centre = np.append(0, _typical(columns.changing[1:]))  # the first is the intercept's
        constant_centre, offset_centre = _typical(columns.constant), _typical(rows.offset)
        self._columns = columns._replace(
            changing=columns.changing - centre[:, None],
            constant=columns.constant - constant_centre[:, None],
        )
        self._offset = rows.offset - offset_centre

        changing = np.array(given.changing)
        changing[:, 0] += centre @ given.changing + constant_centre @ given.constant
        changing[:, 0] += offset_centre + np.log(unit)
        self._double = given._replace(changing=changing)
        self._power, self._factor = exponential()
        self._single = Coefficients(
            *(np.multiply(kind, self._factor, dtype=np.float32, order="C") for kind in self._double)
        )
        self._fit, self.num_draws = fit, changing.shape[-1]

    def after(self, starts: np.ndarray, batch: Batch) -> Iterator[np.ndarray]:
        """(rows, draws) the hazards just after each of some rising times.

        Times in one interval share an array, so do not write to it.
        """
        intervals = np.searchsorted(self._fit.edges[1:-1], starts, side="right")
        distinct, counts = np.unique(intervals, return_counts=True)
        for rates, count in zip(self.in_intervals(distinct, batch), counts, strict=True):
            yield from [rates] * count

    def in_intervals(self, intervals: Iterable[int], batch: Batch) -> Iterator[np.ndarray]:
        """A new array (rows, draws) of the hazards in each of some intervals."""
        is_single = batch.dtype is np.float32
        coefficients, factor = (self._single, self._factor) if is_single else (self._double, 1)
        columns = self._columns.of_rows(batch.rows).with_precision(batch.dtype)
        offset = (factor * self._offset[batch.rows]).astype(batch.dtype)
        known = offset if offset.any() else None
        columns, coefficients = predictor.narrowed(self._fit, columns, coefficients)
        for interval in intervals:
            logs = np.asarray(log_hazard(columns, coefficients.in_intervals(interval), known))
            yield self._power(logs, out=logs) if is_single else to_rates(logs)

    def suits_single(self) -> np.ndarray:
        """(rows,) whether the terms of each log hazard are small, in every interval and draw."""
        changing, constant, indexed = (
            np.maximum(kind.max(axis=-1), -kind.min(axis=-1))[..., None] for kind in self._double
        )
        if (profiles := self._fit._strata_profiles) is not None:
            indexed = np.tensordot(np.abs(profiles), indexed, 1)
        largest = Coefficients(changing.max(axis=0), constant, indexed.max(axis=0))
        sizes = Columns(*map(np.abs, self._columns))
        return np.asarray(log_hazard(sizes, largest, np.abs(self._offset)))[:, 0] <= SAFE_EXPONENT


def batches(causes: Sequence[Rates], num_steps: int) -> list[Batch]:
    """Cut the rows, which the causes share, into batches whose (rows, draws) stay in the cache."""
    num_draws = causes[0].num_draws
    is_single = np.all([cause.suits_single() for cause in causes], axis=0)
    is_single &= len(is_single) * num_steps * num_draws > LEAST_SINGLE_WORK
    return [
        *_cut(np.flatnonzero(is_single), np.float32, num_draws),
        *_cut(np.flatnonzero(~is_single), np.float64, num_draws),
    ]


def _cut(rows: np.ndarray, dtype: type[np.floating], num_draws: int) -> list[Batch]:
    return [Batch(rows[part], dtype) for part in blocks.split(len(rows), num_draws, BATCH_ELEMENTS)]


def _typical(values: Array) -> np.ndarray:
    """The median over the last axis, from about a thousand of its entries."""
    return np.asarray(np.median(values[..., :: values.shape[-1] // 1000 + 1], axis=-1))
