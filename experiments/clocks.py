"""Coarse clocks against a simulation's truth.

"fits" records the same follow-up in several ways, and fits each with any rounding stated. The
hazard is 1/3 a year, doubled in one arm; censoring is uniform over 12 years, and stops at 7. It
gives the mean error and the coverage of 95% intervals, for the log hazard ratio and for survival at
3 years. In the last kind, death competes at 1/9 a year, and the curve is the cumulative incidence.

"verdicts" leaves the rounding to `"auto"`, for hazards of several shapes, and counts how often it
warns, and how often it takes the wrong rounding with no warning. It only reads the tables.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.support import harness
from pslib_jax._options import TableOptions
from pslib_jax.data.study.loading import load_study

RATE, RATIO, DEATH_RATE = 1 / 3, 2.0, 1 / 9
LOSS_WITHIN, CLOSING, HORIZON = 12.0, 7.0, 3.0
SUBJECTS, PARTICLES = 2000, 500


class Recording(NamedTuple):
    record: Callable[[np.ndarray], np.ndarray]
    rounding: str


RECORDINGS = {
    "rounded down": Recording(np.floor, "down"),
    "rounded to the nearest": Recording(np.round, "nearest"),
    "midpoints": Recording(lambda time: np.floor(time) + 0.5, "nearest"),
    "0.001 in place of 0": Recording(lambda time: np.maximum(np.floor(time), 0.001), "down"),
    "0.5 in place of 0": Recording(lambda time: np.maximum(np.floor(time), 0.5), "down"),
}
EXACT = "exact times"
VISITS, COMPETING = "yearly visits, exact censoring", "yearly visits, exact deaths"
SHAPES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "constant": lambda rng, size: rng.exponential(1, size),
    "falling": lambda rng, size: rng.weibull(0.7, size),
    "rising": lambda rng, size: rng.weibull(1.5, size),
    "early spike": lambda rng, size: rng.exponential(np.where(rng.random(size) < 0.15, 0.05, 1)),
}


def follow_up(kind: str, seed: int) -> pd.DataFrame:
    """The status is 0 for censoring, 1 for the event and 2 for a competing death."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(0, 2, SUBJECTS)
    event = rng.exponential(1 / (RATE * RATIO**arm))
    end = np.minimum(rng.uniform(0, LOSS_WITHIN, SUBJECTS), CLOSING)
    death = rng.exponential(1 / DEATH_RATE, SUBJECTS) + (0 if kind == COMPETING else np.inf)
    if kind in (VISITS, COMPETING):
        event = np.ceil(event)
    times = np.stack([event, death, end])
    time, status = times.min(axis=0), np.array([1, 2, 0])[times.argmin(axis=0)]
    if kind in RECORDINGS:
        time = RECORDINGS[kind].record(time)
    return pd.DataFrame({"time": time, "status": status, "arm": arm})


def measure_fit(case: tuple[str, int]) -> dict[str, Any]:
    kind, seed = case
    table, control = follow_up(kind, seed), {"arm": [0]}
    rounding = RECORDINGS[kind].rounding if kind in RECORDINGS else "auto"
    options: dict[str, Any] = {
        "static": True,
        "rounding": rounding,
        "num_particles": PARTICLES,
        "seed": seed,
    }
    if kind == COMPETING:
        risks = ps.fit_competing(table, "time", "status", formula="arm", **options)
        fit, total = risks.fits[1], RATE + DEATH_RATE
        curve = risks.predict_cumulative_incidence(control, HORIZON, 1, level=0.95)
        truth = RATE / total * -np.expm1(-total * HORIZON)
    else:
        fit = ps.fit(table, "time", "status", formula="arm", **options)
        curve = fit.predict_survival_function(control, HORIZON, level=0.95)
        truth = np.exp(-RATE * HORIZON)
    ratio, (mean, lower, upper) = fit.hazard_ratios().loc["arm"], curve.to_numpy()[0]
    return {
        "log_ratio_error": np.log(ratio["hazard_ratio"] / RATIO),
        "ratio_covered": ratio["lower"] < RATIO < ratio["upper"],
        "curve_error": mean - truth,
        "curve_covered": lower < truth < upper,
        "warned": bool(fit.diagnostics.warnings or fit.diagnostics.data_warnings),
    }


def measure_verdicts(case: tuple[str, str, int, int, int]) -> dict[str, float]:
    rounding, shape, scale, size, repeats = case
    rng, warned, wrong = np.random.default_rng(0), 0, 0
    for _ in range(repeats):
        event, end = scale * SHAPES[shape](rng, size), rng.uniform(0, 5 * scale, size)
        time = (np.floor if rounding == "down" else np.round)(np.minimum(event, end))
        table = pd.DataFrame({"time": time, "event": event < end})
        schema = load_study(table, TableOptions("time", "event", formula="1")).schema
        warned += bool(schema.warnings)
        is_wrong = schema.resolution > 0 and schema.clock.rounding != rounding
        wrong += is_wrong and not schema.warnings
    return {"warned": warned / repeats, "silently_wrong": wrong / repeats}


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("clocks", arguments)
    repeats = 1 if arguments.quick else 100
    kinds = (
        ["rounded to the nearest"] if arguments.quick else [EXACT, *RECORDINGS, VISITS, COMPETING]
    )
    fits = list(product(kinds, range(repeats)))
    tables = list(product(("down", "nearest"), SHAPES, (3, 30), (300, 3000), [repeats]))
    with harness.recorded_in_results():
        errors = pd.DataFrame(run.each(fits, measure_fit), [kind for kind, _ in fits])
        verdicts = pd.DataFrame(run.each(tables, measure_verdicts))
    run.report("fits", errors.groupby(level=0, sort=False).mean())
    names = ["rounding", "hazard", "ticks_in_a_lifetime", "subjects"]
    index = pd.MultiIndex.from_tuples([case[:-1] for case in tables], names=names)
    run.report("verdicts", verdicts.set_axis(index))


if __name__ == "__main__":
    main()
