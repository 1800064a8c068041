"""A study as the samplers' arrays: equal rows merged, covariates scaled, rows laid out in tiles."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.sampling.scaling import Moments, Scaling, choose_scaling, column_moments
from pslib_jax.analysis.terms.group_effects import with_effects_placed
from pslib_jax.analysis.terms.kinds import columns_of, sampled_terms, terms_of
from pslib_jax.analysis.terms.term import Term
from pslib_jax.data.blocks import in_blocks
from pslib_jax.data.study.merging import distinct_rows
from pslib_jax.data.study.partition import snap
from pslib_jax.data.study.study import Study
from pslib_jax.model import RiskSets, SurvivalData
from pslib_jax.model.predictor import Columns
from pslib_jax.model.risk import Stretches, tile_rows
from pslib_jax.model.survival import arrange
from pslib_jax.smc.arrays import Array, Index

_MIN_ROWS = 256
_INTERVAL_STEP = 8


@dataclass(frozen=True)
class PosedProblem:
    """A model's terms and its rows. A path (J, P) has the terms' columns side by side."""

    study: Study
    terms: tuple[Term, ...]
    edges: np.ndarray
    varying: np.ndarray  # which coefficients may change, in the user's order
    rows: np.ndarray  # the study's distinct rows, in an order set by their values alone
    columns: dict[str, np.ndarray]  # of those rows, by the keywords of `survival_data`
    scaling: Scaling
    crude_rate: float
    visits: int  # rows at risk, summed over the intervals

    @property
    def num_intervals(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def width(self) -> int:
        """P."""
        return sum(term.width for term in self.terms)

    @cached_property
    def joint_width(self) -> int:
        """The columns of the sampler's paths: all but those that it holds by group."""
        return sum(term.width for term in self.terms if not term.is_by_group)

    @property
    def effects(self) -> slice:
        """The effects' columns of a path."""
        return slice(len(self.varying))

    @cached_property
    def num_unknowns(self) -> int:
        """Those of the dense sampler."""
        return sum(term.num_unknowns(self.num_intervals) for term in self.terms)

    @property
    def obstacles_to_filters(self) -> list[str]:
        """Why the effects alone, an interval at a time, do not give the likelihood."""
        spans = ["events in spans"] if "lower" in self.columns else []
        return [*dict.fromkeys(term.noun for term in self.terms if not term.is_plain), *spans]

    @property
    def notes(self) -> tuple[str, ...]:
        """What posing it assumed, in sentences. See `_with_time_at_risk`."""
        moved = self.columns["time"][self.study.exit[self.rows] == 0].max(initial=0)
        if moved == 0:
            return ()
        return (
            f"Each event at time 0 is taken to be at {moved:.3g}, since this model needs some "
            "time at risk before an event.",
        )

    def dense_data(self, tile_size: int, some: slice | np.ndarray = slice(None)) -> SurvivalData:
        """The data on the host, or `some` of the rows. A slice of them is a random sample."""
        columns, num_groups = _LazyColumns(self, self.rows[some]), len(self.study.groups)
        outcomes = {name: values[some] for name, values in self.columns.items()}
        return arrange(columns, self.width, self.edges, num_groups, tile_size, **outcomes)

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
        weights, offset = columns["weights"], columns.get("offset")
        events, edges = weights * columns["event"], np.append(self.edges, extra)
        stretches = Stretches(columns["entry"], columns["time"], events, weights, offset)
        effects = Columns.from_design(self.scaling.design(self.study.design, self.rows))
        sets, _ = tile_rows(effects, len(self.varying), stretches, edges, tile_size, capacity)
        return jax.device_put(sets)


@dataclass(frozen=True)
class _LazyColumns:
    """The sampler's columns of some of a study's rows. They go from the study to their tiles a
    block at a time, so no other copy of the design is made. See `ColumnSource`."""

    problem: PosedProblem
    rows: np.ndarray

    @cached_property
    def indexed(self) -> Array:
        study, no_columns = self.problem.study, self.problem.study.design[:, :0]
        but_dense = replace(study, design=no_columns, basis=no_columns)
        return columns_of(self.problem.terms, but_dense.at(self.rows)).indexed

    @property
    def num_dense(self) -> int:
        return self._columns(self.rows[:0]).num_dense

    def of_rows(self, rows: Index) -> "_LazyColumns":
        return _LazyColumns(self.problem, self.rows[rows])

    def in_tiles(self, places: Array) -> Columns:
        (count, size), kinds = places.shape, self._columns(self.rows[:0])
        tiles = [np.empty((count, len(kind), size), kind.dtype) for kind in kinds]

        def fill(block: slice) -> None:
            own = places[block]
            for whole, kind in zip(tiles, self._columns(self.rows[own.ravel()]), strict=True):
                whole[block] = kind.reshape(len(kind), *own.shape).swapaxes(0, 1)
                whole[block].swapaxes(1, 2)[own < 0] = 0

        in_blocks(fill, count, size * kinds.num_dense)
        return Columns(*tiles)

    def _columns(self, rows: np.ndarray) -> Columns:
        study = self.problem.study
        design = self.problem.scaling.design(study.design, rows)
        but_design = replace(study, design=study.design[:, :0])  # which is gathered once, above
        return columns_of(self.problem.terms, replace(but_design.at(rows), design=design))


