"""The posteriors of m completed tables as one.

If the tables are draws of the missing values given the observed ones, the posterior is the mean of
the tables' posteriors, so their draws are simply put together. Let W be the mean of a quantity's
posterior variances, and B the sample variance of its m posterior means. That mixture has the
variance W + (1 - 1 / m) B, which is too small when m is (Zhou and Reiter 2010). Rubin's rules give

    T = W + (1 + 1 / m) B.

So each table's draws of the coefficients are moved away from the common mean, to

    c = sqrt((m + 1) / (m - 1))

times their distance. Every linear function of the coefficients then has the variance T, and each
table's posterior keeps its shape. The scales and a frailty's variance are pooled as they are.

The *share of missing information* is lambda = (1 + 1 / m) B / T. Rubin's intervals also allow for
the noise in B, by a t law with (m - 1) / lambda^2 degrees of freedom. These do not, so
`too_few_tables` warns where that matters.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from pslib_jax.analysis.imputation.tables import (
    coefficient_draws,
    draw_fields,
    is_pooled,
    shares_of_tables,
    studies_of,
    widening,
)
from pslib_jax.analysis.record import Diagnostics, FitRecord
from pslib_jax.data.study.imputed import Imputations
from pslib_jax.model import Prior

LEAST_DRAWS_A_TABLE = 100  # for a table's own WAIC, residuals and frailties
ENOUGH_TABLES = 20  # with so many, the t law is within 7% of the normal whatever is missing
STEADY_TABLES = 5  # with fewer, B is too noisy to show that little is missing
MOST_SHORTFALL = 1.1  # the t law's 95% interval over the normal's, beyond which it matters
_RANK_TOLERANCE = 1e-9


def pooled(shares: Sequence[FitRecord], seed: int) -> FitRecord:
    """One record from the tables' `share_for_pool`. Its warnings and notes are left to the caller.

    Every run of m draws holds one of each table, in random order, so the first few stand for all.
    """
    records, count = _on_common_profiles(shares), len(shares)
    first, each = records[0], len(records[0].paths)
    rounds = np.tile(np.arange(count), (each, 1))
    of_draw = np.random.default_rng(seed).permuted(rounds, axis=1).ravel()

    def dealt(by_table: ArrayLike) -> np.ndarray:
        return np.asarray(by_table)[of_draw, np.arange(each).repeat(count)]

    by_table = [coefficient_draws(record) for record in records]
    draws = {
        name: dealt(_widened(np.stack([own[name] for own in by_table]))) for name in by_table[0]
    }
    means = np.stack([record.mean for record in records])
    within = np.mean([record.sd**2 for record in records], axis=0)
    method = Counter(record.method for record in records).most_common(1)[0][0]
    return replace(
        first,
        **draw_fields(first, draws),
        mean=means.mean(axis=0),
        sd=np.sqrt(within + (1 + 1 / count) * means.var(axis=0, ddof=1)),
        prior=Prior._make(
            np.mean(it, axis=0) for it in zip(*(r.prior for r in records), strict=True)
        ),
        log_evidence=float(np.mean([record.log_evidence for record in records])),
        diagnostics=_pooled_diagnostics(records, method),
        method=method,
        _settings=first._settings | {"seed": seed},
        _hyperparameters={
            name: dealt([record._hyperparameters[name] for record in records])
            for name in first._hyperparameters
        },
        _imputations=Imputations(tuple(record._study for record in records), of_draw),
    )


def share_for_pool(record: FitRecord, count: int) -> FitRecord:
    """The record with only the draws that it gives to a pool of `count` tables.

    The pool has about as many draws as one table had. A share is centred on the mean of all its
    table's draws, so keeping few adds no noise to B.
    """
    num_draws = len(record.paths)
    each = min(num_draws, max(math.ceil(num_draws / count), LEAST_DRAWS_A_TABLE))
    # Centring n draws on their own mean takes the share 1 / n from their variance.
    restored = math.sqrt((1 - 1 / num_draws) / (1 - 1 / each))
    kept = {
        name: draws.mean(axis=0) + restored * (draws[:each] - draws[:each].mean(axis=0))
        for name, draws in coefficient_draws(record).items()
    }
    scales = {name: draws[:each] for name, draws in record._hyperparameters.items()}
    # The pulled draws belong to one table's Gaussian fit, so the ends of intervals do without.
    return replace(record, **draw_fields(record, kept), _hyperparameters=scales, _pulled=None)


def _widened(by_table: np.ndarray) -> np.ndarray:
    """The draws (m, draws, ...), around means that are c times as far apart."""
    means = by_table.mean(axis=1, keepdims=True)
    return np.asarray(by_table + (widening(len(means)) - 1) * (means - means.mean(axis=0)))


def _on_common_profiles(records: Sequence[FitRecord]) -> Sequence[FitRecord]:
    """The records, with their strata's draws on one set of profiles in time.

    Many strata are held as loadings on a few profiles, whose number and size a table can change.
    """
    own = [it._strata_profiles for it in records if it._strata_profiles is not None]
    if all(np.array_equal(profiles, own[0]) for profiles in own):
        return records
    shapes = np.hstack(own)
    axes, sizes, _ = np.linalg.svd(shapes / np.linalg.norm(shapes, axis=0), full_matrices=False)
    common = axes[:, sizes > _RANK_TOLERANCE]
    return [
        replace(record, _strata=common.T @ profiles @ record._strata, _strata_profiles=common)
        for record, profiles in zip(records, own, strict=True)
    ]


def _pooled_diagnostics(records: Sequence[FitRecord], method: str) -> Diagnostics:
    """The errors are those of a mean of independent runs. The rest is the worst of any table."""
    each, count = [record.diagnostics for record in records], len(records)
    return replace(
        each[0],
        ess=sum((it.ess for it in each[1:]), each[0].ess).dropna(axis=1),
        mc_error=np.linalg.norm([it.mc_error for it in each], axis=0) / count,
        log_evidence_error=math.hypot(*(it.log_evidence_error for it in each)) / count,
        converged=all(it.converged for it in each),
        num_moves=max(it.num_moves for it in each),
        pareto_k=max(it.diagnostics.pareto_k for it in records if it.method == method),
        subsample_error=max(it.subsample_error for it in each),
    )


def missing_information(fit: FitRecord, draws: np.ndarray) -> np.ndarray:
    """(N,) lambda, from the draws (N, K) of some linear functions of a fit's coefficients.

    The tables' means also differ by Monte Carlo error. Its variance, as the share of W that it has
    for a typical coefficient, is taken off B.
    """
    if fit._imputations is None or not is_pooled(fit):
        return np.zeros(len(draws))
    count = len(studies_of(fit))
    by_table = draws[:, np.argsort(fit._imputations.of_draw)].reshape(
        len(draws), count, len(fit.paths) // count
    )
    within, between = by_table.var(axis=2).mean(axis=1), by_table.mean(axis=2).var(axis=1)
    between = np.maximum(between - (1 + 1 / count) * _noise_share(fit) * within, 0)
    return np.asarray(np.divide(between, within + between, out=0 * within, where=between > 0))


def _noise_share(fit: FitRecord) -> float:
    """The Monte Carlo variance of one table's mean, over its posterior variance."""
    tables = [share.paths.var(axis=0) for _, share in shares_of_tables(fit)]
    within, noise = np.mean(tables, axis=0), len(tables) * fit.diagnostics.mc_error**2
    return float(np.median(np.divide(noise, within, out=0 * within, where=within > 0)))


def too_few_tables(num_tables: int, missing_share: float, imputed_share: float) -> float | None:
    """By what share a 95% interval is too narrow, if that matters.

    Args:
        missing_share: the largest lambda.
        imputed_share: of the rows, those in which the tables differ. With very few tables, it
            stands in for lambda if it is larger.
    """
    if num_tables < STEADY_TABLES:
        missing_share = max(missing_share, imputed_share)
    if not missing_share:
        return None
    ratio = float(stdtrit((num_tables - 1) / missing_share**2, 0.975) / ndtri(0.975))
    return 1 - 1 / ratio if ratio > MOST_SHORTFALL else None


def mean_by_rubin(estimates: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """(3, ...) an estimate and the ends of its 95% interval, from those of the tables.

    Args:
        estimates, reaches: (m, ...) each table's estimate, and half the width of its interval.
    """
    between = (1 + 1 / len(estimates)) * estimates.var(axis=0, ddof=1)
    reach = np.sqrt(np.mean(reaches**2, axis=0) + ndtri(0.975) ** 2 * between)
    return np.asarray(estimates.mean(axis=0) + np.multiply.outer([0, -1, 1], reach))
