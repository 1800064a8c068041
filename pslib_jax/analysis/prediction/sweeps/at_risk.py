"""The mean hazard of those at risk, in the cells of a grid of times, under each posterior draw.

Of a large study, all rows are visited only under the first few draws. A sample, which takes every
row where few are at risk, carries that level to the other draws.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction.blocks import sum_blocks
from pslib_jax.analysis.prediction.predictor import ALL
from pslib_jax.analysis.prediction.rates import Batch, Rates, batches
from pslib_jax.analysis.prediction.sweeps.samples import level_and_vagueness
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates
from pslib_jax.model.curves.intervals import exposure, interval_of

ENOUGH_AT_RISK = 1500  # rows of the sample, in each cell
LEAST_ROWS = 15_000
FIRST_DRAWS = slice(24)
LEAST_SAMPLED_DRAWS = 4 * FIRST_DRAWS.stop  # with no more, a sample saves too little
LEAST_AT_RISK = 1e-100  # stands in for an empty cell's 0 as a divisor


class AtRisk(NamedTuple):
    """Rows that are at risk over (entry, exit]."""

    covariates: Covariates
    entry: np.ndarray
    exit: np.ndarray
    weights: np.ndarray
    group: np.ndarray  # positions among the frailties

    def at(self, rows: np.ndarray) -> "AtRisk":
        return AtRisk(self.covariates.at(rows), *(it[rows] for it in self[1:]))


def mean_hazards(
    fit: FitRecord, rows: AtRisk, frailties: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """(cells, draws), or 0 where nobody is at risk. The grid holds the fit's edges within it.

    `frailties` (groups, draws) multiply the hazards.
    """
    is_large = len(rows.exit) >= LEAST_ROWS and len(fit.paths) > LEAST_SAMPLED_DRAWS
    time, events = _totals(fit, rows, frailties, grid, FIRST_DRAWS if is_large else ALL)
    if is_large:
        sample = _sample(fit, rows, grid, time[:, 0] / np.diff(grid))
        _, sampled = _totals(fit, sample, frailties, grid, ALL)
        level, own = (it[:, FIRST_DRAWS].sum(axis=1, keepdims=True) for it in (events, sampled))
        events = sampled * (level / np.where(own > 0, own, 1))
    return np.asarray(events / np.where(time > 0, time, 1))


def _totals(
    fit: FitRecord, rows: AtRisk, frailties: np.ndarray, grid: np.ndarray, draws: slice
) -> tuple[np.ndarray, np.ndarray]:
    """(cells, 1) the time at risk, and (cells, draws) the expected events."""
    end, order = grid[-1], np.argsort(rows.exit)  # rows that end together need the same intervals
    rates = Rates(fit, rows.covariates, draws, unit=end)
    starts = np.append(grid[0], fit.edges[(fit.edges > grid[0]) & (fit.edges < end)])
    bounds = np.searchsorted(grid, np.append(starts, end))  # of each interval's cells

    def of_batch(batch: Batch) -> Iterator[np.ndarray]:
        entry, exit, weights, group = (it[batch.rows] for it in rows[1:])
        own = frailties[group, draws].astype(batch.dtype)
        for place, hazards in enumerate(rates.after(starts[starts < exit.max()], batch)):
            cells = grid[bounds[place] : bounds[place + 1] + 1]
            spent = exposure(entry, np.minimum(exit, cells[-1]), cells) * (weights / end)
            events = spent.astype(batch.dtype) @ (hazards * own)
            yield from np.column_stack([end * spent.sum(axis=1), events])

    shape = len(grid) - 1, 1 + rates.num_draws
    sums = sum_blocks(of_batch, batches([rates], len(starts), order), shape, "averaging")
    return sums[:, :1], sums[:, 1:]


def _sample(fit: FitRecord, rows: AtRisk, grid: np.ndarray, at_risk: np.ndarray) -> AtRisk:
    """A row's chance follows its share of the emptiest cell that it visits, and its vagueness."""
    cells = np.arange(len(at_risk))
    fewest = np.minimum.accumulate(np.where(cells >= cells[:, None], at_risk, np.inf), axis=1)
    first = np.searchsorted(grid[1:-1], rows.entry, side="right")
    shares = rows.weights / np.maximum(fewest[first, interval_of(rows.exit, grid)], LEAST_AT_RISK)
    _, vagueness = level_and_vagueness([fit], rows.covariates)
    chances = np.minimum(ENOUGH_AT_RISK * shares * vagueness, 1)
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(chances)) < chances)
    return rows.at(chosen)._replace(weights=rows.weights[chosen] / chances[chosen])
