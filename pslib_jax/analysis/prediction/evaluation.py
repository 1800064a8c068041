"""From a query to its answer, a block of subjects at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction import blocks, bulk
from pslib_jax.analysis.prediction.bands import BAND_NAMES, check_probability, summarise
from pslib_jax.analysis.prediction.joint.measures import Rows
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.prediction.tight.curves import FOR_PREDICTIONS, Limits, mean_curves

Answer = TypeVar("Answer", bound=pd.Series | pd.DataFrame)
Curve = Callable[[np.ndarray], np.ndarray]
"""From times (T,) to draws (T, subjects, draws)."""


class Plan(NamedTuple):
    """How to compute a curve for some subjects."""

    make_curve: Callable[[np.ndarray], Curve]  # takes positions among them
    keys: np.ndarray  # subjects whose rows are equal here are computed once
    num_draws: int
    block_size: int  # subjects at once
    elements: int | None = None  # the most numbers that a curve should be asked for at once


def plan(query: Query, quantity: str) -> Plan:
    """The plan for a method of `Hazards`."""
    keys, draws = query.keys(), query.num_draws
    if bulk.suits(query, quantity):
        return Plan(bulk.curves(query, quantity), keys, draws, bulk.SUBJECTS, bulk.ELEMENTS)
    size = block_size(len(query.fit.mean) * draws)
    return Plan(lambda at: getattr(query.hazards(at), quantity), keys, draws, size)


def block_size(elements_each: int) -> int:
    return max(1, blocks.BLOCK_ELEMENTS // elements_each)


def predict(
    query: Query,
    quantity: str,
    times: np.ndarray,
    level: float | None,
    limits: Limits = FOR_PREDICTIONS,
) -> np.ndarray:
    """`evaluate` a method of `Hazards`, without visiting the draws for a mean that needs none."""
    if level is not None:
        return evaluate(plan(query, quantity), times, level)
    values = mean_curves(query, quantity, times, limits)[..., None]
    if len(rest := np.flatnonzero(np.isnan(values).any(axis=(0, 2)))):
        whole = plan(query, quantity)
        part = whole._replace(
            keys=whole.keys[rest], make_curve=lambda at: whole.make_curve(rest[at])
        )
        values[:, rest] = evaluate(part, times, None)
    return values


def evaluate(
    plan: Plan, times: np.ndarray, level: float | None, median: bool = False
) -> np.ndarray:
    """Summarise the curve of each subject, as (T, subjects, 1) or (T, subjects, 3)."""
    if level is not None:
        check_probability(level, "level")
    distinct, inverse = distinct_and_inverse(plan.keys)
    values = np.empty((len(times), len(distinct), 1 if level is None else 3))

    def fill(block: slice) -> None:
        for span, draws in _pieces(plan, distinct[block], times):
            values[span, block] = summarise(draws, level, median=median)

    blocks.map_with_progress(fill, blocks.split(len(distinct), 1, plan.block_size))
    refuse_nan(values)
    return values[:, inverse]


def _pieces(plan: Plan, at: np.ndarray, times: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    curve = plan.make_curve(at)
    for span in blocks.split(len(times), len(at) * plan.num_draws, plan.elements):
        yield span, curve(times[span])


def distinct_and_inverse(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A position for each distinct row, and each row's place among those. Groups stay together."""
    rows = np.ascontiguousarray(keys).view(f"V{keys.itemsize * keys.shape[1]}").ravel()
    _, distinct, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return distinct, inverse


def merged(rows: Rows, weights: np.ndarray) -> tuple[Any, np.ndarray]:
    """Equal rows as one, with the sum of their weights, in the order of their strata.

    A random projection finds them, which is far quicker than sorting whole rows.
    """
    keys = rows.matrix()
    with np.errstate(all="ignore"):
        projected = np.einsum("nc,c->n", keys, np.random.default_rng(0).random(keys.shape[1]))
    inverse, _ = pd.factorize(projected, use_na_sentinel=False)
    distinct = np.empty(inverse.max(initial=-1) + 1, int)
    distinct[inverse] = np.arange(len(keys))
    others = np.flatnonzero(distinct[inverse] != np.arange(len(keys)))
    if not np.array_equal(keys[others], keys[distinct[inverse[others]]]):  # rounding joined some
        distinct, inverse = distinct_and_inverse(keys)
    order = np.argsort(rows.stratum[distinct], kind="stable")
    return rows.at(distinct[order]), np.bincount(inverse, weights)[order]


def refuse_nan(values: np.ndarray) -> None:
    if np.isnan(values).any():
        raise DataError("A covariate or a time is too large to compute with. Check its unit.")


def curve_frame(values: np.ndarray, times: np.ndarray, labels: pd.Index) -> pd.DataFrame:
    """Times x subjects; with a band, one such frame under each of `BAND_NAMES`."""
    index = pd.Index(times, name="time")
    frames = [pd.DataFrame(part, index, labels) for part in np.moveaxis(values, -1, 0)]
    return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=BAND_NAMES)


def noting_start(answer: Answer, query: Query) -> Answer:
    """Record in `attrs` that the answer is for those alive at the first entry, if that is late."""
    if len(query.alive) and (query.alive > query.zero).all():
        answer.attrs["start"] = float(query.alive.min())
    return answer
