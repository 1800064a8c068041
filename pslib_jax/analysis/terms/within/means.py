"""What sets strata apart: the mean covariates of their subjects, as those were on entry.

A mean over rows or over person-time would depend on who had an event, and when. As a covariate it
would then bias every effect.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pslib_jax.analysis.terms.within.partial import sum_by
from pslib_jax.data.blocks import in_blocks
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import shape_of

# A smooth's penalty holds its finer curves near 0, so little can pass to those.
CURVES_A_VARIABLE = 3


class StratumMeans(NamedTuple):
    """Of q columns: the covariates, the offset, and each smooth's broadest curves."""

    means: np.ndarray  # (strata, q), less their average. A stratum with no rows has zeros.
    cov: np.ndarray  # (q, q), over all the subjects


_remembered: WeakKeyDictionary[Study, StratumMeans] = WeakKeyDictionary()


def num_covariates(study: Study) -> int:
    """About q, without a pass over the rows."""
    curves = sum(CURVES_A_VARIABLE * len(smooth.variables) for smooth in study.schema.smooths)
    return study.design.shape[1] - 1 + curves


def stratum_means(study: Study) -> StratumMeans:
    """A covariate is in units of its range. The result is kept as long as the study lives."""
    if study not in _remembered:
        _remembered[study] = _with_broadest_curves(study, _of_all_columns(study))
    return _remembered[study]


def _with_broadest_curves(study: Study, whole: StratumMeans) -> StratumMeans:
    """With each smooth's first principal components in place of its basis."""
    from scipy.linalg import block_diag

    start = len(whole.cov) - study.basis.shape[1]
    kept = [np.eye(start)]
    for smooth in study.schema.smooths:
        axes = np.linalg.eigh(whole.cov[start:, start:][smooth.columns, smooth.columns])[1]
        kept.append(axes[:, -CURVES_A_VARIABLE * len(smooth.variables) :])
    matrix = block_diag(*kept)
    return StratumMeans(whole.means @ matrix, matrix.T @ whole.cov @ matrix)


def _of_all_columns(study: Study) -> StratumMeans:
    masses, count = masses_on_entry(study), len(study.schema.strata)
    rows = np.flatnonzero(masses)
    parts = study.design[:, 1:], study.offset[:, None], study.basis
    low = np.concatenate([part.min(axis=0) for part in parts])
    ranges = np.concatenate([part.max(axis=0) for part in parts]) - low
    units = np.where(ranges > 0, ranges, np.inf)
    units[len(units) - study.basis.shape[1] :] = 1  # a basis keeps the units of its prior

    def of_block(block: slice) -> tuple[np.ndarray, np.ndarray]:
        at = rows[block]
        values = (np.hstack([part[at] for part in parts]) - low) / units
        weighted = masses[at, None] * values
        return sum_by(study.stratum[at], weighted, count), weighted.T @ values

    sums, products = map(sum, zip(*in_blocks(of_block, len(rows), len(units)), strict=True))
    sizes = np.bincount(study.stratum, masses, count)
    overall, has_rows = np.sum(sums, axis=0) / sizes.sum(), sizes > 0
    means = sums / np.where(has_rows, sizes, 1)[:, None]
    means = (means - means[has_rows].mean(axis=0)) * has_rows[:, None]
    return StratumMeans(means, products / sizes.sum() - np.outer(overall, overall))


def masses_on_entry(study: Study) -> np.ndarray:
    """(rows,) a subject's weight, on the row with which it enters a stratum, and otherwise 0.

    Spells that begin together share it.
    """
    if study.schema.id_col is None:
        return study.weights * (1 - _continuing_shares(study))
    stays = np.unique_inverse(study.subject * len(study.schema.strata) + study.stratum)
    stay, starts = stays.inverse_indices, np.full(len(stays.values), np.inf)
    np.minimum.at(starts, stay, study.entry)
    is_first = study.entry == starts[stay]
    return study.weights * is_first / np.bincount(stay, is_first)[stay]


def _continuing_shares(study: Study) -> np.ndarray:
    """(rows,) for a table with no ids: how much of each row goes on from where another stopped.

    Of the rows that enter a stratum at one time, as many are taken to be later periods as were
    censored there at that time, or had an event that can recur. Times also meet by chance, so
    unless the table plainly holds periods, only an exit that no other row shares counts.
    """
    shares, (entry, exit) = np.zeros(len(study)), study.recorded
    late = np.flatnonzero(entry > entry.min())
    if not len(late):
        return shares
    shape, exits = shape_of(study), np.unique_all(exit)
    may_go_on = (~study.any_event | shape.is_recurrent) & (exit > entry)
    censored = np.flatnonzero(
        may_go_on & (shape.lacks_id | (exits.counts == 1)[exits.inverse_indices])
    )
    times = np.concatenate([entry[late], exit[censored]])
    strata = study.stratum[np.concatenate([late, censored])]
    moments = np.unique(times, return_inverse=True)[1] * len(study.schema.strata) + strata
    begins, ends = np.split(np.unique(moments, return_inverse=True)[1], [len(late)])
    entering = np.bincount(begins, study.weights[late], len(moments))[begins]
    stopping = np.bincount(ends, study.weights[censored], len(moments))[begins]
    shares[late] = np.minimum(stopping, entering) / np.where(entering > 0, entering, 1)
    return shares
