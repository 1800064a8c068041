"""Rows of follow-up, sorted and cut into tiles so that an interval visits only its risk set."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pslib_jax.smc.arrays import namespace, segment_sum

Carry = TypeVar("Carry")


class Rows(NamedTuple):
    """Tiles of T rows. Exposures and events are already multiplied by the weights."""

    design: Array  # (tiles, p, T)
    first: Array  # (tiles, T), the interval in which a row enters
    last: Array  # (tiles, T), the interval in which it leaves
    first_exposure: Array
    last_exposure: Array
    weight: Array
    event: Array


class RiskSets(NamedTuple):
    """Survival data on a partition, as a pytree. Build it with `risk_sets`: its fields are not
    part of the interface. Its size is linear in the rows, whatever the number of intervals."""

    rows: Rows
    span: Array  # (tiles, 2), the first and the last interval in which a tile is at risk
    widths: Array  # (J,)
    event_counts: Array  # (J,)
    event_sums: Array  # (J, p), Z'd: all that the likelihood needs of the events

    @property
    def num_intervals(self) -> int:
        """J."""
        return self.event_sums.shape[-2]

    @property
    def num_coefficients(self) -> int:
        """p, the number of columns of the design."""
        return self.event_sums.shape[-1]


def risk_sets(
    design: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    edges: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tile_size: int = 128,
    capacity: int = 0,
) -> RiskSets:
    """Prepare rows of follow-up (entry, time] for the intervals (edges[j], edges[j + 1]].

    Works under `jit`, `vmap` and `grad`. NumPy input is processed in float64 on the host, with no
    compilation. The order of the rows has no effect on the result.

    Args:
        design: (n, p) covariates z_i. Include a column of ones for the baseline hazard.
        time: (n,) exit times. Follow-up past the last edge counts in the last interval.
        event: (n,) 1 or True where the row ends in an event.
        edges: (J + 1,) rising interval ends. An event at edges[0] counts in the first interval.
        entry: (n,) entry times; edges[0] if left out.
        weights: (n,) frequency weights. Rows of weight 0 are never visited.
        tile_size: rows evaluated at once. A GPU wants thousands.
        capacity: pad to at least this many rows, so that data sets of different sizes get one
            shape and share compiled code. The padding is never visited.
    """
    given = design, time, event, edges, entry, weights
    xp = namespace(given)
    dtype = np.float64 if xp is np else jnp.result_type(float, xp.asarray(design))
    z, stop, died, ends = (xp.asarray(array, dtype) for array in given[:4])
    start = xp.full_like(stop, ends[0]) if entry is None else xp.asarray(entry, dtype)
    weight = xp.ones_like(stop) if weights is None else xp.asarray(weights, dtype)
    check_shapes(z, ends, time=stop, event=died, entry=start, weights=weight)
    rows = z, start, stop, weight * died, weight
    return jax.device_put(tile_rows(*rows, ends, tile_size, capacity)[0])


def tile_rows(
    z: Any,
    start: Any,
    stop: Any,
    died: Any,
    weight: Any,
    ends: Any,
    tile_size: int,
    capacity: int = 0,
    by_time: bool = True,
) -> tuple[RiskSets, Callable[[Any], Any]]:
    """The risk sets, and a function that lays any other column out in the same tiles.

    `died` is already weighted, and `weight` multiplies the exposures alone. Without `by_time`
    the rows are sorted only by their intervals.
    """
    xp = namespace(z, ends)
    count = ends.shape[0] - 1
    last = xp.clip(xp.searchsorted(ends, stop, side="left") - 1, 0, count - 1)
    first = xp.clip(xp.searchsorted(ends, start, side="right") - 1, 0, last)
    first_exposure = weight * (xp.where(first == last, stop, ends[first + 1]) - start)
    last_exposure = weight * (stop - xp.maximum(start, ends[last]))

    unused = weight == 0
    place = xp.where(unused, count, last)
    if by_time:
        # Rising exit time is the order in which the linear Bayes recursion works well. One
        # projection of the covariates breaks ties, which is much faster than sorting by each.
        ties = sum(math.sqrt(index + math.pi) * column for index, column in enumerate(z.T)) + start
        order = xp.lexsort((weight, ties, -died, stop, first, place))
    else:
        small = np.uint16 if count < 2**8 else np.uint32  # which NumPy sorts in linear time
        order = xp.argsort((place * count + first).astype(small), stable=True)
    z = z.take(order, axis=0)
    counts, sums = (
        segment_sum(v, last[order], count) for v in (died[order], died[order, None] * z)
    )
    first = xp.where(unused, count, first).astype(np.int32)
    last = xp.where(unused, -1, last).astype(np.int32)

    size = -(-max(len(order), capacity) // tile_size) * tile_size

    def tiled(values: Any, fill: int = 0, order: Any = order) -> Any:
        padding = [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1)
        padded = xp.pad(values[order], padding, constant_values=fill)
        return padded.reshape(-1, tile_size, *values.shape[1:])

    rows = Rows(
        tiled(z, order=slice(None)).transpose(0, 2, 1).copy(),
        tiled(first, count),
        tiled(last, -1),
        *map(tiled, (first_exposure, last_exposure, weight, died)),
    )
    span = xp.stack([rows.first.min(axis=1), rows.last.max(axis=1)], axis=1)
    return RiskSets(rows, span, xp.diff(ends), counts, sums), tiled


def check_shapes(design: Any, edges: Any, **columns: Any) -> None:
    if design.ndim != 2 or 0 in design.shape:
        raise ValueError(f"design must have shape (rows, coefficients), not {design.shape}")
    if edges.ndim != 1 or edges.shape[0] < 2:
        raise ValueError(f"edges must be a vector of at least two times, not shape {edges.shape}")
    if isinstance(edges, np.ndarray) and not (np.diff(edges) > 0).all():
        raise ValueError("edges must rise strictly")
    for name, column in columns.items():
        if column.shape != design.shape[:1]:
            raise ValueError(f"{name} must have shape {design.shape[:1]}, not {column.shape}")


def exposure(tile: Rows, interval: Array, width: Array) -> Array:
    """t_ij: the weighted time that each row of a tile spends in an interval of that width."""
    xp = namespace(tile.first, interval)
    through = (tile.first < interval) & (interval < tile.last)
    inner = xp.where(through, tile.weight * width, 0)
    ending = xp.where(interval == tile.last, tile.last_exposure, inner)
    return xp.where(interval == tile.first, tile.first_exposure, ending)


def tile_exposures(sets: RiskSets, index: Any) -> tuple[slice, Any]:
    """The intervals in which a tile may be at risk, and its rows' exposures (intervals, T)."""
    tile = Rows._make(array[index] for array in sets.rows)
    if not isinstance(tile.weight, np.ndarray):
        widths = sets.widths[:, None].astype(tile.weight.dtype)
        return slice(None), exposure(tile, jnp.arange(sets.num_intervals)[:, None], widths)
    # On the host, most of a tile's intervals are known to be ones that all its rows pass through.
    intervals = np.arange(sets.span[index, 0], sets.span[index, 1] + 1)
    times = sets.widths[intervals, None] * tile.weight
    ragged = (intervals <= tile.first.max()) | (intervals >= tile.last.min())
    at = intervals[ragged, None]
    times[ragged] = exposure(tile, at, sets.widths[at])
    return slice(sets.span[index, 0], sets.span[index, 1] + 1), times


def tiles_to_visit(wanted: Array) -> Any:
    """How many, when the wanted ones come first and the others add nothing.

    An accelerator visits all: a loop whose length it must compute waits for the host at each trip.
    """
    return wanted.sum() if jax.default_backend() == "cpu" else len(wanted)


def fold_risk_set(
    visit: Callable[[Carry, Array, Array, Array], Carry],
    carry: Carry,
    data: RiskSets,
    interval: Array,
) -> Carry:
    """Fold `visit(carry, design (p, T), exposure (T,), event (T,))` over the tiles at risk.

    Rows of those tiles that are not at risk have zeros in all three.
    """
    at_risk = (data.span[:, 0] <= interval) & (interval <= data.span[:, 1])
    order = jnp.argsort(~at_risk, stable=True)

    def body(position: Array, carry: Carry) -> Carry:
        index = order[position]
        tile = jax.tree.map(lambda array: array[index], data.rows)
        present = (tile.first <= interval) & (interval <= tile.last)
        return visit(
            carry,
            jnp.where(present[None], tile.design, 0),
            exposure(tile, interval, data.widths[interval]),
            jnp.where(tile.last == interval, tile.event, 0),
        )

    return lax.fori_loop(0, tiles_to_visit(at_risk), body, carry)
