"""A study as the samplers' arrays: equal rows merged, covariates scaled, rows laid out in tiles."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.sampling.scaling import Scaling, choose_scaling
from pslib_jax.data.study.partition import snap
from pslib_jax.data.study.study import Study
from pslib_jax.model import RiskSets, SurvivalData
from pslib_jax.model.risk import tile_rows
from pslib_jax.model.survival import arrange

_MIN_ROWS = 256
_INTERVAL_STEP = 8


@dataclass(frozen=True)
class Problem:
    """The dense sampler's columns are the coefficients, the smooths' bases and the strata."""

    study: Study
    edges: np.ndarray
    varying: np.ndarray  # which coefficients may change, in the user's order
    rows: np.ndarray  # the study's distinct rows, in an order set by their values alone
    columns: dict[str, np.ndarray]  # of those rows, by the keywords of `survival_data`
    design: np.ndarray  # of those rows, scaled
    scaling: Scaling
    crude_rate: float
    visits: int  # rows at risk, summed over the intervals

    @property
    def num_intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def num_strata(self) -> int:
        """0 unless there are several."""
        return count if (count := len(self.study.schema.strata)) > 1 else 0

    @property
    def width(self) -> int:
        return self.design.shape[1] + self.study.basis.shape[1] + self.num_strata

    @property
    def splits_by_interval(self) -> bool:
        """Whether the coefficients alone, an interval at a time, give the likelihood."""
        return self.width == self.design.shape[1] and not {"lower", "groups"} & set(self.columns)

    def dense_data(self, tile_size: int, some: slice = slice(None)) -> SurvivalData:
        """The data on the host, or `some` of the rows, which makes a random sample."""
        design, rows = self.design[some], self.rows[some]
        if self.width > design.shape[1]:
            strata = self.study.stratum[rows, None] == np.arange(self.num_strata)
            design = np.hstack([design, self.study.basis[rows], strata])
        columns = {name: values[some] for name, values in self.columns.items()}
        return arrange(design, self.edges, len(self.study.groups), tile_size, **columns)

    @cached_property
    def data(self) -> RiskSets:
        """The chain's data, padded to sizes that recur so that refits compile nothing.

        Empty intervals follow the real ones, and every event is at its exit. Needs 64-bit JAX.
        """
        columns, count = self.columns, self.num_intervals
        extra = self.edges[-1] * (2.0 + np.arange(interval_capacity(count) - count))
        capacity = max(_MIN_ROWS, 1 << (len(self.rows) - 1).bit_length())
        tile_size = 128 if capacity <= 2**14 else 1024
        if jax.default_backend() != "cpu":
            tile_size = min(capacity, 2**16)
        weights = columns["weights"]
        rows = columns["entry"], columns["time"], weights * columns["event"]
        exposed, edges = weights * np.exp(columns.get("offset", 0)), np.append(self.edges, extra)
        return jax.device_put(tile_rows(self.design, *rows, exposed, edges, tile_size, capacity)[0])


def interval_capacity(num_intervals: int) -> int:
    step = max(_INTERVAL_STEP, 2 ** (num_intervals.bit_length() - 4))
    return -(-num_intervals // step) * step


def _distinct_rows(columns: list[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct row, in an order set by the values alone, and its weight."""
    digest = np.zeros(len(weights), np.uint64)
    for start in range(0, len(weights), 2**13):  # a block of the table stays in the cache
        part = digest[start : start + 2**13]
        for column in columns:
            part ^= (column[start : start + 2**13] + 0.0).view(np.uint64)
            part *= np.uint64(0x9E3779B97F4A7C15)
            part ^= part >> np.uint64(29)
    order = np.argsort(digest) if np.ptp(weights) == 0 else np.lexsort((weights, digest))
    order = order[weights[order] > 0]
    tied = np.flatnonzero(np.diff(digest[order]) == 0)
    for column in columns:
        tied = tied[column[order[tied]] == column[order[tied + 1]]]
    starts = np.delete(np.arange(len(order)), tied + 1)
    return order[starts], np.add.reduceat(weights[order], starts)


def pose(study: Study, edges: np.ndarray, varying: np.ndarray) -> Problem:
    names = study.schema.names
    whole: dict[str, Any] = {"entry": snap(study.entry, edges), "time": snap(study.exit, edges)}
    whole["event"] = study.event
    if (study.lower < study.exit).any():
        whole["lower"] = snap(study.lower, edges)
    if study.offset.any():
        whole["offset"] = study.offset
    if len(study.groups):
        whole["groups"] = study.group
    keys = [*whole.values(), *(study.design[:, names.index(name)] for name in sorted(names))]
    keys += [study.stratum] * (len(study.schema.strata) > 1)  # a basis follows its linear columns
    rows, weights = _distinct_rows(keys, study.weights)
    columns = {name: values[rows] for name, values in whole.items()} | {"weights": weights}
    entry, time, design = columns["entry"], columns["time"], study.design.take(rows, axis=0)
    exposure, events = weights * (time - entry), weights * columns["event"]
    if events.sum() == 0 or exposure.sum() == 0:
        lack = "events" if events.sum() == 0 else "time at risk"
        raise DataError(f"The rows to fit hold no {lack}, so there is no hazard to estimate.")
    if np.abs(columns.get("offset", 0)).max() > 100:
        raise DataError(
            "An offset exceeds 100 in size. It is added to the log hazard: for a known multiplier "
            "of the hazard, write offset(log(x))."
        )
    scaling = choose_scaling(design, exposure, events, names, varying)
    rate = events.sum() / (exposure * np.exp(columns.get("offset", 0))).sum()
    visits = (np.searchsorted(edges, time) - np.searchsorted(edges, entry, "right") + 1).sum()
    return Problem(
        study, edges, varying, rows, columns, scaling.design(design), scaling, rate, int(visits)
    )
