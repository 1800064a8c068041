"""Fits against long NUTS runs under the same prior: means in posterior sds, sds in percent."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.support import harness, nuts, studies

PSLIB = {"method": "pslib", "num_particles": 10_000}
TRACE_CASES: dict[str, dict[str, Any]] = {
    "TRACE, phi = 0.5": {},
    "TRACE, phi = 0.9": {"evolution": ps.Discount(0.9)},
    "TRACE, phi = 0.5, pslib": PSLIB,
    "TRACE, phi = 0.9, pslib": {"evolution": ps.Discount(0.9), **PSLIB},
}
SIMULATIONS = {f"simulation, P = {size}": size for size in (1, 5, 10)}


def fit_case(name: str, trace_path: str | None) -> ps.Fit:
    if name in TRACE_CASES:
        return studies.trace(trace_path).fit(**TRACE_CASES[name])
    if name in SIMULATIONS:
        return studies.simulated(SIMULATIONS[name]).fit()
    return studies.complete(studies.survset(name)).fit()


def compare(run: harness.Run, fit: ps.Fit, num_draws: int) -> dict[str, Any]:
    def long_run() -> dict[str, Any]:
        paths, ess, divergences = nuts.reference(fit, num_draws)
        return {"mean": paths.mean(0), "sd": paths.std(0), "ess": ess, "divergences": divergences}

    # A reference belongs to a posterior, so both methods share it.
    posterior = " ".join(
        f"{x:.3g}" for x in (*fit.edges, *np.einsum("jpp->jp", fit.prior.cov).ravel())
    )
    saved = run.once((hashlib.sha256(posterior.encode()).hexdigest(), num_draws), long_run)
    return {
        "J": fit.mean.shape[0],
        "p": fit.mean.shape[1],
        **nuts.discrepancy(fit, np.array(saved["mean"]), np.array(saved["sd"])),
        "moves": fit.diagnostics.num_moves,
        "warnings": "; ".join(" ".join(text.split()[:3]) for text in fit.diagnostics.warnings),
        "nuts_min_ess": round(saved["ess"]),
        "nuts_divergences": saved["divergences"],
    }


def main() -> None:
    parser = harness.parser(__doc__, trace=True)
    parser.add_argument("--study", action="append", help="any survset study; may be repeated")
    arguments = parser.parse_args()
    run = harness.Run("accuracy", arguments)
    default = ["heart"] if arguments.quick else [*studies.REAL, *SIMULATIONS, *TRACE_CASES]
    names, num_draws = arguments.study or default, 500 if arguments.quick else 5000
    with harness.recorded_in_results():
        rows = run.each(
            names, lambda name: compare(run, fit_case(name, arguments.trace), num_draws)
        )
    run.report("accuracy", pd.DataFrame(rows, names))


if __name__ == "__main__":
    main()
