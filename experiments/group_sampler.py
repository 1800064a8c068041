"""How the dense sampler copes with random effects: CPU time, even weights, moves and warnings.

Each study is also fitted without its random terms. The ESS is that of the importance weights, over
all rounds of draws.
"""

import time
from typing import Any

import pandas as pd

import pslib_jax as ps
from experiments.studies.groupings import Design
from experiments.support import harness

DESIGNS = {
    "30 centres, intercept and slope": Design(2000, 30, slope_sd=0.3),
    "500 groups of 5 events, sd 0.7": Design(3000, 500, sd=0.7),
    "2,000 groups of one subject, sd 1": Design(2000, 2000, sd=1.0),
    "3,000 groups of 10": Design(30_000, 3000, sd=0.3),
    "2,000 groups, intercept and slope": Design(12_000, 2000, slope_sd=0.4),
    "600 wards in 40 hospitals": Design(6000, 600, others=40, other_sd=0.4, nested=True),
    "200 crossed with 50": Design(4000, 200, others=50, other_sd=0.4),
    "1,000 crossed with 300": Design(6000, 1000, others=300, other_sd=0.4),
}


def timed(table: pd.DataFrame, formula: str) -> tuple[ps.Fit, float]:
    start = time.process_time()
    with harness.recorded_in_results():
        fit = ps.fit(table, "time", "event", formula=formula)
    return fit, time.process_time() - start


def measure(case: tuple[str, int]) -> dict[str, Any]:
    name, seed = case
    design = DESIGNS[name]
    table = design.table(seed)
    (_, plain), (fit, seconds) = timed(table, "arm + x"), timed(table, design.formula)
    diagnostics = fit.diagnostics
    return {
        "design": name,
        "subjects": design.size,
        "seconds": seconds,
        "plain_seconds": plain,
        "ess": diagnostics.ess["filter"].min(),
        "moved": diagnostics.num_moves > 0,
        "warned": bool(diagnostics.warnings or diagnostics.data_warnings),
    }


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("group_sampler", arguments)
    names, count = (list(DESIGNS)[:1], 2) if arguments.quick else (list(DESIGNS), 5)
    found = pd.DataFrame(run.each([(it, seed) for seed in range(count) for it in names], measure))
    summaries = dict.fromkeys(["subjects", "seconds", "plain_seconds", "ess"], "median")
    summaries |= {"moved": "sum", "warned": "sum"}
    run.report("designs", found.groupby("design", sort=False).agg(summaries))


if __name__ == "__main__":
    main()
