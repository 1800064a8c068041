"""A study as the sampler's arrays, padded to sizes that recur so that refits compile nothing."""

from dataclasses import dataclass

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.sampling.scaling import Scaling, choose_scaling
from pslib_jax.data.study.partition import snap
from pslib_jax.data.study.study import Study
from pslib_jax.model import RiskSets, risk_sets

_MIN_ROWS = 256
_INTERVAL_STEP = 8


@dataclass(frozen=True)
class Problem:
    data: RiskSets  # with empty intervals after the real ones
    scaling: Scaling
    num_intervals: int
    crude_rate: float
    visits: int  # rows at risk, summed over the intervals


def interval_capacity(num_intervals: int) -> int:
    step = max(_INTERVAL_STEP, 2 ** (num_intervals.bit_length() - 4))
    return -(-num_intervals // step) * step


def _distinct_rows(columns: list[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct row, in an order set by the values alone, and its weight."""
    digest = np.zeros(len(weights), np.uint64)
    for column in columns:
        digest = (digest ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(29)
    order = np.lexsort((weights, digest))
    order = order[weights[order] > 0]
    tied = np.flatnonzero(np.diff(digest[order]) == 0)
    for column in columns:
        tied = tied[column[order[tied]] == column[order[tied + 1]]]
    starts = np.delete(np.arange(len(order)), tied + 1)
    return order[starts], np.add.reduceat(weights[order], starts)


def pose(study: Study, edges: np.ndarray, varying: np.ndarray) -> Problem:
    """Merge equal rows, scale the covariates and build the risk sets. Needs 64-bit JAX."""
    names = study.schema.names
    entry, time = snap(study.entry, edges), snap(study.exit, edges)
    by_name = [study.design[:, names.index(name)] for name in sorted(names)]
    rows, weights = _distinct_rows([entry, time, study.event, *by_name], study.weights)
    entry, time, event, design = entry[rows], time[rows], study.event[rows], study.design[rows]
    exposure, events = weights * (time - entry), weights * event
    if events.sum() == 0 or exposure.sum() == 0:
        lack = "events" if events.sum() == 0 else "time at risk"
        raise DataError(f"The rows to fit hold no {lack}, so there is no hazard to estimate.")
    scaling = choose_scaling(design, exposure, events, names, varying)
    design = scaling.design(design)

    count = len(edges) - 1
    extra = edges[-1] * (2.0 + np.arange(interval_capacity(count) - count))
    capacity = max(_MIN_ROWS, 1 << (len(rows) - 1).bit_length())
    data = risk_sets(
        design,
        time,
        event,
        np.concatenate([edges, extra]),
        entry=entry,
        weights=weights,
        tile_size=128 if capacity <= 2**14 else 1024,
        capacity=capacity,
    )
    visits = (np.searchsorted(edges, time) - np.searchsorted(edges, entry, "right") + 1).sum()
    return Problem(data, scaling, count, events.sum() / exposure.sum(), int(visits))
