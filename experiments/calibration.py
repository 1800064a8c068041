"""Simulation-based calibration with fixed and with drawn variances, and intervals' coverage."""

import functools
from typing import Any

import jax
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
    rng: np.random.Generator, path: np.ndarray, cuts: np.ndarray, size: int, frailties: Any = None
) -> pd.DataFrame:
    """One continuous and one rare binary covariate, with dropout. Plain NumPy on purpose."""
    design = np.column_stack([np.ones(size), rng.normal(size=size), rng.random(size) < 0.2])
    starts = np.append(0, cuts)
    factors = np.reshape(np.maximum(1 if frailties is None else frailties, 1e-200), (-1, 1))
    candidates = starts + rng.exponential(np.exp(-design @ path.T) / factors)
    time = np.where(candidates <= np.append(cuts, np.inf), candidates, np.inf).min(axis=1)
    end = np.minimum(rng.exponential(6, size), HORIZON)
    columns = {"x": design[:, 1], "rare": design[:, 2], "time": np.minimum(time, end)}
    table = pd.DataFrame({**columns, "event": time <= end})
    return table if frailties is None else table.assign(end=end)


def quantities(paths: np.ndarray) -> np.ndarray:
    """Every coefficient, then a survival probability that spans four intervals."""
    spent = np.diff(np.minimum(np.concatenate([[0], CUTS, [HORIZON]]), HORIZON_OF_SURVIVAL))
    return np.column_stack(
        [paths.reshape(len(paths), -1), np.exp(-np.exp(paths @ PROFILE) @ spent)]
    )


def ranks(seed: int, method: Any = "auto") -> np.ndarray:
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


def _joint_study(rng: np.random.Generator, wide: bool) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Rows whose variances are drawn from the prior too, and the true quantities."""
    drifts, frailty_sd = np.abs(rng.standard_t(5, 3)), rng.exponential()
    sd = np.vstack(
        [
            np.full(3, np.sqrt(INITIAL_VARIANCE)),
            np.tile(drifts / np.sqrt(len(CUTS)), (len(CUTS), 1)),
        ]
    )
    path, groups = (sd * rng.normal(size=sd.shape)).cumsum(axis=0), np.arange(64) // 4
    frailties = rng.gamma(frailty_sd**-2, frailty_sd**2, 16)[groups] if wide else 1.0
    table = draw_table(rng, path, CUTS, 64, frailties)
    rows = {name: table[name].to_numpy() for name in ("time", "event")}
    rows["design"] = np.column_stack([np.ones(64), table[["x", "rare"]]])
    if wide:  # every other subject's event is known only to an interval of a fixed grid
        vague = rows["event"] & (np.arange(64) % 2 == 0)
        lower = np.floor(rows["time"] / 0.4) * 0.4
        upper = np.minimum(lower + 0.4, table["end"].to_numpy())
        rows |= {
            "lower": np.where(vague, lower, rows["time"]),
            "time": np.where(vague, upper, rows["time"]),
            "groups": groups,
        }
    return rows, np.concatenate([quantities(path[None])[0], [frailty_sd**2] * wide, drifts])


def joint_ranks(count: int, wide: bool) -> np.ndarray:
    """`ranks` for `dense_smoother`, followed by those of the variances.

    With `wide`, groups of four share a frailty and half the events are interval censored.
    """
    edges, axes = np.concatenate([[0], CUTS, [HORIZON]]), np.eye(3)
    first = ps.model.block(np.ones((len(CUTS) + 1, 1)), np.sqrt(INITIAL_VARIANCE) * axes)
    steps = ps.model.block(ps.model.walk(np.arange(len(CUTS) + 1)), axes)
    prior = ps.model.block_prior(np.zeros(3), first, [steps])

    @jax.jit
    def sample(seed: int, rows: dict[str, Any]) -> Any:
        data = ps.model.survival_data(**rows, edges=edges, num_groups=16, tile_size=64)
        return ps.inference.dense_smoother(jax.random.key(seed), data, prior, 1000)

    found = []
    with jax.enable_x64(True):
        for seed in range(count):
            rows, truth = _joint_study(np.random.default_rng(seed), wide)
            result = jax.device_get(sample(seed, rows))
            draws = np.column_stack(
                [quantities(result.paths), *[result.frailty_variance] * wide, result.scales]
            )
            found.append((draws[:99] < truth).sum(axis=0))
    return np.array(found)


def uniformity(all_ranks: np.ndarray) -> np.ndarray:
    """A chi-squared p-value for each quantity."""
    counts = [np.bincount(column * NUM_BINS // 100, minlength=NUM_BINS) for column in all_ranks.T]
    return stats.chisquare(counts, axis=1).pvalue


def fit_and_truth(scenario: str, size: int, seed: int, **options: Any) -> tuple[ps.Fit, np.ndarray]:
    """A default-prior fit of one simulated study, and the true path (J, p)."""
    rng = np.random.default_rng(seed)
    cuts = np.linspace(0, HORIZON, 9)[1:-1]
    path = SCENARIOS[scenario](np.linspace(0, 1, 8), rng)
    table = draw_table(rng, path, cuts, size)
    return ps.fit(table, "time", "event", breakpoints=cuts, seed=seed, **options), path


def coverage(scenario: str, size: int, seed: int, **options: Any) -> float:
    """The share of one such fit's 95% intervals that hold the truth."""
    fit, path = fit_and_truth(scenario, size, seed, **options)
    lower, upper = np.quantile(fit.paths, [0.025, 0.975], axis=0)
    return float(((lower < path) & (path < upper)).mean())


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("calibration", arguments)
    num_ranks, num_covers = (50, 3) if arguments.quick else (1000, 100)
    ranked = {}
    with harness.recorded_in_results():
        for method in ("auto",) if arguments.quick else ("auto", "pslib"):
            cases = [(seed, method) for seed in range(num_ranks)]
            ranked[f"{method}, given steps"] = np.array(run.each(cases, lambda case: ranks(*case)))
        for label in (
            ("drifts drawn",) if arguments.quick else ("drifts drawn", "frailty and spans too")
        ):
            compute = functools.partial(joint_ranks, num_ranks, label != "drifts drawn")
            ranked[label] = np.array(run.once(label, compute))
        size = 3 * (len(CUTS) + 1)
        rows = {
            label: (p[:size].min(), np.median(p[:size]), p[size], p[size:].min())
            for label, p in zip(ranked, map(uniformity, ranked.values()), strict=True)
        }
        columns = ["least_p", "median_p", "survival_p", "least_of_survival_and_variances_p"]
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
