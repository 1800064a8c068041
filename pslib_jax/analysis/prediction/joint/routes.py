"""Which transitions bear on a curve, and which way of computing it suits the question."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction.evaluation import Curve, Plan, evaluate
from pslib_jax.analysis.prediction.incidence import joint_edges, plan_causes
from pslib_jax.analysis.prediction.joint.measures import OCCUPANCY, Chain, Measure, joint_keys
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.prediction.sweeps import subjects
from pslib_jax.analysis.prediction.sweeps.averages import CHAIN_COST
from pslib_jax.analysis.record import FitRecord
from pslib_jax.model.curves.occupancy import Occupancies

Transition = tuple[Any, Any]
"""The labels of an origin and a destination."""

HELD_ELEMENTS = 2**20  # pieces x subjects x draws, of which each rate and state has an array
STEP_ELEMENTS = 2**15  # times x subjects x draws, in one step through the states


class Route(NamedTuple):
    """A curve, and the transitions or the causes that bear on it."""

    fits: Mapping[Any, FitRecord]  # those out of the first state come first
    measure: Measure


def route_to(fits: Mapping[Transition, FitRecord], start: Any, state: Any, quantity: str) -> Route:
    """For subjects who are in `start` at the study's first entry."""
    reached = [start]
    for origin in reached:  # which grows on the way
        reached += [to for was, to in fits if was == origin and to not in reached]
    if state not in reached:
        reached.append(state)
    # What comes after the states that can still lead to `state` does not matter.
    leading = [state]
    for destination in leading:
        leading += [was for was, to in fits if to == destination and was not in leading]
    origins = [it for it in reached if it in leading or it == start]
    own = {(was, to): fit for it in origins for (was, to), fit in fits.items() if was == it}
    own = own or dict([next(iter(fits.items()))])  # nobody moves, but a fit must read the subjects
    since = min(map(first_entry, fits.values()))
    if {was for was, _ in own} == {start}:  # competing risks, which have closed forms
        if state == start:
            closed = "survival" if quantity == OCCUPANCY else "restricted_mean"
            return Route(own, Measure(closed, since=since))
        if quantity == OCCUPANCY and (start, state) in own:
            place = list(own).index((start, state))
            return Route(own, Measure("cumulative_incidence", place, since=since))
    states = list(dict.fromkeys([start, state, *(it for pair in own for it in pair)]))
    graph = tuple((states.index(was), states.index(to)) for was, to in own)
    return Route(own, Measure(quantity, states.index(state), Chain(graph, len(states)), since))


def joint_curves(
    queries: Sequence[Query], measure: Measure, times: np.ndarray, level: float | None
) -> np.ndarray:
    """The result of `evaluate`, given the same subjects under each fit."""
    fits = [query.fit for query in queries]
    steps = (len(joint_edges(fits)) + len(times)) * (1 if measure.chain is None else CHAIN_COST)
    is_averaged = measure.chain is not None and any(it.frailty is not None for it in queries)
    if is_averaged and any(it.zero.any() or np.isinf(it.enrolled).any() for it in queries):
        raise DataError(
            "Where a subject can pass through several states, occupancy is averaged over frailties "
            "and new groups only from the start, and not with conditional_after or "
            'frailty="fitted". Give frailty=1, for a subject of a typical group.'
        )
    if is_averaged or all(subjects.suits(query, steps, measure.entry(fits)) for query in queries):
        return subjects.curves(queries, measure, times, level)
    if measure.chain is None:
        return evaluate(plan_causes(queries, measure.quantity, measure.cause), times, level)
    return evaluate(_plan_chain(queries, measure, times.max(initial=0)), times, level)


def _plan_chain(queries: Sequence[Query], measure: Measure, horizon: float) -> Plan:
    first, edges = queries[0], joint_edges(query.fit for query in queries)
    edges = edges[: np.searchsorted(edges[1:], horizon + first.zero.max(initial=0)) + 2]
    chain, state = measure.chain, measure.cause
    assert chain is not None and state is not None
    method = Occupancies.time_in_state if measure.is_duration else Occupancies.occupancy

    def make_curve(at: np.ndarray) -> Curve:
        hazards = [query.hazards(at).on(edges) for query in queries]
        states = Occupancies(hazards, chain.graph, chain.shares)
        most = np.inf if measure.is_duration else 1
        return lambda times: np.clip(method(states, times)[state], 0, most)

    size = max(1, min(HELD_ELEMENTS // len(edges), STEP_ELEMENTS) // first.num_draws)
    return Plan(make_curve, joint_keys(queries), first.num_draws, size, STEP_ELEMENTS)
