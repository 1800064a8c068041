"""The weighted mean of a curve over a population, for each posterior draw.

A large population is not swept under every draw. A sample of it is, and the gap between the two
logarithms is carried from the posterior mean to each draw by the expansions of `expansion.py`:

    log F(draw) = log F_sample(draw) + [linear in the draw: log F - log F_sample] + constant.

This is the difference estimator of survey sampling. Its error is of second order in the draws'
spread, and falls with the sample's size. It is not assumed but measured, on a few draws under which
everyone is swept; those also give the constant. The sample grows until each draw's error is below
the Monte Carlo error of the posterior mean, in every curve and in its contrasts with the first.
Failing that, everyone is swept under every draw.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction.blocks import sum_blocks, with_progress
from pslib_jax.analysis.prediction.evaluation import merged, refuse_nan
from pslib_jax.analysis.prediction.joint.measures import Measure, Rows
from pslib_jax.analysis.prediction.rates import Batch
from pslib_jax.analysis.prediction.sweeps.curves import Sweep
from pslib_jax.analysis.prediction.sweeps.expansion import CHECKED, Expanded, Expansion
from pslib_jax.analysis.prediction.sweeps.samples import Samples
from pslib_jax.analysis.record import FitRecord

LEAST_WORK = 1e8  # distinct rows x steps in time x draws, over all the populations
CHAIN_COST = 20  # of a step through several states, over one out of a single state
LEAST_EXPANDED_DRAWS = 200  # with fewer, the expansion would cost about as much as they do
SMALLEST_SAMPLE, LARGEST_SAMPLE, LARGEST_SHARE, GROWTH = 150, 30_000, 0.6, 1.3
MOST_SHORTFALL = 2  # give up once the sample needed is this many times the largest
SIZE_POWER = 0.5  # the next size to try is the last times this power of its excess error
OVERSHOOT = 1.5  # by chance, the sd of the checked draws is seldom too small by more
ROUNDING = 1e-6  # of a mean in single precision

Populations = Sequence[Callable[[], Rows]]
"""Each builds the covariates of the same subjects, under a setting of its own."""


def average_each(
    fits: Sequence[FitRecord],
    measure: Measure,
    populations: Populations,
    weights: np.ndarray,
    times: np.ndarray,
    draws: slice,
) -> np.ndarray:
    """(populations, T, draws) the mean curves of subjects who enter at the measure's `entry`.

    `fits` has a fit for each competing cause or transition, or only one.
    """
    entry, (grid, places) = measure.entry(fits), np.unique(times, return_inverse=True)
    is_later = grid > entry
    shape = len(populations), len(grid), len(fits[0].paths[draws])
    values = np.full(shape, measure.on_entry)
    if is_later.any():
        task = _Task(fits, measure, grid[is_later], draws)
        values[:, is_later] = _means(task, populations, weights / weights.sum())
    else:
        for build in populations:
            build()  # which refuses a bad setting
    refuse_nan(values)
    return measure.completed(values[:, places], np.minimum(times, entry)[:, None])


@dataclass(frozen=True)
class _Task:
    fits: Sequence[FitRecord]
    measure: Measure
    times: np.ndarray  # rising, and after the first entry
    draws: slice

    @property
    def num_draws(self) -> int:
        return len(self.fits[0].paths[self.draws])

    def means(self, populations: Iterable[tuple[Rows, np.ndarray]], count: int) -> np.ndarray:
        """(count, T, draws) from all of each population's rows and shares, under every draw."""
        return np.stack([self._mean(*it) for it in with_progress(populations, count, "settings")])

    def _mean(self, rows: Rows, shares: np.ndarray) -> np.ndarray:
        sweep = Sweep(self.fits, self.measure, rows, self.times, self.draws)

        def of_batch(batch: Batch) -> Iterator[np.ndarray]:
            own = shares[batch.rows].astype(batch.dtype)
            return (own @ curves for curves in sweep.curves(batch))

        shape = len(self.times), self.num_draws
        return sweep.unit * sum_blocks(of_batch, sweep.batches, shape, "averaging")


