"""Predictions for many new subjects by the sweep, which is several times as quick as `Hazards`."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from pslib_jax.analysis.prediction.bands import check_probability, summarise
from pslib_jax.analysis.prediction.blocks import map_with_progress
from pslib_jax.analysis.prediction.evaluation import distinct_and_inverse, refuse_nan
from pslib_jax.analysis.prediction.joint.measures import Measure, joint_keys, side_by_side
from pslib_jax.analysis.prediction.predictor import first_entry, frailty_precision
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.analysis.prediction.rates import Batch
from pslib_jax.analysis.prediction.sweeps.curves import Sweep

LEAST_WORK = 5e7  # subjects x steps in time x draws


def suits(query: Query, num_steps: int, entry: float | None = None) -> bool:
    """Whether the work is large, and the subjects are in new groups and start at `entry`.

    By default that is the study's first entry.
    """
    entry = first_entry(query.fit) if entry is None else entry
    has_frailty = frailty_precision(query.fit) is not None or query.has_new_groups
    return (
        len(query.rows) * num_steps * query.num_draws > LEAST_WORK
        and has_frailty == (query.frailty is not None)
        and bool(((query.zero == 0) & (query.alive == entry) & (query.enrolled == entry)).all())
    )


def curves(
    queries: Sequence[Query], measure: Measure, times: np.ndarray, level: float | None
) -> np.ndarray:
    """The result of `evaluate`, given the same subjects under each cause's fit."""
    first, fits = queries[0], [query.fit for query in queries]
    entry, (grid, places) = measure.entry(fits), np.unique(times, return_inverse=True)
    distinct, inverse = distinct_and_inverse(joint_keys(queries))
    values = _filled(len(grid), len(distinct), level, measure.on_entry)
    if len(later := grid[grid > entry]):
        rows = side_by_side(fits, [query.rows for query in queries])
        sweep = Sweep(fits, measure, rows.at(distinct), later, first.draws)
        _summarise_into(values[-len(later) :], sweep.curves, sweep, level, median=False)
    values = measure.completed(values, np.minimum(grid, entry)[:, None, None])
    return values[places[:, None], inverse]


def lifetimes(query: Query, probability: float, level: float | None) -> np.ndarray:
    """The result of `evaluate` for the time at which survival has fallen to a probability."""
    fit, (distinct, inverse) = query.fit, distinct_and_inverse(query.keys())
    entry, values = first_entry(fit), _filled(1, len(distinct), level, 0)
    end = np.array([entry + fit.edges[-1]])  # any time in the last interval will do
    sweep = Sweep([fit], Measure("restricted_mean"), query.rows.at(distinct), end, query.draws)
    _summarise_into(values, lambda it: [sweep.time_to(it, probability)], sweep, level, median=True)
    return entry + values[:, inverse]


def _filled(num_times: int, count: int, level: float | None, value: float) -> np.ndarray:
    if level is not None:
        check_probability(level, "level")
    return np.full((num_times, count, 1 if level is None else 3), value, float)


def _summarise_into(
    values: np.ndarray,
    draws_of: Callable[[Batch], Iterable[np.ndarray]],
    sweep: Sweep,
    level: float | None,
    median: bool,
) -> None:
    def fill(batch: Batch) -> None:
        for at_time, draws in zip(values, draws_of(batch), strict=True):
            at_time[batch.rows] = summarise(draws, level, median=median)

    map_with_progress(fill, sweep.batches, blocks_a_thread=1)
    values *= sweep.unit
    refuse_nan(values)
