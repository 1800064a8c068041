"""Rows of follow-up, sorted and cut into tiles so that an interval visits only its risk set.

A row's *exposure* t_ij is the time that it spends in interval j, times its weight and the
exponential of its offset. Only those of its first and last interval are stored, so the data's size
does not grow with the number of intervals.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pslib_jax.model.predictor import Columns, ColumnSource
from pslib_jax.smc.arrays import (
    Array,
    Index,
    Tree,
    covering,
    fold_where,
    known_true,
    namespace,
    needed,
    segment_sum,
    set_at,
    tile_sums_by_segment,
    to_device,
    working_precision,
)


class Stretches(NamedTuple):
    """n stretches of time (entry, exit], before they are tiled. Each field is (n,)."""

    entry: Array
    exit: Array
    events: Array  # the weighted number of events at the exit
    weights: Array  # multiply the exposures; a row of weight 0 is never visited
    offset: Array | None = None


class Runs(NamedTuple):
    """Asks that the rows of a level, such as a stratum, lie side by side within bands of rows."""

    levels: Array  # (n,) whole numbers from 0
    band: int


class Rows(NamedTuple):
    """Tiles of T rows. Each array has the tiles on its first axis and the rows on its last."""

    columns: Columns
    first: Array  # the interval in which a row enters; J for padding
    last: Array  # the interval in which it leaves; -1 for padding
    first_exposure: Array
    last_exposure: Array
    weight: Array  # the exposure per unit of time, in the intervals between
    event: Array

    def tile(self, index: Index) -> "Rows":
        columns, *others = self
        return Rows(Columns(*(kind[index] for kind in columns)), *(it[index] for it in others))


class SparseProducts(NamedTuple):
    """A matrix (rows, pairs of columns) in compressed rows. See `passes/sparse.py`."""

    usual: np.ndarray  # (p,)
    values: np.ndarray  # of the entries that are not 0, tile after tile
    places: np.ndarray  # their pairs
    tile_starts: np.ndarray  # (tiles + 1,), among the entries
    row_starts: np.ndarray  # (tiles, T + 1), among their tile's


class RiskSets(NamedTuple):
    """Who is at risk in each interval, and who has an event in it, as a pytree.

    Build it with `risk_sets`. Its fields are not part of the interface. Its size is linear in the
    rows, whatever the number of intervals.
    """

    rows: Rows
    reach: Array  # (tiles, 2), the first and the last interval in which a tile is at risk
    widths: Array  # (J,)
    # All that the likelihood needs of the events: their number, and the sums of their columns
    # and of their offsets.
    event_counts: Array  # (J,)
    event_sums: Array  # (J, P)
    event_offsets: Array  # (J,)
    products: SparseProducts | None = None  # of the changing columns in `rows`

    @property
    def num_intervals(self) -> int:
        """The number of intervals."""
        return self.event_sums.shape[-2]

    @property
    def num_coefficients(self) -> int:
        """The number of coefficients, which is that of the columns of the design."""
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
    """Arrange rows of follow-up by interval, as the likelihood and the samplers need them.

    A row is at risk during `(entry, time]`, and interval `j` is `(edges[j], edges[j + 1]]`.

    Works under `jit`, `vmap` and `grad`. NumPy input is processed in float64 on the host, with no
    compilation. The order of the rows has no effect on the result.

    Args:
        design: (rows, coefficients) the covariates. Include a column of ones for the baseline
            hazard.
        time: (rows,) the time at which each row ends. Follow-up past the last edge counts in the
            last interval.
        event: (rows,) 1 or True where the row ends in an event.
        edges: (intervals + 1,) the ends of the intervals, in rising order. An event at the first
            edge counts in the first interval.
        entry: (rows,) the time at which each row begins. Default: the first edge.
        weights: (rows,) how many times each row counts. Default: once. Rows of weight 0 are never
            visited.
        tile_size: how many rows are evaluated at once. A GPU wants thousands. Static under `jit`.
        capacity: pad to at least this many rows, so that data sets of different sizes get one shape
            and share compiled code. The padding is never visited. Static under `jit`.

    Returns:
        The `RiskSets`, a pytree to pass as `data`.

    Examples:
        >>> data = model.risk_sets(design, time, event, edges)
        >>> data.num_intervals, data.num_coefficients
        (3, 2)
    """
    matrix, ends, given = checked_arrays(
        design, edges, time=time, event=event, entry=entry, weights=weights
    )
    weight = given["weights"]
    stretches = Stretches(given["entry"], given["time"], weight * given["event"], weight)
    columns = Columns.from_design(matrix)
    sets, _ = tile_rows(columns, matrix.shape[1], stretches, ends, tile_size, capacity)
    return to_device(sets)


def checked_arrays(design: Any, edges: Any, **given: Any) -> tuple[Array, Array, dict[str, Array]]:
    """A caller's arrays in one precision, with `entry` and `weights` filled in."""
    xp = namespace(design, edges, given)
    dtype = working_precision(xp, design)
    design, edges = xp.asarray(design, dtype), xp.asarray(edges, dtype)
    if design.ndim != 2 or 0 in design.shape:
        raise ValueError(f"design must have shape (rows, coefficients), not {design.shape}")
    if edges.ndim != 1 or edges.shape[0] < 2:
        raise ValueError(f"edges must be a vector of at least two times, not shape {edges.shape}")
    if known_true(~(xp.diff(edges) > 0).all()):
        raise ValueError("edges must rise strictly")
    vectors = {name: xp.asarray(it, dtype) for name, it in given.items() if it is not None}
    for name, vector in vectors.items():
        if vector.shape != design.shape[:1]:
            raise ValueError(f"{name} must have shape {design.shape[:1]}, not {vector.shape}")
    if "weights" in vectors:  # a row of weight 0 may hold anything
        design = xp.where(vectors["weights"][:, None] == 0, 0, design)
    ones = xp.ones(len(design), dtype)
    return design, edges, {"entry": edges[0] * ones, "weights": ones, **vectors}


