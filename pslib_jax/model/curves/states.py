"""Occupancy and time in each state, as pure JAX functions of the transitions' rates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pslib_jax.model.curves.functions import Numbers
from pslib_jax.model.curves.hazards import Hazards
from pslib_jax.model.curves.occupancy import ByState, Graph, Occupancies
from pslib_jax.smc.arrays import Array
from pslib_jax.smc.loops import compiled
from pslib_jax.smc.shapes import assert_rank, assert_shape


class _Request(NamedTuple):
    """The arguments of the public functions, as arrays of one type."""

    rates: Array
    edges: Array
    times: Array
    start: Array  # (states,)
    since: Array


def occupancy_function(
    rates: Array,
    edges: Numbers,
    times: Numbers,
    transitions: Sequence[tuple[int, int]],
    *,
    start: Numbers = 0,
    since: Numbers | None = None,
) -> jax.Array:
    """The probability of being in each state at each time, under piecewise constant rates.

    Works under `jit`, `vmap` and `grad`, with `transitions` static. Beyond the last edge the last
    rates continue. For fits with different cut points, take the union of their edges, and each
    one's `hazard_function` at `edges[1:]`.

    Args:
        rates: (..., transitions, intervals) the hazard of each transition in each interval. Any
            leading axes, such as draws, are kept.
        edges: (intervals + 1,) the ends of the intervals, in rising order.
        times: (times,) where to evaluate the curve, counted from time 0 and in any order.
        transitions: a pair (origin, destination) for each transition. The states are numbered from
            0. Static under `jit`.
        start: the state at the time `since`, or (states,) the probability of each.
        since: a time. Default: the first edge. The probabilities are those of `start` until then.

    Returns:
        An array (..., states, times), which sums to 1 over the states. A single time leaves out its
        axis.

    Examples:
        >>> rates = jnp.array([[0.2], [0.1], [0.5]])  # falling ill, and dying when well or ill
        >>> shares = model.occupancy_function(rates, [0, 1], 2.0, [(0, 1), (0, 2), (1, 2)])
        >>> print(jnp.array_str(shares, precision=2))  # well, ill and dead at time 2
        [0.55 0.18 0.27]
    """
    graph = _read_graph(transitions)
    return _evaluate(_read(rates, edges, times, graph, start, since), graph, Occupancies.occupancy)


def time_in_state_function(
    rates: Array,
    edges: Numbers,
    times: Numbers,
    transitions: Sequence[tuple[int, int]],
    *,
    start: Numbers = 0,
    since: Numbers | None = None,
) -> jax.Array:
    """The expected time in each state from `since` up to each time: the area under its occupancy.

    Args:
        rates: (..., transitions, intervals) the hazard of each transition in each interval. Any
            leading axes, such as draws, are kept.
        edges: (intervals + 1,) the ends of the intervals, in rising order.
        times: (times,) where to evaluate the curve, counted from time 0 and in any order.
        transitions: a pair (origin, destination) for each transition. The states are numbered from
            0. Static under `jit`.
        start: the state at the time `since`, or (states,) the probability of each.
        since: the time from which to count. Default: the first edge.

    Returns:
        An array (..., states, times). A single time leaves out its axis.

    Examples:
        >>> rates = jnp.array([[0.5]])  # from alive to dead
        >>> print(model.time_in_state_function(rates, [0, 1], 2.0, [(0, 1)]).round(2))
        [1.26 0.74]
    """
    graph = _read_graph(transitions)
    request = _read(rates, edges, times, graph, start, since)
    return _evaluate(request, graph, Occupancies.time_in_state)


def _read_graph(transitions: Sequence[tuple[int, int]]) -> Graph:
    graph = tuple((int(origin), int(destination)) for origin, destination in transitions)
    if not graph or len(set(graph)) < len(graph) or any(i == j or min(i, j) < 0 for i, j in graph):
        raise ValueError(
            f"transitions must be distinct pairs of two different states, from 0; got {graph}"
        )
    return graph


def _read(
    rates: Array,
    edges: Numbers,
    times: Numbers,
    graph: Graph,
    start: Numbers,
    since: Numbers | None,
) -> _Request:
    rates, count = jnp.asarray(rates), 1 + max(map(max, graph))
    is_floating = jnp.issubdtype(rates.dtype, jnp.floating)
    dtype = np.result_type(np.float32, rates.dtype) if is_floating else float
    rates, ends, grid, shares = (jnp.asarray(it, dtype) for it in (rates, edges, times, start))
    if not shares.ndim:  # a state that does not exist gives NaN
        is_start = shares == jnp.arange(count, dtype=shares.dtype)
        shares = jnp.where(is_start.any(), is_start.astype(shares.dtype), jnp.nan)
    assert_rank(ends, {1}, custom_message="edges must be a vector")
    assert_rank(grid, {0, 1}, custom_message="times must be a number or a vector")
    message = "rates must be (..., transitions, J), where edges has J + 1 entries"
    assert_shape(rates, (..., len(graph), len(ends) - 1), custom_message=message)
    assert_shape(shares, (count,), custom_message="start must be a state, or a share for each")
    first = ends[0] if since is None else jnp.asarray(since, dtype)
    assert_rank(first, {0}, custom_message="since must be one time")
    return _Request(rates, ends, grid, shares, first)


@compiled("graph", "method")
def _evaluate(
    request: _Request, graph: Graph, method: Callable[[Occupancies, Array], ByState]
) -> jax.Array:
    rates, edges, times, start, since = request
    by_transition = jnp.moveaxis(rates.reshape(-1, 1, *rates.shape[-2:]), (2, 3, 0), (0, 1, 3))
    alive, elapsed = since[None], jnp.atleast_1d(times) - since
    elapsed = jnp.where(elapsed < 0, 0, elapsed)
    hazards = [Hazards(own, edges, alive, alive) for own in by_transition]
    values = jnp.stack(method(Occupancies(hazards, graph, start), elapsed))[:, :, 0]
    return jnp.moveaxis(values, -1, 0).reshape(*rates.shape[:-2], len(start), *times.shape)
