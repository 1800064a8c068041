"""How CPU time grows with the design, beside the paper's table: K = 2,000, phi = 0.45.

The paper's hardware is not stated, so each time is given as a multiple of that of one design.
"""

import itertools

import jax
import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.paper_edm import PAPER_PRIOR
from experiments.support import harness, studies

# CPU minutes, by n, then P, then J.
_MINUTES = [
    *(0.20, 0.55, 0.92, 0.46, 1.36, 1.98, 0.52, 1.48, 2.08),
    *(0.32, 0.85, 1.29, 1.17, 2.98, 4.07, 1.24, 3.08, 4.10),
    *(0.47, 1.26, 1.69, 2.25, 5.45, 6.72, 2.36, 5.54, 7.01),
]
PAPER = dict(
    zip(itertools.product((1000, 5000, 10_000), (1, 5, 10), (6, 16, 26)), _MINUTES, strict=True)
)
PAPER |= {(50_000, 10, 26): 37, (100_000, 10, 26): 100}
BASE = (5000, 5, 26)
DESIGNS = [BASE, (1000, 5, 26), (10_000, 5, 26), (5000, 1, 26), (5000, 10, 26), (5000, 5, 6)]


def cpu_seconds(subjects: int, size: int, count: int, seed: int) -> float:
    # One simulator shape serves all designs. Its first intervals are a study of their own.
    truth = jax.tree.map(np.asarray, ps.model.simulate(jax.random.key(seed), subjects, size))
    horizon = truth.edges[count]
    truth = truth._replace(
        time=np.minimum(truth.time, horizon), event=truth.event & (truth.time <= horizon)
    )
    study = studies.from_simulation(truth)
    options = {"breakpoints": truth.edges[1:count], "method": "pslib", **PAPER_PRIOR}
    return harness.warm_cpu_time(lambda: study.fit(**options))[1]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--datasets", type=int, default=3, help="data sets for each design")
    parser.add_argument("--all", action="store_true", help="every design of the paper's table")
    arguments = parser.parse_args()
    run = harness.Run("paper_times", arguments)
    designs = [(1000, 1, 6)] if arguments.quick else list(PAPER) if arguments.all else DESIGNS
    seeds = range(1 if arguments.quick else arguments.datasets)
    cases = [(*design, seed) for seed in seeds for design in designs]
    table = pd.DataFrame(cases, columns=["n", "P", "J", "seed"])
    with harness.recorded_in_results():
        table["pslib"] = run.each(cases, lambda case: cpu_seconds(*case))
    means = table.groupby(["n", "P", "J"], sort=False)[["pslib"]].mean()
    means["paper"] = [PAPER.get(design, np.nan) for design in means.index]
    run.report("relative_cpu_time", means / means.loc[designs[0] if arguments.quick else BASE])


if __name__ == "__main__":
    main()
