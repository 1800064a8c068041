"""Martingale and deviance residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.plug_in import row_frailties
from pslib_jax.analysis.assessment.scores import study_of
from pslib_jax.analysis.prediction.blocks import map_with_progress, split
from pslib_jax.analysis.prediction.predictor import at_mean
from pslib_jax.analysis.prediction.units import row_shares, terms_of_rows
from pslib_jax.analysis.record import FitRecord
from pslib_jax.model.follow_up import span_score
from pslib_jax.smc.arrays import Array


def residuals(fit: FitRecord, kind: str = "martingale", data: Any = None) -> pd.Series:
    """Each subject's observed less expected events, at the posterior mean of the log hazard.

    A subject's rows are added up, and its weight is left out. With a frailty the expected events
    include the group's fitted frailty, as in R. An event in a span is averaged over the span.

    Args:
        kind: "martingale", or "deviance", which is closer to symmetric.
        data: a table with the columns that the fit used. Default: the data that was fitted.

    Returns:
        A series indexed by subject: by the values of `id_col`, or else by the index of `data`.
    """
    if kind not in ("martingale", "deviance"):
        raise DataError(f'kind must be "martingale" or "deviance"; got {kind!r}.')
    study, mean = study_of(fit, data), at_mean(fit)
    frailty = row_frailties(mean, study)

    def of_rows(block: slice) -> Array:
        rows = np.arange(block.start, block.stop)
        _, before, within = terms_of_rows(mean, study, rows)
        total, spans = before[:, 0] * frailty[rows], study.lower[rows] < study.exit[rows]
        total[spans] += 1 - span_score(within[:, 0] * frailty[rows][spans])
        return total

    by_row = np.concatenate(
        map_with_progress(of_rows, split(len(study), len(fit.mean)), "residuals")
    )
    shares = row_shares(study)
    seen, due = (np.bincount(study.subject, shares * it) for it in (study.event, by_row))
    values = seen - due
    if kind == "deviance":
        deviance = 2 * (xlogy(seen, seen / np.maximum(due, 1e-300)) - values)
        values = np.sign(values) * np.sqrt(np.maximum(deviance, 0))
    return pd.Series(values, study.subjects, name=kind)
