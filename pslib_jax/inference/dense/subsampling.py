"""A sample of each risk set in place of all its rows, for large studies. It runs on the host.

Up to second order in a particle's deviation x = z'd, the hazard of all rows is a sum that the
Gaussian fit already has. Only the remainder of exp(x) needs rows, and it is estimated from a
sample in which a row's chance follows the remainder's size, so that rare levels, outliers and
heavy weights are always in.
"""

from typing import Any

import numpy as np

from pslib_jax.inference.dense.gaussian import DenseGaussian
from pslib_jax.inference.dense.target import Exposure
from pslib_jax.inference.dense.transport import Transport, deviations, push
from pslib_jax.model.cells import Cells
from pslib_jax.model.expectations import expected_tile
from pslib_jax.model.risk import RiskSets
from pslib_jax.smc.arrays import Key, fold_in, in_threads, normal

MAX_ERROR = 0.04  # the sd of a log weight's error, which bounds a mean's in posterior sds
_FIRST_SIZE, _TILE, _PROBES = 1024, 256, 128


def _sample_rows(
    key: Key, sets: RiskSets, gaussian: DenseGaussian, size: float
) -> list[np.ndarray]:
    """The interval, design, expected hazard, half variance and chance of each sampled cell."""
    at, (total, _, second) = expected_tile(sets, gaussian.marginals), gaussian.survived
    total = np.where(total > 0, total, np.inf)
    typical = (second * gaussian.marginals.cov).sum(axis=(1, 2)) / (2 * total)
    per_unit = np.nan_to_num(size / (total * typical**1.5))

    def of_tiles(indices: np.ndarray) -> list[tuple]:
        generator, found = np.random.default_rng(fold_in(key, indices[0])), []
        for tile in map(at, indices):
            half = np.maximum(tile.half_variances, 0)
            chance = (
                per_unit[tile.active, None] * tile.rates * half * np.sqrt(half) * (1 + 3 * half)
            )
            where = j, rows = np.nonzero(generator.random(chance.shape, np.float32) < chance)
            columns = (
                tile.design.T[rows],
                tile.rates[where],
                half[where],
                np.minimum(chance[where], 1),
            )
            found.append((j + tile.active.start, *columns))
        return found

    count = len(sets.span)
    parts = in_threads(of_tiles, np.array_split(np.arange(count), min(count, 64)))
    return [
        np.concatenate(column)
        for column in zip(*(it for part in parts for it in part), strict=True)
    ]


def _exposure(
    rows: list[np.ndarray], sets: RiskSets, gaussian: DenseGaussian, probes: np.ndarray
) -> tuple[Exposure, float]:
    """With v the variance of x, the control is exp(v / 2) (1 - v / 2 + x + x^2 / 2)."""
    (centre, cov), dtype = gaussian.marginals, probes.dtype
    total, first, second = (np.array(part) for part in gaussian.survived)
    designs, rates, intervals, variance, sampled = [], [], [], np.zeros(probes.shape[2]), 0.0
    for j in np.unique(rows[0]):
        design, expected, half, chance = (column[rows[0] == j] for column in rows[1:])
        weights = expected / chance
        total[j] -= weights.sum()
        first[j] -= weights @ design
        second[j] -= (design.T * weights) @ design
        x, plain = design @ probes[j], np.exp(-half)
        remainder = plain[:, None] * np.exp(x) - (1 - half[:, None] + x + x**2 / 2)
        variance += ((1 - chance) * weights**2) @ np.where(chance[:, None] < 1, remainder, 0) ** 2
        spare = -len(design) % _TILE
        designs.append(np.pad(design, ((0, spare), (0, 0))).reshape(-1, _TILE, design.shape[1]).mT)
        rates.append(np.pad(weights * plain, (0, spare)).reshape(-1, _TILE))
        intervals += [j] * len(rates[-1])
        sampled += rates[-1].sum()
    tiles: Any = [np.ascontiguousarray(np.concatenate(part), dtype) for part in (designs, rates)]
    cells = Cells(tiles[0], np.arange(len(intervals)), np.array(intervals), tiles[1])
    constant = (sets.event_sums * centre).sum() - sampled - total.sum() + (second * cov).sum() / 2
    slope = (sets.event_sums - first).astype(dtype)
    return Exposure(cells, constant, slope, second.astype(dtype)), float(np.sqrt(variance.mean()))


def sample_exposure(
    key: Key, sets: RiskSets, gaussian: DenseGaussian, transport: Transport
) -> tuple[Exposure | None, float]:
    """A sample that has grown until its error is small, and that error.

    None, if it would hold a good part of the rows.
    """
    noise = normal(fold_in(key, 0), (transport.size, _PROBES), transport.mean.dtype)
    probes = deviations(transport, push(transport, noise).innovations)
    visits = np.maximum(np.diff(sets.span) + 1, 0).sum() * sets.rows.weight.shape[1]
    size, attempt = float(_FIRST_SIZE), 1
    while 2 * size * sets.num_intervals < visits:
        rows = _sample_rows(fold_in(key, attempt), sets, gaussian, size)
        if not 0 < 2 * len(rows[0]) < visits:
            break
        exposure, error = _exposure(rows, sets, gaussian, probes)
        if error <= MAX_ERROR:
            return exposure, error
        size, attempt = size * 1.4 * (error / MAX_ERROR) ** 2, attempt + 1
    return None, 0.0
