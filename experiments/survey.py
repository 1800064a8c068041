"""The default fit on every `survset` study with at most 50 columns after encoding.

It counts the warnings by kind: those of the fit, of `hazard_ratios()`, and of predictions for the
study's own rows, at the default times and at the median time of an event.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.support import harness, studies
from pslib_jax._errors import collected

MAX_COLUMNS = 50
PREDICTED_ROWS, PREDICTED_DRAWS = 2000, 100
KIND_WORDS = 5


def encoded_width(study: studies.Study) -> int:
    factors = study.table.filter(regex="^fac_")
    return study.table.filter(regex="^num_").shape[1] + int((factors.nunique() - 1).sum())


def kind_of(message: str) -> str:
    """A warning's first words, less its names and numbers."""
    general = re.sub(r"""("[^"]*"|'[^']*')( and \d+ more)?|\d[\d,.e%+-]*""", "*", message)
    general = re.sub(r"\*(, \*)+", "*", general)
    return " ".join(re.split(r"[:.]", general)[0].split()[:KIND_WORDS])


def attempt(study: studies.Study, **options: Any) -> dict[str, Any]:
    """Any exception but a `DataError` ends the experiment."""
    raised: list[dict[str, str]] = []

    def noting(step: str, call: Callable[[], Any]) -> Any:
        with collected() as found:
            result = call()
        raised.extend({"step": step, "kind": kind_of(text), "text": text} for text in found)
        return result

    try:
        fit = noting("fit", lambda: study.fit(**options))
    except ps.DataError as error:
        return {"outcome": "refused", "message": str(error), "raised": []}
    if not all(np.isfinite(part).all() for part in (fit.mean, fit.sd, fit.paths, fit.log_evidence)):
        raise AssertionError("the fit is not finite")
    own = fit._study
    rows = study.table.iloc[own.rows[:: -(-len(own) // PREDICTED_ROWS)]]
    noting("hazard_ratios", fit.hazard_ratios)

    def predict() -> None:
        for times in (None, [np.median(own.exit[own.event])]):
            fit.predict_survival_function(rows, times, num_draws=PREDICTED_DRAWS)

    noting("prediction", predict)
    return {
        "outcome": "warned" if fit.diagnostics.warnings else "clean",
        "moves": fit.diagnostics.num_moves,
        "pareto_k": fit.diagnostics.pareto_k,
        "least_ess": fit.diagnostics.ess["paths"].min(),
        "message": " | ".join(fit.diagnostics.warnings),
        "raised": raised,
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
    parser = harness.parser(__doc__)
    parser.add_argument("--studies", nargs="+", metavar="NAME", help="only these")
    arguments = parser.parse_args()
    run = harness.Run("survey", arguments)
    names = arguments.studies or (["breast"] if arguments.quick else studies.survset_names())
    table = pd.DataFrame(run.each(names, survey), names).query(f"columns <= {MAX_COLUMNS}")
    each = [{"study": name, **it} for name, own in table.pop("raised").items() for it in own]
    raised = pd.DataFrame(each, columns=["study", "step", "kind", "text"])
    run.report("studies", table.assign(message=table["message"].str[:70]))
    table.to_csv(run.folder / "messages.csv")
    run.report("counts", table.groupby(["default", "remedy", "outcome"]).size().to_frame("studies"))
    raised.to_csv(run.folder / "warnings.csv", index=False)
    run.report("kinds", raised.groupby(["step", "kind"])["study"].nunique().to_frame("studies"))


if __name__ == "__main__":
    main()
