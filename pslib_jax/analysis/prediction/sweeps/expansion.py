"""A population's mean curve F, to first order about the posterior mean.

A subject's curve f_i depends on the coefficients only through its log hazards eta_ij, so

    F(draw) - F(mean) = sum over i and j of w_i (df_i / d eta_ij) (eta_ij(draw) - eta_ij(mean)).

The slopes are finite differences: the sweep runs under the mean, and under the mean with the
baseline raised in one run of intervals after another. So the same code serves every curve, at the
cost of a few dozen draws. Within a run, the draws' deviations are averaged.

The *probes* are the draws under which everyone is swept: the first `CHECKED` real ones, the mean,
and the mean raised in each cause's runs.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction import predictor
from pslib_jax.analysis.prediction.blocks import sum_blocks
from pslib_jax.analysis.prediction.joint.measures import ByFit, Measure, Rows
from pslib_jax.analysis.prediction.rates import Batch
from pslib_jax.analysis.prediction.sweeps.curves import Sweep
from pslib_jax.analysis.record import FitRecord
from pslib_jax.model.predictor import Coefficients, Columns

CHECKED = 19  # the first draws, under which the mean is computed in full
MOST_RUNS = 12
RUN_POWER = 1.5  # the ends of the runs are evenly spaced numbers to this power
STEP = 2.0**-6  # in the log hazard; far above the rounding of single precision


class Expanded(NamedTuple):
    checked: np.ndarray  # (T, CHECKED) F itself
    linear: np.ndarray  # (T, draws) log F(draw) - log F(mean), to first order


class Expansion:
    """Expands the mean curve of any population. The arguments are those of `Sweep`."""

    def __init__(
        self, fits: Sequence[FitRecord], measure: Measure, times: np.ndarray, draws: slice
    ) -> None:
        self._measure, self._times = measure, times
        self._deviations = [_Deviations(fit, draws, times[-1]) for fit in fits]
        ends = np.cumsum([0, *(len(it.runs) for it in self._deviations)])
        self._raised = list(map(slice, ends[:-1], ends[1:]))
        self._probes = [
            _probes(fit, draws, ends[-1], raised, deviations.runs)
            for fit, raised, deviations in zip(fits, self._raised, self._deviations, strict=True)
        ]
        self._num_draws = len(fits[0].paths[draws])

    def of(self, rows: Rows, shares: np.ndarray) -> Expanded:
        """The expansion for some rows, which is quickest if they are in the order of the strata."""
        sweep = Sweep(self._probes, self._measure, rows, self._times)
        each = rows.each if isinstance(rows, ByFit) else [rows]  # else the fits share the columns
        columns = list(map(predictor.columns, self._probes, each))

        def of_batch(batch: Batch) -> np.ndarray:
            own = shares[batch.rows]
            loads = [_Loads(it.of_rows(batch.rows), own, batch.dtype) for it in columns]
            means, totals = [], []
            for curves in sweep.curves(batch):
                means.append(loads[0].shares @ curves)
                changes = curves[:, CHECKED + 1 :] - curves[:, CHECKED, None]
                totals.append([it.totals(changes) for it in loads])
            rises = [np.stack(it) / STEP for it in zip(*totals, strict=True)]
            by_fit = zip(self._deviations, self._raised, cycle(rises), cycle(loads))
            linear = sum(
                deviations.times(rise[..., raised], load.strata)
                for deviations, raised, rise, load in by_fit
            )
            return np.column_stack([np.stack(means)[:, : CHECKED + 1], linear])

        shape = len(self._times), CHECKED + 1 + self._num_draws
        sums = sum_blocks(of_batch, sweep.batches, shape, "averaging")
        checked, at_mean, linear = np.split(sums, [CHECKED, CHECKED + 1], axis=1)
        with np.errstate(all="ignore"):
            return Expanded(sweep.unit * checked, linear / at_mean)


class _Loads:
    """The columns of some rows, times the rows' shares."""

    def __init__(self, columns: Columns, shares: np.ndarray, dtype: type[np.floating]) -> None:
        self.shares = shares.astype(dtype)
        self._dense = (np.vstack(columns[:2]) * shares).astype(dtype)
        self.strata, places = np.unique(columns.indexed, return_inverse=True)
        if len(self.strata):
            from scipy.sparse import csr_array

            rows = np.indices(columns.indexed.shape)[1].ravel()
            self._indicators = csr_array((self.shares[rows], (places.ravel(), rows)))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(columns, probes) from (rows, probes). The columns of `strata` come last."""
        dense = self._dense @ values
        return np.vstack([dense, self._indicators @ values]) if len(self.strata) else dense


class _Deviations:
    """The draws of one fit less their mean, averaged within runs of intervals."""

    def __init__(self, fit: FitRecord, draws: slice, horizon: float) -> None:
        self.runs = _runs(fit, horizon)
        averaging = self.runs / self.runs.sum(axis=1, keepdims=True)
        changing, constant, indexed = predictor.coefficients(fit).of_draws(draws)
        if fit._strata_profiles is None:
            self._profiles, indexed = np.eye(len(averaging)), np.tensordot(averaging, indexed, 1)
        else:
            self._profiles = averaging @ fit._strata_profiles
        kinds = np.tensordot(averaging, changing, 1), constant, indexed
        self._values = Coefficients(
            *((kind - kind.mean(axis=-1, keepdims=True)).astype(np.float32) for kind in kinds)
        )

    def times(self, slopes: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """(T, draws) the products with some slopes (T, columns, runs), as `_Loads` orders them."""
        changing, constant, indexed = self._values
        ends = np.cumsum([changing.shape[1], len(constant)])
        in_changing, in_constant, in_indexed = np.split(slopes, ends, axis=1)
        total = np.tensordot(in_changing, changing, ([2, 1], [0, 1]))
        total += in_constant.sum(axis=-1) @ constant
        in_loadings = in_indexed @ self._profiles.astype(slopes.dtype)
        return np.asarray(total + np.tensordot(in_loadings, indexed[:, strata], ([2, 1], [0, 1])))


def _runs(fit: FitRecord, horizon: float) -> np.ndarray:
    """(runs, J) which intervals each run holds. Early curves rest on few, so those are shortest."""
    used = np.searchsorted(fit.edges[1:-1], horizon) + 1
    ends = np.unique(np.ceil(used * np.linspace(0, 1, MOST_RUNS + 1) ** RUN_POWER))
    intervals = np.arange(len(fit.mean))
    return np.asarray((ends[:-1, None] <= intervals) & (intervals < ends[1:, None]))


def _probes(fit: FitRecord, draws: slice, count: int, raised: slice, runs: np.ndarray) -> FitRecord:
    """The record of the probes. Of the last `count`, those at `raised` are for this fit's runs."""

    def pick(values: np.ndarray) -> np.ndarray:
        mean = values[draws].mean(axis=0, keepdims=True)
        return np.concatenate([values[:CHECKED], mean.repeat(1 + count, axis=0)])

    record = predictor.thinned(fit, pick)
    paths = record.paths.copy()
    paths[-count:][raised, :, 0] += STEP * runs
    return replace(record, paths=paths)
