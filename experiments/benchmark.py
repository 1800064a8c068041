"""Speed beside the peers, in one run. Leave the machine otherwise idle.

It runs on whatever device JAX finds. CPU seconds leave out a GPU's work, so on a GPU read the wall
times and the wall ratios.
"""

import os
import platform
from typing import Any

import jax
import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.speed import efficiency, first_answer, growth, kernel
from experiments.support import harness, plain_nuts, studies

PARTS = ("ess", "dense", "kernel", "first", "rows", "settings")


def ess(run: harness.Run, trace: studies.Study, quick: bool) -> pd.DataFrame:
    count, warmup, draws = (3, 10, 5) if quick else (40, 1000, 50)
    methods, kinds = ["twisted", "pslib"], plain_nuts.PARAMETRISATIONS[: 1 if quick else 2]
    rows = run.each(methods, lambda method: efficiency.of_fit(trace, method, count))
    rows += run.each(kinds, lambda kind: efficiency.of_nuts(trace, kind, count, warmup, draws))
    table = pd.DataFrame(rows, [*methods, *kinds])
    rates = table.filter(regex="^(median|worst|quantile_.*)$")
    ratios = rates.loc[methods] / rates.loc[list(kinds)].max()
    return pd.concat([table, ratios.rename(index="{} / best NUTS".format)])


def settings(run: harness.Run, trace: studies.Study, quick: bool) -> pd.DataFrame:
    formula = trace.arguments["formula"]
    cases: dict[str, dict[str, Any]] = {"default": {}}
    if not quick:
        cases |= {f"{size:,} particles": {"num_particles": size} for size in (8000, 32_000)}
        cases |= {
            f"{size} events an interval": {"breakpoints": ps.EqualEvents(size)} for size in (8, 4)
        }
        cases["a cut at every event"] = {"breakpoints": ps.AtEvents()}
    rows = run.each(
        list(cases), lambda name: growth.in_settings(trace.table, formula=formula, **cases[name])
    )
    if not quick:
        wide = trace.table.join(
            pd.DataFrame(np.random.default_rng(0).normal(size=(len(trace.table), 44))).add_prefix(
                "noise"
            )
        )
        rows += run.each(["50 covariates"], lambda _: growth.in_settings(wide))
        cases["50 covariates"] = {}
    return pd.DataFrame(rows, list(cases))


def main() -> None:
    parser = harness.parser(__doc__, trace=True)
    parser.add_argument("--only", action="append", choices=PARTS, help="may be repeated")
    arguments = parser.parse_args()
    run, trace, quick = (
        harness.Run("benchmark", arguments),
        studies.trace(arguments.trace),
        arguments.quick,
    )
    parts = arguments.only or PARTS
    print(f"JAX {jax.__version__} on {jax.devices()}, {os.cpu_count()} cores, {platform.machine()}")

    with harness.recorded_in_results():
        if "ess" in parts:
            run.report("ess_per_cpu_second", ess(run, trace, quick))
        if "dense" in parts:
            row = run.once(
                "dense", lambda: efficiency.against_dense(trace, 2000, 1 if quick else 5)
            )
            run.report("dense_cpu_seconds", pd.DataFrame([row]))
        if "kernel" in parts:
            widths = [5] if quick else [5, 11]
            rows = run.each(widths, lambda width: kernel.compare(width, 2**11 if quick else 2**16))
            run.report("kernel", pd.DataFrame(rows, pd.Index(widths, name="p")))
        if "first" in parts:
            warmup, draws = (10, 10) if quick else (1000, 2000)
            row = run.once("first", lambda: first_answer.compare(trace, "centred", warmup, draws))
            run.report("first_answer_seconds", pd.DataFrame([row]))
        if "rows" in parts:
            sizes, width = ([250], 1) if quick else ([100_000, 1_000_000], 10)
            rows = run.each(
                sizes, lambda size: growth.in_rows(studies.simulated(width, size).table)
            )
            run.report("growth_in_rows", pd.DataFrame(rows, pd.Index(sizes, name="rows")))
        if "settings" in parts:
            run.report("growth_in_settings", settings(run, trace, quick))


if __name__ == "__main__":
    main()
