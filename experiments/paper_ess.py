"""ESS per CPU second against the auxiliary mixture sampler: P = 1, J = 26, n = 1,000.

Every sampler targets the same posterior, with phi = 0.45. The mixture sampler starts from
posterior draws, so it is charged no burn-in, and NUTS is charged no warm-up. The mixture sampler
hardly moves in one run, so it is credited with a ceiling on its ESS, and ratios to it are floors.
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

RIVAL, LAG = "mixture sampler", 100
Sampler = Callable[[jax.Array, int], dict[str, jax.Array]]


def samplers(fit: ps.Fit, size: int) -> dict[str, Sampler]:
    """Functions from a key and a run's number to its summaries, all in float32."""
    rows, problem = fit._study, mixture_sampler.prepare(nuts.dense_model(fit))
    data = ps.model.risk_sets(rows.design, rows.exit, rows.event, fit.edges)

    def particles(smoother: Callable, key: jax.Array, _: int, **options: Any) -> dict:
        posterior = smoother(key, data, fit.prior, size, **options)
        return {"mean": posterior.mean, "sd": posterior.sd}

    def mixture(key: jax.Array, run: int) -> dict:
        draws = mixture_sampler.sample(key, problem, fit.paths[run].astype(np.float32), size)
        jumps = draws[LAG:] - draws[:-LAG]
        return {"mean": draws.mean(axis=0), "squared_jump": (jumps**2).mean(axis=0)}

    pslib = partial(particles, ps.inference.pslib_smoother)
    return {
        "twisted": partial(particles, ps.inference.twisted_smoother),
        "pslib": pslib,
        "pslib, bootstrap proposal": partial(pslib, proposal="bootstrap"),
        "pslib, paper's options": partial(pslib, lookahead="paper", pool_paths=False),
        RIVAL: mixture,
    }


def timed(sampler: Sampler, run: int) -> dict[str, Any]:
    key = jax.random.key(run)
    result, seconds = harness.warm_cpu_time(lambda: jax.device_get(sampler(key, run)))
    return {**result, "seconds": seconds}


def nuts_runs(fit: ps.Fit, count: int, warmup: int) -> list[dict[str, Any]]:
    draws, seconds = plain_nuts.timed_runs(
        plain_nuts.make_kernel(nuts.dense_model(fit), "centred"), warmup, count, 50
    )
    return [{"mean": run.mean(axis=0), "seconds": seconds} for run in draws]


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
    axes[0].set_ylabel("ESS per CPU second / the mixture sampler's ceiling")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--runs", type=int, default=100, help="runs of each sampler")
    arguments = parser.parse_args()
    run = harness.Run("paper_ess", arguments)
    subjects, count, size, warmup = (
        (250, 3, 200, 30) if arguments.quick else (1000, arguments.runs, 5000, 1000)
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
    runs["NUTS"] = run.once(("NUTS", count), partial(nuts_runs, fit, count, warmup))

    frames = {name: pd.DataFrame(results) for name, results in runs.items()}
    means = {name: np.stack(frame["mean"]) for name, frame in frames.items()}
    # A short or sticky run understates its own variance, so all share the most exact one.
    centre = means["twisted"].mean(axis=0)
    variance = (np.stack(frames["twisted"]["sd"]) ** 2).mean(0)
    # The squared error, as in the paper: a sampler that lags gains nothing by lagging steadily.
    errors = {name: ((values - centre) ** 2).mean(axis=0) for name, values in means.items()}
    errors["twisted"] *= count / (count - 1)
    ess = {name: variance / error for name, error in errors.items()}
    squared_jump = np.stack(frames[RIVAL]["squared_jump"]).mean(axis=0)
    ess[RIVAL] = size * mixture_sampler.ess_ceiling(squared_jump, variance, LAG)
    rates = {name: ess[name] / frames[name]["seconds"].mean() for name in ess}
    rows = {
        name: {
            "relative_cpu_time": frames[name]["seconds"].mean() / frames["pslib"]["seconds"].mean(),
            "median_ess": np.median(ess[name]),
            "median_ratio": np.median(rate / rates[RIVAL]),
            "mean_ratio_intercept": (rate / rates[RIVAL])[:, 0].mean(),
            "mean_ratio_covariate": (rate / rates[RIVAL])[:, 1].mean(),
            "worst_sds_from_twisted": (
                np.abs(means[name].mean(axis=0) - centre) / variance**0.5
            ).max(),
        }
        for name, rate in rates.items()
    }
    run.report("ess", pd.DataFrame(rows).T)
    plot(rates).savefig(run.folder / "ess.png", dpi=110)


if __name__ == "__main__":
    main()
