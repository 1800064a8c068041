"""Competing causes: who is still free of all of them, and who has met which one first."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial, reduce

import numpy as np

from pslib_jax.analysis.prediction.evaluation import Curve, Plan, block_size
from pslib_jax.analysis.prediction.joint.measures import joint_keys
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.record import FitRecord
from pslib_jax.model.curves.hazards import Hazards, mean_decay
from pslib_jax.smc.arrays import running_total

PIECES = 8  # frailties move the causes' shares within an interval, so it is cut finer


class Causes:
    """The hazards of all causes over one partition. Methods are shaped as those of `Hazards`.

    In each piece, the fall in survival is shared in proportion to the causes' cumulative hazards,
    so the incidences and survival sum to 1. Without frailties that is exact.
    """

    def __init__(self, causes: Sequence[Hazards]) -> None:
        self.causes, self.clock = causes, causes[0]

    def survival(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-sum(self._reached(times)))

    def cumulative_incidence(self, cause: int, times: np.ndarray) -> np.ndarray:
        where, _ = self.clock.locate(times)
        own, total = self._at_starts[cause], self._total
        whole = running_total(np.diff(own, axis=0) * self._mean_survival)
        reached = self._reached(times)
        rest = (reached[cause] - own[where]) * _mean_survival(total[where], sum(reached))
        return whole[where] + rest

    def restricted_mean(self, times: np.ndarray) -> np.ndarray:
        where, elapsed = self.clock.locate(times)
        whole = running_total(self.clock.widths * self._mean_survival)
        rest = elapsed * _mean_survival(self._total[where], sum(self._reached(times)))
        return np.asarray(self.clock.certain(times) + whole[where] + rest)

    def _reached(self, times: np.ndarray) -> list[np.ndarray]:
        """Each cause's cumulative hazard."""
        return [np.asarray(cause.cumulative_hazard(times)) for cause in self.causes]

    @cached_property
    def _at_starts(self) -> np.ndarray:
        return np.stack([cause.averaged(cause.at_starts) for cause in self.causes])

    @cached_property
    def _total(self) -> np.ndarray:
        return self._at_starts.sum(axis=0)

    @cached_property
    def _mean_survival(self) -> np.ndarray:
        return _mean_survival(self._total[:-1], self._total[1:])


def _mean_survival(start: np.ndarray, end: np.ndarray | int) -> np.ndarray:
    """Over a piece in which the cumulative hazard rises evenly from `start` to `end`."""
    return np.exp(-start) * mean_decay(np.maximum(end - start, 0))


def joint_edges(fits: Iterable[FitRecord]) -> np.ndarray:
    """The partition in whose intervals no cause's hazard changes."""
    return reduce(np.union1d, (fit.edges for fit in fits))


def finer(edges: np.ndarray) -> np.ndarray:
    """Each interval cut into `PIECES`."""
    places = np.arange((len(edges) - 1) * PIECES + 1) / PIECES
    return np.asarray(np.interp(places, np.arange(len(edges)), edges))


def plan_causes(queries: Sequence[Query], quantity: str, cause: int | None = None) -> Plan:
    """The plan for a method of `Causes`, given the same subjects under each cause's fit."""
    first = queries[0]
    edges = joint_edges(query.fit for query in queries)
    if any(query.frailty is not None for query in queries) and quantity != "survival":
        edges = finer(edges)

    def make_curve(at: np.ndarray) -> Curve:
        method = getattr(Causes([query.hazards(at).on(edges) for query in queries]), quantity)
        return method if cause is None else partial(method, cause)

    size = block_size(len(edges) * first.num_draws)
    return Plan(make_curve, joint_keys(queries), first.num_draws, size, 2**19)
