"""The hazards of many rows, an interval at a time, in single precision where that is safe.

A log hazard is a sum of terms, and its rounding error is that of the largest. So the columns are
centred, and time is counted in a unit as long as the follow-up. Single precision then leaves an
error near 1e-6 of the hazard, unless a row's terms are huge.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pslib_jax.analysis.prediction import blocks, predictor
from pslib_jax.analysis.prediction.groups.effects import (
    find_new_groups,
    group_part,
    largest_group_part,
    num_group_columns,
    total_sd,
)
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates
from pslib_jax.model.curves.intervals import exposure, interval_of, to_rates
from pslib_jax.model.follow_up import RowTerms, Spells
from pslib_jax.model.predictor import Coefficients, Columns, log_hazard

BATCH_ELEMENTS = 2**17  # rows x draws; with fewer, the cost of each call to NumPy shows
LEAST_SINGLE_WORK = 2e6  # rows x steps in time x draws; less is done in double precision
SAFE_EXPONENT = 60.0  # the most that the sizes of a log hazard's terms may sum to
CHECKED_AT_ONCE = 4096  # rows


class Batch(NamedTuple):
    """Rows that are computed together."""

    rows: np.ndarray
    dtype: type[np.floating]


class Rates:
    """One fit's hazards for some rows, at a frailty of 1, in events per `unit` of time.

    With `by_score`, the effects of a row's new groups are their total sd times the `score` that
    `after` is given, in place of their stand-ins. See groups/effects.py.
    """

    def __init__(
        self, fit: FitRecord, rows: Covariates, draws: slice, unit: float, by_score: bool = False
    ) -> None:
        self._new = find_new_groups(fit, rows) if by_score else None
        columns, given = predictor.columns(fit, rows), predictor.coefficients(fit).of_draws(draws)
        centre, constant_centre, offset_centre = map(
            predictor.rough_median, (columns.changing, columns.constant, rows.offset)
        )
        centre[0] = 0  # the intercept's
        self._columns, self._centres = columns, (centre[:, None], constant_centre[:, None])
        self._offset = rows.offset - offset_centre

        changing = np.array(given.changing)
        changing[:, 0] += centre @ given.changing + constant_centre @ given.constant
        changing[:, 0] += offset_centre + np.log(unit)
        self._double = given._replace(changing=changing)
        self._largest = _largest(self._double, fit._strata_profiles)
        self._power, self._factor = exponential()
        self._single = Coefficients(
            *(np.multiply(kind, self._factor, dtype=np.float32, order="C") for kind in self._double)
        )
        self._fit, self._unit, self._draws = fit, unit, draws
        self._rows = rows if self._new is None else self._new.rows
        self._largest_of_groups = largest_group_part(fit, rows)
        self.num_rows, self.num_draws = len(rows), changing.shape[-1]

    def has_score(self, batch: Batch) -> bool:
        """Whether the batch's hazards depend on the `score` of `after`."""
        return self._new is not None and bool(self._new.loadings[batch.rows].any())

    def score_sd(self, batch: Batch) -> np.ndarray:
        """(rows, draws) what a score of 1 adds to the log hazards of a batch that `has_score`."""
        assert self._new is not None
        return total_sd(self._fit, self._new.loadings[batch.rows], self._draws).astype(batch.dtype)

    def after(self, starts: np.ndarray, batch: Batch, score: float = 0.0) -> Iterator[np.ndarray]:
        """(rows, draws) the hazards just after each of some rising times.

        Times in one interval share an array, so do not write to it.
        """
        intervals = np.searchsorted(self._fit.edges[1:-1], starts, side="right")
        distinct, counts = np.unique(intervals, return_counts=True)
        by_interval = self.in_intervals(distinct, batch, score=score)
        for rates, count in zip(by_interval, counts, strict=True):
            yield from [rates] * count

    def in_intervals(
        self,
        intervals: Iterable[int],
        batch: Batch,
        draws: slice = predictor.ALL,
        score: float = 0.0,
    ) -> Iterator[np.ndarray]:
        """A new array (rows, draws) of the hazards in each of some intervals."""
        is_single = batch.dtype is np.float32
        coefficients, factor = (self._single, self._factor) if is_single else (self._double, 1)
        columns = self._centred(batch.rows).with_precision(batch.dtype)
        offset = (factor * self._offset[batch.rows]).astype(batch.dtype)
        known = offset if offset.any() else None
        columns, coefficients = predictor.narrowed(self._fit, columns, coefficients.of_draws(draws))
        of_groups = None
        if num_group_columns(self._fit):
            of_groups = (factor * self._of_groups(batch.rows, score)[:, draws]).astype(batch.dtype)
        for interval in intervals:
            logs = np.asarray(log_hazard(columns, coefficients.in_intervals(interval), known))
            if of_groups is not None:
                logs += of_groups
            yield self._power(logs, out=logs) if is_single else to_rates(logs)

    def row_terms(self, spells: Spells, batch: Batch, draws: slice) -> RowTerms:
        """The model's `row_terms` of the batch, an interval at a time to stay in the cache."""
        edges, spanned = self._fit.edges, np.flatnonzero(spells.lower < spells.exit)
        last = interval_of(spells.exit, edges)
        before = exposure(spells.entry, spells.lower, edges) / self._unit
        within = exposure(spells.lower[spanned], spells.exit[spanned], edges) / self._unit
        needed = np.union1d(np.flatnonzero(before.any(axis=1) | within.any(axis=1)), last)
        before, within = (it.astype(batch.dtype)[..., None] for it in (before, within))
        shape = len(last), len(range(self.num_draws)[draws])
        at_exit, survived = np.empty(shape, batch.dtype), np.zeros(shape, batch.dtype)
        span_hazards = np.zeros_like(survived[spanned])
        for interval, rates in zip(needed, self.in_intervals(needed, batch, draws), strict=True):
            if (leaving := last == interval).any():
                at_exit[leaving] = np.log(rates[leaving]) - math.log(self._unit)
            if within[interval].any():
                span_hazards += within[interval] * rates[spanned]
            rates *= before[interval]
            survived += rates
        return RowTerms(at_exit, survived, span_hazards)

    def suits_single(self, rows: np.ndarray | slice) -> np.ndarray:
        """Whether the terms of each row's log hazard are small in every interval and draw."""
        sizes, offset = Columns(*map(np.abs, self._centred(rows))), np.abs(self._offset[rows])
        offset += self._largest_of_groups[rows]
        return np.asarray(log_hazard(sizes, self._largest, offset))[:, 0] <= SAFE_EXPONENT

    def _of_groups(self, rows: np.ndarray, score: float) -> np.ndarray:
        total = group_part(self._fit, self._rows.at(rows), self._draws)
        if self._new is not None and score:
            total += score * total_sd(self._fit, self._new.loadings[rows], self._draws)
        return total

    def _centred(self, rows: np.ndarray | slice) -> Columns:
        changing, constant, indexed = self._columns.of_rows(rows)
        return Columns(changing - self._centres[0], constant - self._centres[1], indexed)


