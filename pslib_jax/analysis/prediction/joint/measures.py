"""Which curve is wanted of one fit or of several, and the same subjects under each of those."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates
from pslib_jax.model.curves.occupancy import Graph

EVENT_COUNT = "event_count"
OCCUPANCY, TIME_IN_STATE = "occupancy", "time_in_state"


class Chain(NamedTuple):
    """Fits that are transitions among states. Subjects start in the state 0."""

    graph: Graph  # a transition for each fit
    num_states: int

    @property
    def shares(self) -> np.ndarray:
        """The probability of each state at the start."""
        return np.eye(self.num_states)[0]


class Measure(NamedTuple):
    """Which curve. Without a `chain`, the fits are of causes that compete to be first."""

    quantity: str  # also "survival", "risk", "restricted_mean" or "cumulative_incidence"
    cause: int | None = None  # of an incidence, a position among the fits; in a chain, a state
    chain: Chain | None = None
    since: float | None = None  # when subjects start, if not at the first fit's first entry

    @property
    def is_duration(self) -> bool:
        return self.quantity in ("restricted_mean", TIME_IN_STATE)

    @property
    def is_of_start(self) -> bool:
        """Whether the curve is about the state in which subjects start."""
        if self.chain is not None:
            return self.cause == 0
        return self.quantity in ("survival", "restricted_mean")

    @property
    def on_entry(self) -> float:
        """The curve's value as subjects start, where a length of time counts from then."""
        return float(self.is_of_start and not self.is_duration)

    def entry(self, fits: Sequence[FitRecord]) -> float:
        return first_entry(fits[0]) if self.since is None else self.since

    def completed(self, values: np.ndarray, before_entry: np.ndarray) -> np.ndarray:
        """Values from the entry on, with the time before it added to that in the first state."""
        if self.is_duration:
            return np.asarray(values + before_entry * self.is_of_start)
        return values if self.quantity == EVENT_COUNT else np.minimum(values, 1)  # for rounding


@dataclass(frozen=True)
class ByFit:
    """The same subjects under fits of different formulas. It stands in for their `Covariates`."""

    each: tuple[Covariates, ...]

    def __len__(self) -> int:
        return len(self.each[0])

    @property
    def stratum(self) -> np.ndarray:
        return self.each[0].stratum

    def at(self, positions: Any) -> "ByFit":
        return ByFit(tuple(rows.at(positions) for rows in self.each))

    def matrix(self) -> np.ndarray:
        return np.hstack([rows.matrix() for rows in self.each])


Rows = Covariates | ByFit


def share_columns(fits: Sequence[FitRecord]) -> bool:
    """Fits of one table that have one formula were given one coding."""
    return len({fit._study.schema.formula for fit in fits}) == 1


def side_by_side(fits: Sequence[FitRecord], rows: Sequence[Covariates]) -> Rows:
    """From the same subjects as each fit reads them."""
    return rows[0] if share_columns(fits) else ByFit(tuple(rows))


def rows_of(rows: Rows, place: int) -> Covariates:
    """The subjects as the fit at this position reads them."""
    return rows.each[place] if isinstance(rows, ByFit) else rows


def joint_keys(queries: Sequence[Query]) -> np.ndarray:
    """`Query.keys` for the same subjects under several fits."""
    if share_columns([query.fit for query in queries]):
        return queries[0].keys()
    return np.hstack([query.keys() for query in queries])
