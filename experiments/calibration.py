"""Simulation-based calibration under a fixed prior, and the coverage of `Learned`'s intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pslib_jax as ps
from experiments.support import harness

CUTS = np.array([0.25, 0.5, 1.0, 1.5])
HORIZON, HORIZON_OF_SURVIVAL = 2.5, 1.25
INITIAL_VARIANCE, STEP_VARIANCE = 0.5, 0.15
PROFILE = np.array([1, 0.5, 1])
NUM_BINS = 10

# Each truth is a function of the share of the follow-up that has passed, and of a generator.
SCENARIOS = {
    "constant effects": lambda s, rng: np.tile([-1, 0.5, -0.5], (len(s), 1)),
    "fading effects": lambda s, rng: np.column_stack([-0.5 - s, 1 - s, -1.5 * np.exp(-3 * s)]),
    "random walk": lambda s, rng: (
        rng.normal(0, 0.3, (len(s), 3)).cumsum(axis=0) + np.array([-1, 0, 0])
    ),
}


def draw_table(
    rng: np.random.Generator, path: np.ndarray, cuts: np.ndarray, size: int
) -> pd.DataFrame:
    """One continuous and one rare binary covariate, with dropout. Plain NumPy on purpose."""
    design = np.column_stack([np.ones(size), rng.normal(size=size), rng.random(size) < 0.2])
    starts = np.append(0, cuts)
    candidates = starts + rng.exponential(np.exp(-design @ path.T))
    time = np.where(candidates <= np.append(cuts, np.inf), candidates, np.inf).min(axis=1)
    end = np.minimum(rng.exponential(6, size), HORIZON)
    columns = {"x": design[:, 1], "rare": design[:, 2], "time": np.minimum(time, end)}
    return pd.DataFrame({**columns, "event": time <= end})


def quantities(paths: np.ndarray) -> np.ndarray:
    """Every coefficient, then a survival probability that spans four intervals."""
    spent = np.diff(np.minimum(np.concatenate([[0], CUTS, [HORIZON]]), HORIZON_OF_SURVIVAL))
    return np.column_stack(
        [paths.reshape(len(paths), -1), np.exp(-np.exp(paths @ PROFILE) @ spent)]
    )


def ranks(seed: int, method: Any = "twisted") -> np.ndarray:
    """The ranks, from 0 to 99, of a draw from the prior among 99 posterior draws."""
    rng = np.random.default_rng(seed)
    sd = np.sqrt([INITIAL_VARIANCE] + [STEP_VARIANCE] * len(CUTS))
    path = (sd[:, None] * rng.normal(size=(len(sd), 3))).cumsum(axis=0)
    fit = ps.fit(
        draw_table(rng, path, CUTS, 60),
        "time",
        "event",
        formula="x + rare",
        breakpoints=CUTS,
        evolution=ps.RandomWalk(STEP_VARIANCE),
        initial=ps.Normal(0, INITIAL_VARIANCE),
        method=method,
        seed=seed,
    )
    return (quantities(fit.paths[:99]) < quantities(path[None])).sum(axis=0)


def uniformity(all_ranks: np.ndarray) -> np.ndarray:
    """A chi-squared p-value for each quantity."""
    counts = [np.bincount(column * NUM_BINS // 100, minlength=NUM_BINS) for column in all_ranks.T]
    return stats.chisquare(counts, axis=1).pvalue


def coverage(scenario: str, size: int, seed: int) -> float:
    """The share of one default-prior fit's 95% intervals that hold the truth."""
    rng = np.random.default_rng(seed)
    cuts = np.linspace(0, HORIZON, 9)[1:-1]
    path = SCENARIOS[scenario](np.linspace(0, 1, 8), rng)
    fit = ps.fit(draw_table(rng, path, cuts, size), "time", "event", breakpoints=cuts, seed=seed)
    lower, upper = np.quantile(fit.paths, [0.025, 0.975], axis=0)
    return float(((lower < path) & (path < upper)).mean())


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("calibration", arguments)
    num_ranks, num_covers = (50, 3) if arguments.quick else (1000, 100)
    rows = {}
    with harness.recorded_in_results():
        for method in ("twisted",) if arguments.quick else ("twisted", "pslib"):
            cases = [(seed, method) for seed in range(num_ranks)]
            p_values = uniformity(np.array(run.each(cases, lambda case: ranks(*case))))
            rows[method] = (
                len(p_values) - 1,
                p_values[:-1].min(),
                np.median(p_values[:-1]),
                p_values[-1],
            )
        columns = ["coefficients", "least_p", "median_p", "survival_p"]
        run.report("ranks", pd.DataFrame(rows, columns).T)

        sizes = (100,) if arguments.quick else (100, 1000)
        covers = [
            (name, size, seed) for name in SCENARIOS for size in sizes for seed in range(num_covers)
        ]
        table = pd.DataFrame(covers, columns=["scenario", "subjects", "seed"])
        table["coverage"] = run.each(covers, lambda case: coverage(*case))
    run.report("coverage", table.groupby(["scenario", "subjects"])["coverage"].agg(["mean", "sem"]))


if __name__ == "__main__":
    main()
