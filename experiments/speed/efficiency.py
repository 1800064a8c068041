"""Replication ESS per CPU second on TRACE."""

from functools import partial
from typing import Any

import numpy as np

from experiments.support import harness, nuts, plain_nuts, studies
from pslib_jax.inference import replication_ess


def _rates(
    means: np.ndarray, draws: np.ndarray, seconds: float, ends: Any = None
) -> dict[str, float]:
    """`means` is (runs, J, p) and `draws` is (runs, draws, J, p).

    A quantile's ESS is that of the share of draws below it, which is the number of independent
    draws that would fix the quantile equally well. For `ends`, each run's own 97.5% points, it is
    that of the share of all runs' draws below them.
    """
    mean_ess = np.asarray(replication_ess(means, draws.std(axis=(0, 1))[None]))
    below = (draws < np.quantile(draws, 0.975, axis=(0, 1))).mean(axis=1)
    if ends is not None:
        pooled = np.sort(draws.reshape(-1, means[0].size), axis=0).T
        shares = (np.arange(pooled.shape[1]) + 0.5) / pooled.shape[1]
        below = np.transpose(
            [np.interp(own, it, shares) for own, it in zip(ends.T, pooled, strict=True)]
        )
    tail_ess = 0.975 * 0.025 / below.var(axis=0, ddof=1)
    return {
        "cpu_seconds": seconds,
        "median_ess": float(np.median(mean_ess)),
        "median": float(np.median(mean_ess) / seconds),
        "worst": float(mean_ess.min() / seconds),
        "quantile_median": float(np.median(tail_ess) / seconds),
        "quantile_worst": float(tail_ess.min() / seconds),
    }


def of_fit(study: studies.Study, method: str, num_runs: int) -> dict[str, float]:
    """The whole warm `ps.fit` call, from the data frame on."""
    runs = [partial(study.fit, method=method, seed=seed) for seed in range(num_runs)]
    fits, seconds = zip(*map(harness.warm_cpu_time, runs), strict=True)
    means, paths = np.stack([fit.mean for fit in fits]), np.stack([fit.paths for fit in fits])
    ends = [fit.summary().sort_values("interval", kind="stable")["upper"] for fit in fits]
    return _rates(means, paths, float(np.mean(seconds)), np.array(ends))


def of_nuts(
    study: studies.Study, parametrisation: str, num_runs: int, warmup: int, num_draws: int
) -> dict[str, float]:
    model = nuts.dense_model(study.fit())
    draws, seconds = plain_nuts.timed_runs(model, parametrisation, warmup, num_runs, num_draws)
    return _rates(draws.mean(axis=1), draws, seconds)