def _largest(coefficients: Coefficients, profiles: np.ndarray | None) -> Coefficients:
    """A bound on each coefficient's size over all intervals and draws, as one interval and draw."""
    changing, constant, indexed = (
        np.maximum(kind.max(axis=-1), -kind.min(axis=-1))[..., None] for kind in coefficients
    )
    if profiles is not None:
        indexed = np.tensordot(np.abs(profiles), indexed, 1)
    return Coefficients(changing.max(axis=0), constant, indexed.max(axis=0))


def batches(
    causes: Sequence[Rates], num_steps: int, order: np.ndarray | None = None
) -> list[Batch]:
    """Cut the rows, which the causes share, into batches whose (rows, draws) stay in the cache."""
    num_draws = causes[0].num_draws
    is_single = np.ones(causes[0].num_rows, bool)
    for cause, part in product(causes, blocks.split(len(is_single), 1, CHECKED_AT_ONCE)):
        is_single[part] &= cause.suits_single(part)
    is_single &= len(is_single) * num_steps * num_draws > LEAST_SINGLE_WORK
    rows = np.arange(len(is_single)) if order is None else order
    return [
        *_cut(rows[is_single[rows]], np.float32, num_draws),
        *_cut(rows[~is_single[rows]], np.float64, num_draws),
    ]


def exponential() -> tuple[np.ufunc, float]:
    """A power function, and the factor on its argument that makes it the exponential.

    Base 2 is twice as quick where NumPy has vector code for it, and far slower elsewhere.
    """
    if hasattr(np.lib, "introspect"):
        found: Any = np.lib.introspect.opt_func_info("^exp2$", "float32").get("exp2", {})
        if any(not it["current"].startswith("baseline") for it in found.values()):
            return np.exp2, 1 / np.log(2)
    return np.exp, 1.0


def _cut(rows: np.ndarray, dtype: type[np.floating], num_draws: int) -> list[Batch]:
    return [Batch(rows[part], dtype) for part in blocks.split(len(rows), num_draws, BATCH_ELEMENTS)]
