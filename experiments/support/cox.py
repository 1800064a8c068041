"""lifelines' Cox model on the rows of a fit."""

import warnings

import numpy as np
import pandas as pd
import scipy.linalg
from lifelines import CoxPHFitter
from lifelines.exceptions import ConvergenceError

from experiments.support.studies import Study
from pslib_jax._options import split_options
from pslib_jax.data.study.loading import load_study

OUTCOME = ["entry", "exit", "event", "subject"]


def encoded_table(study: Study) -> pd.DataFrame:
    """The rows as a fit encodes them, with covariates named z1, z2, ... and times as recorded."""
    rows = load_study(study.table, split_options("fit", **study.arguments, resolution=0)[0])
    table = pd.DataFrame(rows.design).iloc[:, 1:].add_prefix("z")
    return table.assign(entry=rows.entry, exit=rows.exit, event=rows.event, subject=rows.subject)


def independent_columns(table: pd.DataFrame) -> list[str]:
    """The covariates, less those that the others determine."""
    covariates = table.drop(columns=OUTCOME)
    scaled = (covariates - covariates.mean()) / covariates.std().replace(0, 1)
    _, triangle, order = scipy.linalg.qr(scaled, mode="economic", pivoting=True)
    return list(covariates.columns[np.sort(order[np.abs(np.diag(triangle)) > 1e-6])])


def fit_cox(table: pd.DataFrame) -> CoxPHFitter:
    """With no penalty, or the least with which lifelines reports that its optimiser converged.

    Its default Newton step diverges on flchain, so the steps are shorter.
    """
    entry = "entry" if table["entry"].any() else None
    columns = [*independent_columns(table), "exit", "event", *([entry] if entry else [])]
    for penalizer in (0, 1e-5, 1e-4, 1e-3, 1e-2):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", message="Newton-Raphson")
            try:
                return CoxPHFitter(penalizer=penalizer).fit(
                    table[columns],
                    "exit",
                    "event",
                    entry_col=entry,
                    fit_options={"step_size": 0.25},
                )
            except (ConvergenceError, Warning):
                continue
    raise RuntimeError("the Cox model did not converge with any penalty")
