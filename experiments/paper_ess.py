"""ESS per CPU second against the auxiliary mixture sampler: P = 1, J = 26, n = 1,000.

Every sampler targets the same posterior, with phi = 0.45. The mixture sampler starts from
posterior draws, so it is charged no burn-in, and NUTS is charged no warm-up.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.paper_edm import PAPER_PRIOR
from experiments.support import harness, mixture_sampler, nuts, plain_nuts, studies

RIVAL = "mixture sampler"
Sampler = Callable[[jax.Array, int], tuple[jax.Array, jax.Array]]


def samplers(fit: ps.Fit, size: int) -> dict[str, Sampler]:
    """Functions from a key and a run's number to the mean and sd, all in float32."""
    rows, problem = fit._study, mixture_sampler.prepare(nuts.dense_model(fit))
    data = ps.model.risk_sets(rows.design, rows.exit, rows.event, fit.edges)

    def particles(smoother: Callable, key: jax.Array, _: int, **options: Any) -> tuple:
        return smoother(key, data, fit.prior, size, **options)[:2]

    def mixture(key: jax.Array, run: int) -> tuple:
        draws = mixture_sampler.sample(key, problem, fit.paths[run].astype(np.float32), size)
        return draws.mean(axis=0), draws.std(axis=0)

    paper = partial(particles, ps.inference.pslib_smoother, pool_paths=False)
    return {
        "twisted": partial(particles, ps.inference.twisted_smoother),
        "pslib": paper,
        "pslib, bootstrap": partial(paper, proposal="bootstrap"),
        RIVAL: mixture,
    }


def timed(sampler: Sampler, run: int) -> dict[str, Any]:
    key = jax.random.key(run)
    (mean, sd), seconds = harness.warm_cpu_time(lambda: jax.device_get(sampler(key, run)))
    return {"mean": mean, "sd": sd, "seconds": seconds}


def nuts_runs(fit: ps.Fit, parametrisation: str, count: int, warmup: int) -> list[dict[str, Any]]:
    draws, seconds = plain_nuts.timed_runs(
        nuts.dense_model(fit), parametrisation, warmup, count, 50
    )
    return [{"mean": run.mean(axis=0), "sd": run.std(axis=0), "seconds": seconds} for run in draws]


def plot(rates: dict[str, np.ndarray]) -> plt.Figure:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    for column, (ax, title) in enumerate(zip(axes, ("intercept", "covariate"), strict=True)):
        for name, rate in rates.items():
            if name != RIVAL:
                ax.plot(
                    np.arange(len(rate)) + 1, (rate / rates[RIVAL])[:, column], ".-", label=name
                )
        ax.axhline(132, color="black", linestyle="dashed", label="paper's mean for PSLiB")
        ax.set(title=title, xlabel="interval", yscale="log")
    axes[0].set_ylabel("ESS per CPU second / the mixture sampler's")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("paper_ess", arguments)
    subjects, count, size, warmup = (
        (250, 3, 200, 30) if arguments.quick else (1000, 100, 5000, 1000)
    )
    with harness.recorded_in_results():
        study = studies.simulated(1, subjects)
        fit = study.fit(breakpoints=20 * np.arange(1, 26), **PAPER_PRIOR)
    table = samplers(fit, size)
    runs = {
        name: run.each(
            [(name, m) for m in range(count)], lambda case: timed(table[case[0]], case[1])
        )
        for name in table
    }
    for kind in plain_nuts.PARAMETRISATIONS[: 1 if arguments.quick else 2]:
        runs[f"NUTS, {kind}"] = run.once(kind, partial(nuts_runs, fit, kind, count, warmup))

    frames = {name: pd.DataFrame(results) for name, results in runs.items()}
    means, sds = (
        {name: np.stack(f[part]) for name, f in frames.items()} for part in ("mean", "sd")
    )
    # A short or sticky run understates its own variance, so all share the pooled one of NUTS.
    centre = means["NUTS, centred"].mean(axis=0)
    variance = (sds["NUTS, centred"] ** 2).mean(axis=0) + means["NUTS, centred"].var(axis=0)
    ess = {name: variance / values.var(axis=0, ddof=1) for name, values in means.items()}
    rates = {name: ess[name] / frames[name]["seconds"].mean() for name in ess}
    rows = {
        name: {
            "cpu_seconds": frames[name]["seconds"].mean(),
            "median_ess": np.median(ess[name]),
            "median_ess_per_second": np.median(rate),
            "mean_ratio_intercept": (rate / rates[RIVAL])[:, 0].mean(),
            "mean_ratio_covariate": (rate / rates[RIVAL])[:, 1].mean(),
            "worst_sds_from_nuts": (
                np.abs(means[name].mean(axis=0) - centre) / variance**0.5
            ).max(),
        }
        for name, rate in rates.items()
    }
    run.report("ess", pd.DataFrame(rows).T)
    plot(rates).savefig(run.folder / "ess.png", dpi=110)


if __name__ == "__main__":
    main()
