"""Does the default 95% band for survival hold the truth where events are sparse?

Each design has a known cumulative hazard, and a stretch of time with few events. "coverage" is the
share of bands that hold the truth, over the studies and over five times in that stretch; "worst" is
that share at the worst of those times. Each band is for a subject who is alive at the stretch's
start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.support import harness, studies

Draw = Callable[[np.random.Generator, int], np.ndarray]
EFFECT = 0.3  # the log hazard ratio of a standard normal covariate
GRID = np.linspace(0, 1, 20_001) ** 2


class Design(NamedTuple):
    cumulative_hazard: Callable[[np.ndarray], np.ndarray]
    entry: Draw
    follow_up: tuple[float, float]  # the range of the uniform time from entry to censoring
    start: float  # of the sparse stretch
    times: tuple[float, ...]


def at_zero(rng: np.random.Generator, size: int) -> np.ndarray:
    return np.zeros(size)


def few_young(rng: np.random.Generator, size: int) -> np.ndarray:
    young = rng.random(size) < 0.04
    return np.where(young, rng.uniform(0, 45, size), rng.uniform(45, 85, size))


def growing_register(rng: np.random.Generator, size: int) -> np.ndarray:
    return 1960 + 60 * rng.random(size) ** (1 / 4)


def gompertz(time: np.ndarray) -> np.ndarray:
    return 1e-4 / 0.085 * np.expm1(0.085 * time)


def bathtub(time: np.ndarray) -> np.ndarray:
    return 0.04 * -np.expm1(-2 * time) + 3e-4 * time + gompertz(time) / 3


def cure(time: np.ndarray) -> np.ndarray:
    return -np.log(0.5 + 0.5 * np.exp(-time)) + 0.002 * time


def quiet_middle(time: np.ndarray) -> np.ndarray:
    return 0.2 * time - 0.197 * np.clip(time - 2, 0, 6)


def latency(time: np.ndarray) -> np.ndarray:
    return 0.002 * time + 0.3 * np.maximum(time - 5, 0)


def falling_by_year(year: np.ndarray) -> np.ndarray:
    return 6 * -np.expm1(-0.05 * np.maximum(year - 1960, 0))


DESIGNS = {
    "age, few enter young": Design(gompertz, few_young, (0, 12), 10, (20, 30, 35, 40, 45)),
    "age, from birth": Design(gompertz, at_zero, (60, 110), 0, (10, 20, 30, 40, 50)),
    "bathtub": Design(bathtub, at_zero, (60, 110), 3, (10, 20, 30, 40, 50)),
    "Weibull, shape 3": Design(lambda t: t**3, at_zero, (0.5, 2), 0, (0.1, 0.15, 0.2, 0.3, 0.4)),
    "Weibull, shape 5": Design(lambda t: t**5, at_zero, (0.5, 2), 0, (0.25, 0.3, 0.4, 0.5, 0.6)),
    "latency": Design(latency, at_zero, (6, 12), 0, (1, 2, 3, 4, 4.8)),
    "quiet middle": Design(quiet_middle, at_zero, (9, 12), 2.5, (3.5, 4.5, 5.5, 6.5, 7.5)),
    "cure": Design(cure, at_zero, (5, 30), 5, (7, 10, 15, 20, 25)),
    "calendar time": Design(
        falling_by_year, growing_register, (0, 10), 1980, (1983, 1986, 1989, 1992, 1995)
    ),
    "constant hazard": Design(lambda t: t, at_zero, (0, 6), 2, (2.3, 2.6, 3, 3.3, 3.6)),
}


def simulate(design: Design, size: int, seed: int) -> studies.Study:
    rng = np.random.default_rng(seed)
    entry, x = design.entry(rng, size), rng.normal(size=size)
    end = entry + rng.uniform(*design.follow_up, size)
    grid = entry.min() + (1.01 * end.max() - entry.min()) * GRID
    reached = design.cumulative_hazard(entry) + rng.exponential(np.exp(-EFFECT * x))
    death = np.interp(reached, design.cumulative_hazard(grid), grid)
    table = pd.DataFrame({"entry": entry, "time": np.minimum(death, end), "event": death <= end})
    columns = {"duration_col": "time", "event_col": "event", "entry_col": "entry"}
    return studies.Study(table.assign(x=x), {**columns, "formula": "x"})


def true_survival(design: Design) -> np.ndarray:
    before, *after = design.cumulative_hazard(np.array([design.start, *design.times], float))
    return np.exp(before - np.array(after))


def measure(name: str, size: int, seed: int) -> dict[str, Any]:
    design = DESIGNS[name]
    fit = simulate(design, size, seed).fit(num_particles=1000, seed=seed)
    times, truth = np.array(design.times) - design.start, true_survival(design)
    band = fit.predict_survival_function(
        {"x": 0.0}, times, conditional_after=design.start, level=0.95
    )
    lower, upper = (band[end].to_numpy()[:, 0] for end in ("lower", "upper"))
    return {
        "holds": (lower <= truth) & (truth <= upper),
        "width": np.mean(upper - lower),
        "warned": bool(fit.diagnostics.warnings),
    }


def summarise(results: list[dict[str, Any]]) -> dict[str, float]:
    holds = np.array([it["holds"] for it in results])
    return {
        "coverage": holds.mean(),
        "worst": holds.mean(axis=0).min(),
        "width": np.mean([it["width"] for it in results]),
        "warned": np.mean([it["warned"] for it in results]),
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--studies", type=int, default=40, help="of each design and size")
    arguments = parser.parse_args()
    run = harness.Run("sparse_events", arguments)
    cases, count = [(name, size) for name in DESIGNS for size in (500, 5000)], arguments.studies
    if arguments.quick:
        cases, count = [("cure", 500)], 2

    def repeated(case: tuple[str, int, int]) -> dict[str, float]:
        name, size, count = case
        return summarise([measure(name, size, seed) for seed in range(count)])

    with harness.recorded_in_results():
        rows = run.each([(*case, count) for case in cases], repeated)
    index = pd.MultiIndex.from_tuples(cases, names=["design", "subjects"])
    run.report("coverage", pd.DataFrame(rows, index))


if __name__ == "__main__":
    main()
