"""Moving a stratified fit's effects by constants, and its baselines the other way."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.terms.effects import varying_in
from pslib_jax.analysis.terms.within.partial import sum_by

_ROUNDS = 50  # of matching the strata's totals and the intervals' in turn
_TINY = 1e-300


class _Balance(NamedTuple):
    """What keeps the expected events as they were, for one shift of the q effects."""

    intervals: np.ndarray  # (J,), added to the log baseline hazard
    levels: np.ndarray  # (strata,), added to their own
    means: np.ndarray  # (strata, q), of the columns, weighted by the expected events


def shifted(fit: FitRecord, shifts: np.ndarray) -> FitRecord:
    """The fit with `shifts` (K, q) added to its effects: the design's, then the smooths'."""
    assert fit._strata is not None
    mean_shift, count = shifts.mean(axis=0), len(fit.names) - 1
    balance = _balance(fit, mean_shift)
    levels = balance.levels - (shifts - mean_shift) @ balance.means.T
    common = levels.mean(axis=1, keepdims=True)

    added = np.hstack([common, shifts[:, :count]])[:, None].repeat(len(fit.mean), axis=1)
    added[..., 0] += balance.intervals
    paths, strata = fit.paths + added, fit._strata.copy()
    if fit._strata_profiles is None:
        strata += (levels - common)[:, None]
    else:  # the first profile is constant
        strata[:, 0] += (levels - common) / fit._strata_profiles[0, 0]
    sd = paths.std(axis=0)
    mc_error = fit.diagnostics.mc_error * sd / np.maximum(fit.sd, _TINY)
    return replace(
        fit,
        mean=fit.mean + added.mean(axis=0),
        sd=sd,
        paths=paths,
        diagnostics=replace(fit.diagnostics, mc_error=mc_error),
        _curves=None if fit._curves is None else fit._curves + shifts[:, count:],
        _strata=strata,
        _pulled=None,  # those are draws of the posterior
    )


def _balance(fit: FitRecord, shift: np.ndarray) -> _Balance:
    """By iterative proportional fitting of the expected events (strata, J)."""
    assert fit._strata is not None
    study, own = fit._study, fit._strata.mean(axis=0)
    own = own if fit._strata_profiles is None else fit._strata_profiles @ own
    count, columns = own.shape[1], np.hstack([study.design[:, 1:], study.basis])
    sizes = np.maximum(np.bincount(study.stratum, minlength=count), 1)
    change = columns @ shift
    centres = np.bincount(study.stratum, change, count) / sizes  # so that nothing overflows
    factors = np.exp(change - centres[study.stratum])
    constant = study.offset + (0 if fit._curves is None else study.basis @ fit._curves.mean(axis=0))

    before, after, by_row = np.zeros(own.T.shape), np.zeros(own.T.shape), np.zeros(len(study))
    for interval, (start, stop) in enumerate(zip(fit.edges[:-1], fit.edges[1:], strict=True)):
        exposure = np.minimum(study.exit, stop) - np.maximum(study.entry, start)
        log_rates = study.design @ fit.mean[interval] + constant + own[interval, study.stratum]
        expected = study.weights * exposure * np.exp(np.where(exposure > 0, log_rates, -np.inf))
        before[:, interval] = np.bincount(study.stratum, expected, count)
        after[:, interval] = np.bincount(study.stratum, expected * factors, count)
        by_row += expected * factors

    of_intervals = np.ones(len(own))
    for _ in range(_ROUNDS if varying_in(fit)[0] else 0):
        of_strata = _ratio(before.sum(axis=1), after @ of_intervals)
        of_intervals = _ratio(before.sum(axis=0), of_strata @ after)
    of_strata = _ratio(before.sum(axis=1), after @ of_intervals)
    masses = by_row + _TINY
    totals = np.bincount(study.stratum, masses, count)[:, None]
    means = sum_by(study.stratum, masses[:, None] * columns, count) / np.where(totals, totals, 1)
    # A stratum with no rows, as in a fold, moves as the average one does.
    is_empty = totals[:, 0] == 0
    levels = np.log(of_strata) - centres
    levels[is_empty], means[is_empty] = levels[~is_empty].mean(), means[~is_empty].mean(axis=0)
    return _Balance(np.log(of_intervals), levels, means)


def _ratio(wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    """1 where there is no time at risk."""
    return (wanted + _TINY) / (present + _TINY)
