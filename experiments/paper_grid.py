"""PSLiB at the default particles against the exact posterior, over the paper's grid and beyond it.

The reference is the default method. A fit is wrong if any mean is off by more than 0.3 sd.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.support import harness, studies

DISCOUNTS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
WRONG = 0.3
# Covariates and subjects. The last has few events for its coefficients, to try the warning.
DESIGNS = {"P = 1": (1, 2500), "P = 5": (5, 2500), "P = 10": (10, 2500), "sparse": (10, 250)}


def simulated(size: int, subjects: int, seed: int) -> studies.Study:
    """A data set of the paper's design, with the paper's intervals and initial distribution."""
    table, arguments = studies.simulated(size, subjects, seed)
    settings = {"breakpoints": 20 * np.arange(1, 26), "initial": ps.Normal(0, 100)}
    return studies.Study(table, {**arguments, **settings})


def summarise(study: studies.Study, discount: float | None, **options: Any) -> dict[str, Any]:
    evolution = ps.Learned(integrate=False) if discount is None else ps.Discount(discount)
    fit = study.fit(evolution=evolution, resolution=0, **options)
    return {
        "mean": fit.mean,
        "sd": fit.sd,
        "error": fit.diagnostics.mc_error,
        "log_evidence": fit.log_evidence,
        "converged": fit.diagnostics.converged,
        "least_ess": fit.diagnostics.ess.min().to_dict(),
        # Warnings about the model or its prior are no verdict on the sampler.
        "warned": not fit.diagnostics.converged
        or any("effective sample" in text for text in fit.diagnostics.warnings),
        "warnings": [text[:25] for text in fit.diagnostics.warnings],
    }


def judge(fit: dict[str, Any], exact: dict[str, Any]) -> dict[str, Any]:
    distance = np.abs(np.subtract(fit["mean"], exact["mean"]))
    errors, claimed = distance / exact["sd"], np.hypot(fit["error"], exact["error"])
    return {
        "median": np.median(errors),
        "worst": errors.max(),
        "worst_sd": np.abs(np.divide(fit["sd"], exact["sd"]) - 1).max(),
        "over_claimed": np.sqrt(np.mean((distance / claimed) ** 2)),
        "evidence": abs(fit["log_evidence"] - exact["log_evidence"]),
        "reference_error": np.divide(exact["error"], exact["sd"]).max(),
        "wrong": errors.max() > WRONG,
        "warned": fit["warned"],
        "converged": fit["converged"],
        "warnings": "; ".join(fit["warnings"]),
        **fit["least_ess"],
    }


def main() -> None:
    parser = harness.parser(__doc__, trace=True)
    parser.add_argument("--seeds", type=int, default=3, help="runs on TRACE, data sets elsewhere")
    arguments = parser.parse_args()
    run, trace = harness.Run("paper_grid", arguments), studies.trace(arguments.trace)

    def measure(name: str, discount: float | None, seed: int) -> dict[str, Any]:
        study, data_seed = trace, 0
        if name != "TRACE":
            study, data_seed = simulated(*DESIGNS[name], seed), seed
        fit = partial(summarise, study, discount)
        size = 1000 if arguments.quick or name == "sparse" else 5000
        exact = run.once((name, discount, data_seed), partial(fit, num_particles=size, seed=99))
        ours = run.once((name, discount, seed, "pslib"), partial(fit, method="pslib", seed=seed))
        return {"study": name, "phi": discount or "learned", "seed": seed, **judge(ours, exact)}

    cells = [("TRACE", None), *((name, phi) for name in ("TRACE", *DESIGNS) for phi in DISCOUNTS)]
    cases = [(*cell, seed) for cell in cells for seed in range(arguments.seeds)]
    with harness.recorded_in_results():
        table = pd.DataFrame(
            [measure(*case) for case in (cases[-1:] if arguments.quick else cases)]
        )
    table.to_csv(run.folder / "fits.csv")
    run.report("worst_sds", table.pivot_table("worst", "study", "phi", "max", sort=False))
    groups = table.groupby("study", sort=False)
    worst = groups[["worst", "worst_sd", "over_claimed", "evidence", "reference_error"]].max()
    run.report("by_study", groups[["median"]].median().join(worst))
    run.report("warnings", table.groupby(["study", "wrong", "warned"]).size().to_frame("fits"))


if __name__ == "__main__":
    main()
