"""Survival data in general: events that are known only to a span, offsets and shared frailties."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from pslib_jax.model.risk import RiskSets, check_shapes, tile_rows
from pslib_jax.smc.arrays import Array, namespace, segment_sum


class Spans(NamedTuple):
    """The stretches of time that are each known to hold an event."""

    sets: RiskSets  # of one copy of each
    weights: Array  # (tiles, T)
    groups: Array  # (tiles, T)


class Groups(NamedTuple):
    """Those who share a frailty."""

    of_rows: Array  # (tiles, T)
    events: Array  # (G,), those at exact times


class SurvivalData(NamedTuple):
    """Data for `dense_smoother`, as a pytree. Build it with `survival_data`: its fields are not
    part of the interface."""

    survived: RiskSets  # the time known to be free of the event, and the events at exact times
    spans: Spans | None
    groups: Groups | None
    constant: Array  # the offsets' part of the log-likelihood


Data = RiskSets | SurvivalData
"""Either kind of data."""


def as_risk_sets(data: Data) -> RiskSets:
    """The data for a method that visits one interval at a time."""
    if isinstance(data, RiskSets):
        return data
    if not isinstance(data, SurvivalData):
        raise TypeError(
            f"data must come from risk_sets or survival_data, not be a {type(data).__name__}"
        )
    if data.groups is not None or data.spans is not None:
        cause = "A frailty" if data.groups is not None else "An event that is known only to a span"
        raise TypeError(
            f"{cause} ties the intervals together, and this function visits them one at a time. "
            'Use log_likelihood, gaussian_evidence or dense_smoother (method="dense" in replicate).'
        )
    return data.survived


def survival_data(
    design: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    edges: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    num_groups: int = 0,
    tile_size: int = 128,
) -> SurvivalData:
    """`risk_sets` for the wider model. Works under `jit` and `vmap`.

    Args:
        design, time, event, edges, entry, weights, tile_size: see `risk_sets`.
        lower: (n,) an event with `lower < time` lies somewhere in (lower, time].
        offset: (n,) a known part of the log hazard.
        groups: (n,) whole numbers from 0. A group's hazards share a gamma frailty of mean 1.
        num_groups: how many there are. Static under `jit`.
    """
    columns = {"lower": lower, "entry": entry, "weights": weights, "offset": offset}
    if groups is not None and num_groups < 1:
        raise ValueError("groups needs num_groups, the number of groups")
    columns |= {"time": time, "event": event, "groups": groups}
    return jax.device_put(arrange(design, edges, num_groups, tile_size, **columns))


def arrange(design: Any, edges: Any, num_groups: int, tile_size: int, **given: Any) -> SurvivalData:
    """`survival_data`, left on the host if it came from there."""
    xp = namespace(design, edges, given)
    dtype = np.float64 if xp is np else xp.result_type(float, xp.asarray(design))
    design, edges = xp.asarray(design, dtype), xp.asarray(edges, dtype)
    columns = {name: xp.asarray(it, dtype) for name, it in given.items() if it is not None}
    check_shapes(design, edges, **columns)
    time, zeros = columns["time"], xp.zeros(len(design), dtype)
    entry, weights = columns.get("entry", zeros + edges[0]), columns.get("weights", zeros + 1)
    offset, groups = columns.get("offset", zeros), columns.get("groups", zeros).astype(np.int32)
    events, factors = weights * columns["event"], xp.exp(offset)
    lower = xp.where(events > 0, xp.clip(columns.get("lower", time), entry, time), time)
    vague = xp.where(lower < time, events, 0)
    exact = events - vague

    survived, tiled = tile_rows(
        design, entry, lower, exact, weights * factors, edges, tile_size, by_time=False
    )
    shared, spans = None, None
    if "groups" in columns:
        shared = Groups(tiled(groups), segment_sum(exact, groups, num_groups))
    if "lower" in columns and (xp is not np or vague.any()):
        at = np.flatnonzero(vague) if xp is np else slice(None)
        rows = design[at], lower[at], time[at], vague[at], xp.where(vague > 0, factors, 0)[at]
        sets, tiled = tile_rows(*rows, edges, tile_size, by_time=False)
        spans = Spans(sets, tiled(vague[at]), tiled(groups[at]))
    return SurvivalData(survived, spans, shared, (exact * offset).sum())
