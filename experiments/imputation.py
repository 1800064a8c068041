"""Pooled fits against a simulation's truth, and against Rubin's rules on Cox models."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

import pslib_jax as ps
from experiments.studies.incomplete import FORMULA, TRUTH, impute, simulate
from experiments.support import harness

SIZE, COUNTS = 500, (2, 5, 20)  # of subjects, and of tables
ENDS = ["hazard_ratio", "lower", "upper"]


def log_ratios(fit: ps.Fit) -> np.ndarray:
    """(effects, 3) the estimates and the ends of their intervals."""
    return np.log(fit.hazard_ratios()[ENDS].to_numpy())


def one_study(seed: int) -> dict[str, dict[str, Any]]:
    study = simulate(SIZE, seed)
    tables = impute(study, max(COUNTS), seed + 10**6)
    model: dict[str, Any] = {
        "formula": FORMULA,
        "static": True,
        "breakpoints": [1, 3],
        "num_particles": 1000,
    }
    fits = {
        "complete cases": ps.fit(study.dropna(), "time", "event", **model, seed=seed),
        "one table": ps.fit(tables[0], "time", "event", **model, seed=seed),
    }
    for count in COUNTS:
        fits[f"{count} tables"] = ps.fit_imputed(
            tables[:count], "time", "event", **model, seed=seed
        )
    return {
        name: {"logs": log_ratios(fit), "warned": bool(fit.diagnostics.warnings)}
        for name, fit in fits.items()
    }


def against_cox(count: int) -> dict[str, list[float]]:
    """The default model on 2,000 subjects, beside Cox's on each table under Rubin's rules."""
    tables = impute(simulate(), count)
    coxes = [PHReg(it["time"], it[list(TRUTH)], it["event"]).fit() for it in tables]
    between = (1 + 1 / count) * np.var([it.params for it in coxes], axis=0, ddof=1)
    total = np.mean([it.bse**2 for it in coxes], axis=0) + between
    fit = ps.fit_imputed(tables, "time", "event", formula=FORMULA)
    estimate, lower, upper = log_ratios(fit).T
    return {
        "estimate": estimate.tolist(),
        "cox_estimate": np.mean([it.params for it in coxes], axis=0).tolist(),
        "sd": ((upper - lower) / 3.92).tolist(),
        "cox_se": np.sqrt(total).tolist(),
        "missing_information": fit.hazard_ratios()["missing_information"].tolist(),
        "cox_missing_information": (between / total).tolist(),
    }


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run, truth = harness.Run("imputation", arguments), np.array(list(TRUTH.values()))
    with harness.recorded_in_results():
        studies = run.each(range(1 if arguments.quick else 150), one_study)
        rubin = run.once("cox", lambda: against_cox(3 if arguments.quick else 20))
    rows = {}
    for name in studies[0]:
        estimate, lower, upper = np.array([it[name]["logs"] for it in studies]).transpose(2, 0, 1)
        biases, coverages = estimate.mean(axis=0) - truth, (lower < truth) & (truth < upper)
        rows[name] = {
            **{f"bias_{term}": it for term, it in zip(TRUTH, biases, strict=True)},
            **{f"coverage_{term}": it.mean() for term, it in zip(TRUTH, coverages.T, strict=True)},
            "warned": np.mean([it[name]["warned"] for it in studies]),
        }
    run.report("truth", pd.DataFrame(rows).T)
    run.report("rubin", pd.DataFrame(rubin, list(TRUTH)))


if __name__ == "__main__":
    main()
