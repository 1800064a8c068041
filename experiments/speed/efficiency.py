"""Replication ESS per CPU second on TRACE, and how far the ends of intervals move with the seed."""

from functools import partial
from typing import Any

import numpy as np

from experiments.support import harness, nuts, plain_nuts, studies
from pslib_jax.analysis.reporting.hazard_ratios import (
    averaged_draws,
    averaged_ratios,
    chosen_effects,
)
from pslib_jax.inference import replication_ess

WITH_DRIFTS = "non-centred, with the drifts"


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


def with_defaults(trace: studies.Study) -> studies.Study:
    """TRACE's six risk factors, with every option at its default."""
    return trace._replace(arguments={"duration_col": "time", "event_col": "event"})


def of_fit(study: studies.Study, method: str, num_runs: int) -> dict[str, float]:
    """The whole warm `ps.fit` call, from the data frame on, and its `summary()`."""

    def fit_and_summary(seed: int) -> tuple[np.ndarray, ...]:
        fit = study.fit(method=method, seed=seed)
        ends = fit.summary().sort_values("interval", kind="stable")["upper"]
        return fit.mean, fit.paths, ends.to_numpy()

    runs = [harness.warm_cpu_time(partial(fit_and_summary, seed)) for seed in range(num_runs)]
    results, seconds = zip(*runs, strict=True)
    means, paths, ends = map(np.stack, zip(*results, strict=True))
    return _rates(means, paths, float(np.mean(seconds)), ends)


def of_nuts(
    study: studies.Study, parametrisation: str, num_runs: int, warmup: int, num_draws: int
) -> dict[str, float]:
    """`WITH_DRIFTS` is for the default prior, and `plain_nuts.PARAMETRISATIONS` for a given one."""
    fit = study.fit()
    if parametrisation == WITH_DRIFTS:
        kernel = plain_nuts.learning_kernel(fit)
    else:
        kernel = plain_nuts.make_kernel(nuts.dense_model(fit), parametrisation)
    draws, seconds = plain_nuts.timed_runs(kernel, warmup, num_runs, num_draws)
    return _rates(draws.mean(axis=1), draws, seconds)


def ends_between_seeds(study: studies.Study, num_seeds: int) -> dict[str, dict[str, float]]:
    """For two tables, the sd between seeds of their 95% intervals' ends, in posterior sds."""
    ends: dict[str, list[np.ndarray]] = {"hazard_ratios": [], "summary": []}
    sds: dict[str, list[np.ndarray]] = {name: [] for name in ends}
    for seed in range(num_seeds):
        fit = study.fit(seed=seed)
        ratios, summary = averaged_ratios(fit, chosen_effects(fit), 0.95), fit.summary()
        ends["hazard_ratios"].append(np.log(ratios[["lower", "upper"]].to_numpy()))
        sds["hazard_ratios"].append(averaged_draws(fit).std(axis=0))
        ends["summary"].append(summary[["lower", "upper"]].to_numpy())
        sds["summary"].append(summary["sd"].to_numpy())
    found = {}
    for name in ends:
        spread = np.std(ends[name], axis=0, ddof=1) / np.mean(sds[name], axis=0)[:, None]
        found[name] = {"median_end": float(np.median(spread)), "worst_end": float(spread.max())}
    return found
