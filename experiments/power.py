"""`time_variation` beside the Schoenfeld test: power at one false-alarm rate, by simulation."""

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from lifelines.statistics import proportional_hazard_test

import pslib_jax as ps
from experiments.calibration import HORIZON, draw_table
from experiments.support import harness

SUBJECTS, STEPS = 300, 25
# What is added to the effect of x, by the share of the follow-up that has passed.
CHANGES = {
    "none": lambda s: 0 * s,
    "a line": lambda s: 0.7 * (0.4 - s),
    "fading": lambda s: 0.7 * np.exp(-4 * s),
    "a step": lambda s: 0.4 * (s < 0.3),
    "a hump": lambda s: 0.8 * np.exp(-(((s - 0.35) / 0.2) ** 2)),
}


def statistics(change: str, seed: int) -> list[float]:
    """The log Bayes factor of x, and minus the log of its Schoenfeld p-value."""
    shares = (np.arange(STEPS) + 0.5) / STEPS
    path = np.column_stack(
        [np.full(STEPS, -0.7), 0.3 + CHANGES[change](shares), np.full(STEPS, -0.5)]
    )
    cuts = np.linspace(0, HORIZON, STEPS + 1)[1:-1]
    table = draw_table(np.random.default_rng(seed), path, cuts, SUBJECTS)
    ours = ps.fit(table, "time", "event", num_particles=100).time_variation()  # it reads no draw
    test = proportional_hazard_test(CoxPHFitter().fit(table, "time", "event"), table, "km")
    return [ours.loc["x", "log_bayes_factor"], -np.log(test.summary.loc["x", "p"])]


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run, found = harness.Run("power", arguments), {}
    with harness.recorded_in_results():
        for change in CHANGES:
            count = 2 if arguments.quick else 600 if change == "none" else 200
            cases = [(change, seed) for seed in range(count)]
            found[change] = np.array(run.each(cases, lambda case: statistics(*case)))
    matched, usual = np.quantile(found["none"], 0.95, axis=0), [np.log(3), -np.log(0.05)]
    rows = {
        name: [*(it > matched).mean(axis=0), *(it > usual).mean(axis=0)]
        for name, it in found.items()
    }
    columns = ["ours_at_5%", "schoenfeld_at_5%", "verdict_varies", "p_below_0.05"]
    run.report("power", pd.DataFrame(rows, columns).T)
    run.report("thresholds", pd.DataFrame({"probability_varying": [1 / (1 + np.exp(-matched[0]))]}))


if __name__ == "__main__":
    main()
