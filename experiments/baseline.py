"""The default curve with no covariates, against Kaplan-Meier's 95% band.

It covers every `survset` study and some hard shapes. "miss" is the furthest that the fitted
survival lies outside the band, at the event times and on an even grid, while at least 10 are at
risk; the aim is at most 0.01. "miss_anywhere" includes the rest, where the band stays as narrow as
it was at the last event, however few remain.
With delayed entry, both curves are conditional on surviving to the first entry.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import beta

from experiments.support import harness, studies
from pslib_jax.data.outcomes.clocks.clock import Clock

AIM, FEW = 0.01, 10
Draw = Callable[[np.random.Generator, int], np.ndarray]


def mixture(share: float, first: Draw, second: Draw) -> Draw:
    return lambda rng, n: np.where(rng.random(n) < share, first(rng, n), second(rng, n))


def exponential(mean: float, start: float = 0.0) -> Draw:
    return lambda rng, n: start + rng.exponential(mean, n)


def gompertz(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.log1p(rng.exponential(size=n) * 0.1 / 2e-5) / 0.1


# Each shape's times, and the range of its uniform censoring.
SHAPES: dict[str, tuple[Draw, tuple[float, float]]] = {
    "late in life": (gompertz, (60, 120)),
    "spike at the start": (mixture(0.25, exponential(0.01), exponential(10)), (2, 20)),
    "deaths at time 0": (mixture(0.1, exponential(0), exponential(10)), (2, 20)),
    "cure plateau": (mixture(0.5, exponential(1), exponential(1, np.inf)), (10, 40)),
    "waiting period": (exponential(2, 5), (6, 20)),
    "two waves": (mixture(0.4, exponential(0.5), exponential(1, 10)), (11, 20)),
    "whole years": (lambda rng, n: np.ceil(rng.exponential(2.5, n)), (10, 10)),
}


def shape(name: str, size: int, seed: int = 0) -> studies.Study:
    rng, (draw, ends) = np.random.default_rng(seed), SHAPES[name]
    death, end = draw(rng, size), rng.uniform(*ends, size)
    table = pd.DataFrame({"time": np.minimum(death, end), "event": death <= end})
    return studies.Study(table, {"duration_col": "time", "event_col": "event"})


def public(name: str) -> studies.Study:
    table, arguments = studies.survset(name)
    return studies.Study(table.assign(event=table["event"] > 0), arguments | {"missing": "drop"})


def band(entry: np.ndarray, exit: np.ndarray, event: np.ndarray) -> pd.DataFrame:
    """The log-log Greenwood band. Before the first event, the binomial one. At 0 there is none."""
    times, deaths = np.unique(exit[event], return_counts=True)
    grid = np.union1d(times, np.linspace(entry.min(), exit.max(), 201))
    grid = grid[grid > entry.min()]

    def at_risk(at: np.ndarray) -> np.ndarray:
        entered = np.searchsorted(np.sort(np.where(entry > 0, entry, -1)), at)
        return entered - np.searchsorted(np.sort(exit), at)

    risk, passed = at_risk(times), np.searchsorted(times, grid, "right")
    with np.errstate(all="ignore"):
        survival = np.append(1, np.cumprod(1 - deaths / risk))[passed]
        variance = np.append(0, np.cumsum(deaths / risk / (risk - deaths)))[passed]
        power = np.exp(-1.96 * np.sqrt(variance) / np.log(survival))
        lower, upper = survival**power, survival ** (1 / power)
    lower = np.where(survival == 1, beta.ppf(0.025, at_risk(grid).clip(1), 1), lower)
    upper = np.where(survival == 1, 1, upper)
    columns = {"lower": lower, "upper": upper, "at_risk": at_risk(grid)}
    return pd.DataFrame(columns, grid)[survival > 0]


def limits(study: studies.Study, clock: Clock) -> tuple[float, pd.DataFrame]:
    """The first entry, and the band. Coarse times say nothing between their ticks."""
    names = study.arguments
    rows = study.table.dropna(subset=[names["duration_col"], "event"])
    exit = rows[names["duration_col"]].to_numpy(float)
    entry = rows[names["entry_col"]].to_numpy(float) if "entry_col" in names else 0 * exit
    result = band(entry, exit, rows["event"].to_numpy(bool))
    if clock.tick:
        result = result[result.index.isin(exit)]
        result = result.set_axis(clock.ends(clock.grid.locate(result.index.to_numpy())))
    return entry.min(), result


def miss(survival: np.ndarray, within: pd.DataFrame) -> dict[str, float]:
    outside = np.maximum(within["lower"] - survival, survival - within["upper"]).clip(lower=0)
    worst = {"miss_anywhere": outside.max(), "at_risk": within["at_risk"][outside.idxmax()]}
    return {"miss": outside[within["at_risk"] >= FEW].max(), **worst}


def measure(case: tuple[str, int]) -> dict[str, Any]:
    study = shape(*case) if case[1] else public(case[0])
    fit = study.fit(formula="1")
    schema = fit._study.schema
    first, within = limits(study, schema.clock)
    times = np.append(first, np.minimum(within.index, fit.edges[-1]))
    survival = fit.predict_survival_function(study.table[:1], times).to_numpy()[:, 0]
    about = {"rows": len(study.table), "tick": schema.resolution, "intervals": len(fit.edges) - 1}
    warned = {"warnings": len(fit.diagnostics.warnings)}
    return about | miss(survival[1:] / survival[0], within) | warned


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("baseline", arguments)
    cases = [("waiting period", 200)]
    if not arguments.quick:
        cases = [(name, size) for name in SHAPES for size in (200, 2000, 20_000)]
        cases += [(name, 0) for name in studies.survset_names()]
    with harness.recorded_in_results():
        table = pd.DataFrame(run.each(cases, measure), [name for name, _ in cases])
    run.report("studies", table)
    kinds = ["hard shapes" if size else "public studies" for _, size in cases]
    summary = table.groupby(kinds).agg(
        cases=("miss", "size"),
        within_aim=("miss", lambda misses: (misses <= AIM).sum()),
        worst_miss=("miss", "max"),
        within_aim_anywhere=("miss_anywhere", lambda misses: (misses <= AIM).sum()),
        warned=("warnings", np.count_nonzero),
        over_32_intervals=("intervals", lambda counts: (counts > 32).sum()),
        most_intervals=("intervals", "max"),
    )
    run.report("summary", summary)


if __name__ == "__main__":
    main()
