"""Each interval's weight in an effect's average over time: the information that it holds.

A *cell* is a stretch of time within one interval and one period. A *risk set* is a stratum's rows
in one cell, each weighted by the events that the fit expects of it there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.assessment.plug_in import completed, subsample
from pslib_jax.analysis.imputation.tables import mean_over_tables
from pslib_jax.analysis.record import FitRecord
from pslib_jax.model.curves.intervals import exposure

_REFINEMENTS = 2
_LARGEST_TILT = 30.0  # in a log hazard
_RIDGE = 1e-6  # the information added to each coefficient, for each expected event
_FALLBACK_WEIGHT = 1e-6  # of each fallback, beside the shares for which it steps in
_TINY = 1e-300


class _Strata(NamedTuple):
    """Rows that are sorted by their stratum's size, then by their stratum.

    All strata of one size form one array, so thousands of them take only a few products.
    """

    sizes: np.ndarray  # those that occur, rising
    counts: np.ndarray  # the strata of each size

    def split(self, *arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
        """For each size, views (strata, size, columns) of some arrays (rows, columns)."""
        stops = np.cumsum(self.sizes * self.counts)
        for size, count, stop in zip(self.sizes, self.counts, stops, strict=True):
            yield [it[stop - size * count : stop].reshape(count, size, -1) for it in arrays]


def period_weights(
    fit: FitRecord, bounds: np.ndarray, contrasts: np.ndarray | None = None
) -> np.ndarray:
    """(periods, J, p - 1) each interval's share in a coefficient's average over each period.

    With `contrasts` (N, p), the last axis has those N combinations of the coefficients after them.
    """
    return mean_over_tables(fit, lambda table: _period_weights(table, bounds, contrasts))


def _period_weights(fit: FitRecord, bounds: np.ndarray, contrasts: np.ndarray | None) -> np.ndarray:
    shape = (len(bounds) - 1, len(fit.mean))
    if len(fit.names) == 1:
        return np.zeros((*shape, 0))
    grid = np.union1d(fit.edges, bounds)
    interval = np.searchsorted(fit.edges[1:-1], grid[:-1], side="right")
    period = np.searchsorted(bounds[1:-1], grid[:-1], side="right")
    study = subsample(fit, len(grid))
    rates, exit = completed(fit, study)
    order, strata = _sorted(study.stratum)
    expected = (exposure(study.entry, exit, grid) * rates[interval] * study.weights).T[order]
    covariates, units = _standardised(study.design[order, 1:])

    count = len(units)
    combinations = np.eye(count)
    if contrasts is not None:
        combinations = np.vstack([combinations, contrasts[:, 1:] / units])

    def shares(events: np.ndarray) -> np.ndarray:
        weights = np.zeros((*shape, len(combinations)))
        parts = _information(covariates, strata, events, grid, combinations)
        np.add.at(weights, (period, interval), parts)
        return weights / weights.sum(axis=1, keepdims=True)

    effects, weights = fit.mean[interval, 1:], shares(expected)
    for _ in range(_REFINEMENTS):
        # Cox's score is not linear in the effect. Its slope between an interval's own effect and
        # the average is, to second order, the information halfway between them.
        shifts = (weights[..., :count] * fit.mean[:, 1:]).sum(axis=1)[period] - effects
        weights = shares(_tilted(covariates, strata, expected, shifts * units / 2))
    return weights


def _sorted(stratum: np.ndarray) -> tuple[np.ndarray, _Strata]:
    """The order of the rows, and their strata in that order."""
    sizes = np.bincount(stratum)
    order = np.lexsort((stratum, sizes[stratum]))
    return order, _Strata(*np.unique(sizes[sizes > 0], return_counts=True))


def _standardised(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns, centred and over their sds, and those sds. `design` is overwritten."""
    design -= design.mean(axis=0)
    sd = np.sqrt(np.einsum("ik,ik->k", design, design) / len(design))
    units = np.where(sd > 0, sd, 1)
    design /= units
    return design, units


def _tilted(
    covariates: np.ndarray, strata: _Strata, expected: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """Each risk set's expected events (rows, cells), shared out under shifted effects."""
    tilted = covariates @ shifts.T
    np.exp(tilted.clip(-_LARGEST_TILT, _LARGEST_TILT, out=tilted), out=tilted)
    tilted *= expected
    for before, after in strata.split(expected, tilted):
        after *= (_totals(before) / np.maximum(_totals(after), _TINY))[:, None]
    return tilted


def _totals(events: np.ndarray) -> np.ndarray:
    """(strata, cells) from (strata, size, cells). A product is quicker than a sum."""
    return np.ones(events.shape[1]) @ events


def _information(
    covariates: np.ndarray,
    strata: _Strata,
    expected: np.ndarray,
    grid: np.ndarray,
    combinations: np.ndarray,
) -> np.ndarray:
    """(cells, N) each cell's part in the variance of N combinations of Cox's estimates."""
    cells, width = expected.shape[1], covariates.shape[1]
    by_size, by_cell = [], np.zeros(cells)
    for events, values in strata.split(expected, covariates):
        totals = _totals(events)
        by_cell += totals.sum(axis=0)
        by_size.append((events / np.sqrt(totals + _TINY)[:, None]).mT @ values)
    means = np.concatenate(by_size).reshape(-1, width)  # of the risk sets, times their events' root

    weighted = covariates * np.sqrt(expected @ np.ones(cells))[:, None]
    total = weighted.T @ weighted - means.T @ means
    inverse = np.linalg.inv(total + np.eye(width) * _RIDGE * by_cell.sum())
    del weighted  # as large as the design
    directions = inverse @ combinations.T
    adjusted = covariates @ directions
    centres = (means @ directions).reshape(-1, cells, len(combinations))
    between = np.einsum("sck,sck->ck", centres, centres)
    parts = np.maximum(expected.T @ np.square(adjusted, out=adjusted) - between, 0)
    # Where a period says nothing of a coefficient, its events decide, and failing those its time.
    fallback = by_cell / by_cell.sum() + _FALLBACK_WEIGHT * np.diff(grid) / grid[-1]
    return parts / np.maximum(parts.sum(axis=0), _TINY) + _FALLBACK_WEIGHT * fallback[:, None]