def interval_capacity(num_intervals: int) -> int:
    step = max(_INTERVAL_STEP, 2 ** (num_intervals.bit_length() - 4))
    return -(-num_intervals // step) * step


def pose(study: Study, edges: np.ndarray, varying: np.ndarray) -> PosedProblem:
    """`varying` says which effects may change, in the user's order.

    Posing a study again on the same edges costs next to nothing, whatever `varying` is.
    """
    merged = _merged_rows(study, edges)
    return PosedProblem(
        study=study,
        terms=with_effects_placed(sampled_terms(study, varying)),
        edges=edges,
        varying=varying,
        rows=merged.rows,
        columns=merged.columns,
        scaling=choose_scaling(merged.moments, study.schema.names, varying),
        crude_rate=merged.crude_rate,
        visits=merged.visits,
    )


class _MergedRows(NamedTuple):
    """All that a pass over a study tells, whichever effects may change. See `PosedProblem`."""

    edges: np.ndarray
    rows: np.ndarray
    columns: dict[str, np.ndarray]
    moments: Moments
    crude_rate: float
    visits: int


_latest: WeakKeyDictionary[Study, _MergedRows] = WeakKeyDictionary()


def _merged_rows(study: Study, edges: np.ndarray) -> _MergedRows:
    """The latest result, a few numbers for each row, is remembered as long as the study lives."""
    merged = _latest.get(study)
    if merged is None or not np.array_equal(merged.edges, edges):
        merged = _latest[study] = _merge(study, edges)
    return merged


def _with_time_at_risk(columns: dict[str, np.ndarray], edges: np.ndarray) -> dict[str, np.ndarray]:
    """The times, with each event at 0 moved halfway to the first later time.

    An event with no time at risk has the likelihood h, which has no bound. A curve or a group
    effect can single out such a row, and its scale then has no proper posterior.
    """
    time = columns["time"]
    if not (at_zero := columns["event"] & (time == 0)).any():
        return {}
    moved = time[time > 0].min(initial=edges[1]) / 2
    names = columns.keys() & {"time", "lower"}
    return {name: np.where(at_zero, moved, columns[name]) for name in names}


def _merge(study: Study, edges: np.ndarray) -> _MergedRows:
    terms = terms_of(study)
    whole = {"entry": snap(study.entry, edges), "time": snap(study.exit, edges)}
    whole["event"] = study.event
    if (study.lower < study.exit).any():
        whole["lower"] = snap(study.lower, edges)
    if not all(term.is_plain for term in terms):
        whole |= _with_time_at_risk(whole, edges)
    for term in terms:
        whole |= term.likelihood_columns()
    keys = [*whole.values(), *(key for term in terms for key in term.row_keys())]
    rows, weights = distinct_rows(keys, study.weights)
    columns = {name: values.take(rows) for name, values in whole.items()} | {"weights": weights}
    entry, time = columns["entry"], columns["time"]
    exposure, events = weights * (time - entry), weights * columns["event"]
    if events.sum() == 0 or exposure.sum() == 0:
        lack = "events" if events.sum() == 0 else "time at risk"
        raise DataError(f"The rows to fit hold no {lack}, so there is no hazard to estimate.")

    def visits(block: slice) -> int:
        first = np.searchsorted(edges, entry[block], "right")
        return int((np.searchsorted(edges, time[block]) - first + 1).sum())

    return _MergedRows(
        edges=edges.copy(),
        rows=rows,
        columns=columns,
        moments=column_moments(study.design, rows, exposure, events),
        crude_rate=events.sum() / (exposure * np.exp(columns.get("offset", 0))).sum(),
        visits=sum(in_blocks(visits, len(rows), width=4)),
    )