def tile_rows(
    columns: ColumnSource,
    width: int,
    stretches: Stretches,
    edges: Array,
    tile_size: int,
    capacity: int = 0,
    by_time: bool = True,
    runs: Runs | None = None,
) -> tuple[RiskSets, Callable[[Array], Array]]:
    """The risk sets, and a function that lays any other vector (n,) out in the same tiles.

    Args:
        width: P, the number of coefficients in an interval.
        by_time: false sorts the rows only by their intervals, which is quicker.
        runs: rows to bring together, as far as that keeps the tiles' intervals few.
    """
    xp, count = namespace(columns, edges), len(edges) - 1
    entry, exit, events, weight, offset = stretches
    last = xp.clip(xp.searchsorted(edges, exit, side="left") - 1, 0, count - 1).astype(np.int32)
    first = xp.clip(xp.searchsorted(edges, entry, side="right").astype(np.int32) - 1, 0, last)
    if offset is not None:
        weight = weight * xp.exp(offset)
    first_exposure = weight * (xp.where(first == last, exit, edges[first + 1]) - entry)
    last_exposure = weight * (exit - xp.maximum(entry, edges[last]))

    unused = weight == 0
    order = _row_order(columns, stretches, first, xp.where(unused, count, last), count, by_time)
    if runs is not None:
        bands = xp.arange(len(order)) // runs.band
        order = order[xp.lexsort((runs.levels[order], bands))]
    size = -(-max(len(order), capacity) // tile_size) * tile_size
    places = xp.pad(order, (0, size - len(order)), constant_values=-1).reshape(-1, tile_size)

    def tiled(values: Array, fill: int = 0) -> Array:
        is_padding = (places < 0).reshape(*places.shape, *(1,) * (values.ndim - 1))
        return xp.where(is_padding, fill, xp.asarray(values)[places])

    rows = Rows(
        columns.in_tiles(places),
        tiled(xp.where(unused, count, first), count),
        tiled(xp.where(unused, -1, last), -1),
        *map(tiled, (first_exposure, last_exposure, weight, events)),
    )
    events, last = rows.event.ravel(), tiled(last)
    totals = (
        segment_sum(events, last.ravel(), count),
        _event_sums(rows, width, last, count),
        segment_sum(events * (0 if offset is None else tiled(offset).ravel()), last.ravel(), count),
    )
    return RiskSets(rows, reach_of(rows), xp.diff(edges), *totals), tiled


def reach_of(rows: Rows) -> Array:
    return namespace(rows.first).stack([rows.first.min(axis=1), rows.last.max(axis=1)], axis=1)


def _row_order(
    columns: ColumnSource,
    stretches: Stretches,
    first: Array,
    last: Array,
    count: int,
    by_time: bool,
) -> Array:
    xp = namespace(columns)
    if not by_time:
        small = np.uint16 if count < 2**8 else np.uint32  # which NumPy sorts in linear time
        return xp.argsort((last * count + first).astype(small), stable=True)
    assert isinstance(columns, Columns)
    # Rising exit time is the order in which the linear Bayes recursion works well. One
    # projection of the covariates breaks ties, which is much faster than sorting by each.
    ties = stretches.entry + sum(
        math.sqrt(index + math.pi) * column for index, column in enumerate(columns.changing)
    )
    return xp.lexsort((stretches.weights, ties, -stretches.events, stretches.exit, first, last))


def _event_sums(rows: Rows, width: int, last: Array, count: int) -> Array:
    """(J, P): for each interval, the weighted sum of the columns of its events."""
    xp, (*dense, indexed) = namespace(rows), rows.columns
    sums = [tile_sums_by_segment(kind, rows.event, last, count) for kind in dense]
    levels = width - sum(kind.shape[1] for kind in dense)
    by_level = xp.zeros(count * levels, rows.event.dtype)
    for positions in indexed.swapaxes(0, 1):
        cells = last * levels + positions
        by_level += segment_sum(rows.event.ravel(), cells.ravel(), count * levels)
    return xp.concatenate([*sums, by_level.reshape(count, levels)], axis=1)


def exposure(tile: Rows, interval: Array, width: Array) -> Array:
    """t_ij for the rows of a tile, in an interval of that width. The arguments broadcast."""
    xp = namespace(tile.first, interval)
    through = (tile.first < interval) & (interval < tile.last)
    inner = xp.where(through, tile.weight * width.astype(tile.weight.dtype), 0)
    ending = xp.where(interval == tile.last, tile.last_exposure, inner)
    return xp.where(interval == tile.first, tile.first_exposure, ending)


def tile_exposures(sets: RiskSets, index: Index) -> tuple[Rows, slice, Array]:
    """A tile, the intervals in which it may be at risk, and its exposures (intervals, T)."""
    xp, tile = namespace(sets.widths), sets.rows.tile(index)
    active = covering(sets.reach[index, 0], sets.reach[index, 1])
    intervals, widths = xp.arange(sets.num_intervals, dtype=np.int32)[active], sets.widths[active]
    # Most of a tile's intervals are ones that all its rows pass through, which is the quick case.
    is_ragged = (intervals <= tile.first.max()) | (intervals >= tile.last.min())
    whole = widths.astype(tile.weight.dtype)[:, None] * tile.weight[None]
    at, as_row = needed(is_ragged), Rows(tile.columns, *(field[None] for field in tile[1:]))
    return tile, active, set_at(whole, at, exposure(as_row, intervals[at, None], widths[at, None]))


def at_risk(sets: RiskSets) -> Array:
    """(tiles, J): whether a tile may have a row at risk in an interval."""
    intervals = namespace(sets.reach).arange(sets.num_intervals, dtype=np.int32)[None]
    return (sets.reach[:, :1] <= intervals) & (intervals <= sets.reach[:, 1:])


def in_use(sets: RiskSets) -> Array:
    """(tiles,): whether a tile may have a row at risk at all."""
    return (sets.reach[:, 0] < sets.num_intervals) & (sets.reach[:, 1] >= 0)


def only_tiles(sets: RiskSets, wanted: Array) -> RiskSets:
    """The risk sets with no tile in use but the wanted ones (tiles,)."""
    nowhere = np.array([[sets.num_intervals, -1]], sets.reach.dtype)
    return sets._replace(reach=namespace(sets.reach).where(wanted[:, None], sets.reach, nowhere))


def one_interval(sets: RiskSets, interval: Array | int) -> RiskSets:
    """The data as a filter sees them at one step: that interval is the only one, number 0."""
    shift = jnp.asarray(interval, np.int32)
    rows = sets.rows._replace(first=sets.rows.first - shift, last=sets.rows.last - shift)
    by_interval = sets.widths, sets.event_counts, sets.event_sums, sets.event_offsets
    widths, counts, sums, offsets = (jnp.asarray(it)[shift, None] for it in by_interval)
    return RiskSets(rows, sets.reach - shift, widths, counts, sums, offsets)


def fold_risk_set(
    visit: Callable[[Tree, jax.Array, jax.Array, jax.Array], Tree],
    carry: Tree,
    data: RiskSets,
    interval: jax.Array,
) -> Tree:
    """Fold `visit(carry, design (p, T), exposure (T,), event (T,))` over the tiles at risk.

    Rows of those tiles that are not at risk have zeros in all three.
    """
    sets, now = one_interval(data, interval), jnp.zeros((), np.int32)

    def step(carry: Tree, index: jax.Array) -> Tree:
        tile = sets.rows.tile(index)
        present = (tile.first <= now) & (now <= tile.last)
        return visit(
            carry,
            jnp.where(present[None], tile.columns.changing, 0),
            jnp.asarray(exposure(tile, now, sets.widths[0])),
            jnp.where(tile.last == now, tile.event, 0),
        )

    return fold_where(step, carry, at_risk(sets)[:, 0], jnp.arange(len(sets.reach)))
