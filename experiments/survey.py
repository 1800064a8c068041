"""The default fit on every `survset` study with at most 50 columns after encoding."""

from typing import Any

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.support import harness, studies

MAX_COLUMNS = 50


def encoded_width(study: studies.Study) -> int:
    factors = study.table.filter(regex="^fac_")
    return study.table.filter(regex="^num_").shape[1] + int((factors.nunique() - 1).sum())


def attempt(study: studies.Study, **options: Any) -> dict[str, Any]:
    """Any exception but a `DataError` ends the experiment."""
    try:
        fit = study.fit(**options)
    except ps.DataError as error:
        return {"outcome": "refused", "message": str(error)}
    if not all(np.isfinite(part).all() for part in (fit.mean, fit.sd, fit.paths, fit.log_evidence)):
        raise AssertionError("the fit is not finite")
    return {
        "outcome": "warned" if fit.diagnostics.warnings else "clean",
        "moves": fit.diagnostics.num_moves,
        "pareto_k": fit.diagnostics.pareto_k,
        "least_ess": fit.diagnostics.ess["paths"].min(),
        "message": " | ".join(fit.diagnostics.warnings),
    }


def survey(name: str) -> dict[str, Any]:
    """Fit with defaults, and after a refusal once more with the remedy that it names."""
    study = studies.survset(name)
    width = encoded_width(study)
    if width > MAX_COLUMNS:
        return {"columns": width}
    first = last = attempt(study)
    remedies: dict[str, Any] = {}
    for argument, value in [("missing", "drop"), ("event_value", 1), ("missing", "drop")]:
        if last["outcome"] == "refused" and f"{argument}=" in last["message"]:
            remedies[argument] = value
            last = attempt(study, **remedies)
    summary = {"rows": len(study.table), "columns": width, "default": first["outcome"]}
    return {**summary, "remedy": ", ".join(remedies) or "none", **last}


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    run = harness.Run("survey", arguments)
    names = ["heart"] if arguments.quick else studies.survset_names()
    with harness.recorded_in_results():
        table = pd.DataFrame(run.each(names, survey), names).query(f"columns <= {MAX_COLUMNS}")
    run.report("studies", table.assign(message=table["message"].str[:70]))
    table.to_csv(run.folder / "messages.csv")
    run.report("counts", table.groupby(["default", "remedy", "outcome"]).size().to_frame("studies"))


if __name__ == "__main__":
    main()
