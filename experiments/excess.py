"""The excess hazard against a simulation's truth, and against R's relsurv.

"truth" fits simulated registries (experiments/studies/registry.py). It gives the mean error and the
coverage of 95% intervals, for the log excess hazard ratio of an advanced stage and for one
profile's net survival at 5 years. It also gives the share of fits that warned, the share that
needed moves, and the median of their CPU time over that of a plain fit of the same table.

"relsurv" fits the two studies of that R package, with the Slovene life table, if it is installed.
It sets constant effects beside those of `rsadd`, and the cohort's net survival beside Pohar Perme's
estimate from `rs.surv`.
"""

import subprocess
import time
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.studies import registry
from experiments.support import harness, r

HORIZON = 5.0  # years
PROFILE = pd.DataFrame({"age": [70], "male": [0], "advanced": [0]})
PER_YEAR = {"days": registry.DAYS_A_YEAR, "months": 12}
REPEATS = {2000: 100, 20_000: 8, 100_000: 3}  # by the number of subjects

# Each study as the table `d`, with times and ages in days, and its covariates.
R_STUDIES = {
    "colrec": (
        "d <- subset(colrec, stage != 99); d$event <- d$stat; d$stage2 <- 1 * (d$stage == 2);"
        "d$stage3 <- 1 * (d$stage == 3); d$day <- as.numeric(d$diag)",
        ["female", "decades", "stage2", "stage3"],
    ),
    "rdata": (
        "d <- rdata; d$event <- d$cens; d$age <- d$age * 365.241; d$day <- as.numeric(d$year)",
        ["female", "decades"],
    ),
}
R_YEAR, R_FOLLOW_UP, R_TIMES = 365.241, 10, (1, 5, 10)  # days; years; years
R_TABLE = f"""
d$event[d$time > {R_FOLLOW_UP * R_YEAR}] <- 0; d$time <- pmin(d$time, {R_FOLLOW_UP * R_YEAR})
d$female <- 1 * (d$sex == 2); d$decades <- d$age / {10 * R_YEAR}
d$start <- as.Date(d$day, origin = "1960-01-01")
cuts <- attr(slopop, "cutpoints")
d$rate <- unclass(slopop)[cbind(
    findInterval(d$age + d$time, cuts[[1]]), findInterval(d$day + d$time, unclass(cuts[[2]])), d$sex
)]
"""
R_RATES = "data = d, ratetable = slopop, rmap = list(age = age, sex = sex, year = start)"


def measure(case: tuple[int, str, int]) -> dict[str, Any]:
    size, unit, seed = case
    table, columns = registry.registry(size, seed, unit), ("time", "event")
    start = time.process_time()
    ps.fit(table, *columns, formula=registry.FORMULA)
    middle = time.process_time()
    fit = ps.fit(table, *columns, formula=registry.FORMULA, expected_col="rate")
    time_ratio = (time.process_time() - middle) / (middle - start)
    survival = fit.predict_survival_function(PROFILE, [HORIZON * PER_YEAR[unit]], level=0.95)
    estimates = {
        "ratio": np.log(fit.hazard_ratios().loc["advanced"].to_numpy(float)[:3]),
        "survival": survival.to_numpy().ravel(),
    }
    truths = registry.EFFECTS["advanced"], registry.net_survival(PROFILE, [HORIZON]).item()
    found: dict[str, Any] = {}
    for (name, (estimate, lower, upper)), truth in zip(estimates.items(), truths, strict=True):
        found |= {f"{name}_error": estimate - truth, f"{name}_covered": lower < truth < upper}
    warned = fit.diagnostics.warnings or fit.diagnostics.data_warnings
    moved = fit.diagnostics.num_moves > 0
    return found | {"warned": bool(warned), "moved": moved, "time_ratio": time_ratio}


def has_relsurv() -> bool:
    command = ["Rscript", "-e", "library(relsurv)"]
    return r.available() and not subprocess.run(command, capture_output=True).returncode


def against_relsurv(name: str) -> list[dict[str, Any]]:
    prepare, covariates = R_STUDIES[name]
    setup, formula = f"library(relsurv); {prepare}\n{R_TABLE}", " + ".join(covariates)
    columns = ["time", "event", "rate", *covariates]
    values = r.numbers(f"{setup}; as.matrix(d[c{tuple(columns)}])")
    table = pd.DataFrame(values.reshape(len(columns), -1).T, columns=columns)
    effects = r.numbers(
        f"{setup}; m <- rsadd(Surv(time, event) ~ {formula}, {R_RATES}, "
        f"int = c(0, 0.1, 0.25, 0.5, 1, 2, 3, 5, {R_FOLLOW_UP})); k <- 1:{len(covariates)};"
        "c(m$coefficients[k], sqrt(diag(m$var))[k])"
    )
    days = R_YEAR * np.array(R_TIMES)
    curve = r.numbers(
        f'{setup}; m <- rs.surv(Surv(time, event) ~ 1, {R_RATES}, method = "pohar-perme");'
        f"s <- summary(m, times = c{tuple(days.tolist())}, extend = TRUE); c(s$surv, s$std.err)"
    )
    options: dict[str, Any] = {"formula": formula, "expected_col": "rate", "time_unit": "days"}
    constant = ps.fit(table, "time", "event", static=True, **options)
    changing = ps.fit(table, "time", "event", **options)
    net = changing.standardize(times=days)
    labels = [*covariates, *(f"net survival, year {it}" for it in R_TIMES)]
    ours = np.append(constant.mean[0, 1:], net["estimate"])
    errors = np.append(constant.sd[0, 1:], (net["upper"] - net["lower"]) / (2 * 1.96))
    theirs = np.hstack([effects.reshape(2, -1), curve.reshape(2, -1)])
    names = "quantity", "pslib_jax", "sd", "relsurv", "se"
    rows = zip(labels, ours, errors, *theirs, strict=True)
    return [{"study": name, **dict(zip(names, row, strict=True))} for row in rows]


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("excess", arguments)
    repeats = {500: 1} if arguments.quick else REPEATS
    cases = [
        (size, unit, seed)
        for size, unit in product(repeats, PER_YEAR)
        for seed in range(repeats[size])
    ]
    index = pd.MultiIndex.from_tuples([case[:2] for case in cases], names=["subjects", "unit"])
    with harness.recorded_in_results():
        groups = pd.DataFrame(run.each(cases, measure), index).groupby(level=[0, 1])
    run.report("truth", groups.mean().assign(time_ratio=groups["time_ratio"].median()))
    if not arguments.quick and has_relsurv():
        rows = [row for study in run.each(list(R_STUDIES), against_relsurv) for row in study]
        run.report("relsurv", pd.DataFrame(rows).set_index(["study", "quantity"]))


if __name__ == "__main__":
    main()
