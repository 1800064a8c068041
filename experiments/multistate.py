"""Multi-state models against a simulation's truth, and what they cost.

"truth" fits the illness of `studies/multistate.py`, with recovery and delayed entry, from exact
times and from times in steps of half a year. It gives the mean error and the coverage of 95%
intervals: of the eight log hazard ratios, and of each state's occupancy at 3 years.

"seconds" is the processor time of each step on one such study, with the default settings.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.studies.multistate import COLUMNS, STATES, TRANSITIONS, stays, true_occupancy
from experiments.support import harness

SUBJECTS, PARTICLES, HORIZON, TICK = 2000, 1000, 3.0, 0.5
FORMULA, PROFILE = "arm + x", {"arm": 1, "x": 0.0}
ROUNDINGS = {"exact": None, "up": np.ceil, "down": np.floor}


def measure_truth(case: tuple[str, int]) -> dict[str, float]:
    rounding, seed = case
    table = stays(SUBJECTS, seed)
    options: dict[str, Any] = {"num_particles": PARTICLES, "seed": seed}
    if record := ROUNDINGS[rounding]:
        table[["start", "stop"]] = TICK * record(table[["start", "stop"]] / TICK)
        options["rounding"] = rounding
    states = ps.fit_multistate(table, **COLUMNS, formula=FORMULA, **options)
    logs = np.log(states.hazard_ratios().to_numpy()[:, :3])
    errors = logs - np.ravel([effects for _, effects in TRANSITIONS.values()])[:, None]
    results = {"ratios_covered": np.mean((errors[:, 1] < 0) & (errors[:, 2] > 0))}
    for state, truth in zip(STATES, true_occupancy(**PROFILE, time=HORIZON)[0], strict=True):
        curve = states.predict_occupancy(PROFILE, HORIZON, state, "well", level=0.95)
        mean, lower, upper = curve.to_numpy()[0]
        results |= {f"{state}_error": mean - truth, f"{state}_covered": lower < truth < upper}
    found = [fit.diagnostics for fit in states.fits.values()]
    return results | {"warned": any(it.warnings or it.data_warnings for it in found)}


def measure_seconds(size: int) -> pd.DataFrame:
    table = stays(size)
    states, subjects = ps.fit_multistate(table, **COLUMNS, formula=FORMULA), table.groupby("id")
    deaths: dict[str, Any] = {
        "entry_col": "start",
        "id_col": "id",
        "event_value": "dead",
        "formula": FORMULA,
    }
    times, arms = [1, 3, 5], {"arm": [0, 1]}
    steps = {
        "fit of death alone": lambda: ps.fit(table, "stop", "to", **deaths),
        "fit_multistate": lambda: ps.fit_multistate(table, **COLUMNS, formula=FORMULA),
        "one profile": lambda: states.predict_occupancy(PROFILE, times, "ill", level=0.95),
        "standardize, two arms": lambda: states.standardize(at=arms, times=times, state="ill"),
        "every subject": lambda: states.predict_occupancy(subjects.first(), times, "ill"),
    }
    seconds = {name: harness.warm_cpu_time(step)[1] for name, step in steps.items()}
    return pd.Series(seconds).to_frame("seconds")


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("multistate", arguments)
    cases = [("down", 0)] if arguments.quick else list(product(ROUNDINGS, range(60)))
    with harness.recorded_in_results():
        results = pd.DataFrame(run.each(cases, measure_truth), [kind for kind, _ in cases])
    run.report("truth", results.groupby(level=0, sort=False).mean())
    run.report("seconds", measure_seconds(200 if arguments.quick else SUBJECTS))


if __name__ == "__main__":
    main()