class _Summary(NamedTuple):
    """What is kept of a population, since there may be too many to hold."""

    whole: Expanded
    pool: Rows  # the rows from which the samples come


def _means(task: _Task, populations: Populations, shares: np.ndarray) -> np.ndarray:
    rows = populations[0]()
    first = merged(rows, shares)
    others = populations[1:]
    steps = len(task.times) + len(task.fits[0].mean)
    if task.measure.chain is not None:
        steps *= CHAIN_COST
    is_large = len(populations) * len(first[0]) * steps * task.num_draws > LEAST_WORK
    if (
        is_large
        and task.num_draws >= LEAST_EXPANDED_DRAWS
        and (sizes := _sample_sizes(len(first[0])))
    ):
        expansion = Expansion(task.fits, task.measure, task.times, task.draws)
        samples = Samples(task.fits, rows, shares, sizes[-1])
        summaries = [_Summary(expansion.of(*first), rows.at(samples.pool))]
        for build in with_progress(others, len(others), "settings"):
            rows = build()
            summaries.append(_Summary(expansion.of(*merged(rows, shares)), rows.at(samples.pool)))
        if (means := _from_sample(task, expansion, summaries, samples, sizes)) is not None:
            return means
    return task.means(chain([first], (merged(it(), shares) for it in others)), len(populations))


def _sample_sizes(count: int) -> list[float]:
    """Those worth trying, rising, for a population with this many distinct rows."""
    sizes, size = [], min(LARGEST_SHARE * count, LARGEST_SAMPLE)
    while size >= SMALLEST_SAMPLE:
        sizes.append(size)
        size /= GROWTH
    return sizes[::-1]


def _from_sample(
    task: _Task,
    expansion: Expansion,
    summaries: list[_Summary],
    samples: Samples,
    sizes: list[float],
) -> np.ndarray | None:
    """The means from a sample that is large enough, if any is."""
    truth = np.stack([summary.whole.checked for summary in summaries])
    linear, needed = np.stack([summary.whole.linear for summary in summaries]), 0.0
    with np.errstate(all="ignore"):  # a mean of 0 has no logarithm, and fails the check
        allowed = _spread(truth, linear) / np.sqrt(task.num_draws) + ROUNDING
    for size in sizes:
        if size < min(needed, sizes[-1]):
            continue
        chosen, shares = samples.of_size(size)
        drawn = [merged(summary.pool.at(chosen), shares) for summary in summaries]
        parts = [expansion.of(*sample) for sample in drawn]
        with np.errstate(all="ignore"):
            gaps = linear - [part.linear for part in parts]
            checked = np.stack([part.checked for part in parts])
            gaps += np.mean(np.log(truth / checked) - gaps[..., :CHECKED], -1, keepdims=True)
            errors = _views(checked * np.exp(gaps[..., :CHECKED]), truth) - _views(truth, truth)
            # The largest ratio of an error to what is allowed.
            excess = np.nan_to_num(errors.std(axis=-1, ddof=1) / allowed, nan=np.inf).max()
        if excess <= 1:
            return task.means(drawn, len(drawn)) * np.exp(gaps)
        if excess > MOST_SHORTFALL * sizes[-1] / size:  # the error falls as 1 / size at best
            break
        needed = size * excess**SIZE_POWER  # a trial costs far less than too large a sample
    return None


def _views(means: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each of the curves (populations, T, draws), and its ratio to and difference from the first.

    All are free of units: the differences are over the level of the checked draws, `truth`.
    """
    logs, level = np.log(means), truth.mean(axis=-1, keepdims=True)
    differences = (means[1:] - means[0]) / np.maximum(level[1:], level[0])
    return np.concatenate([logs, logs[1:] - logs[0], differences])


def _spread(truth: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """The posterior sd of each view. The expansion has all the draws, but may overshoot."""
    expanded = _views(truth.mean(axis=-1, keepdims=True) * np.exp(linear), truth)
    return np.asarray(np.fmin(expanded.std(axis=-1), OVERSHOOT * _views(truth, truth).std(axis=-1)))
