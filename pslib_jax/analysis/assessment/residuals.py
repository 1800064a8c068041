"""Martingale and deviance residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.scores import study_of
from pslib_jax.analysis.imputation.tables import paired_with
from pslib_jax.analysis.prediction import caveats
from pslib_jax.analysis.prediction.units import expected_events, row_shares
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Study


def residuals(fit: FitRecord, kind: str = "martingale", data: Any = None) -> pd.Series:
    """Each subject's observed less expected events, at the posterior mean of the log hazard.

    A subject's rows are added up, and its weight is left out. With a frailty the expected events
    include the group's fitted frailty, as in R. An interval-censored event is averaged over its
    censoring interval. Under an excess hazard, a death counts by the chance that it was not one of
    the population's.

    Args:
        kind: "martingale", or "deviance", which is closer to symmetric.
        data: a table with the columns that the fit used. Default: the data that was fitted.

    Returns:
        A series indexed by subject: by the values of `id_col`, or else by the index of `data`.

    Examples:
        >>> fit.residuals().head(3).round(2)
        0   -0.68
        1   -1.42
        2    0.06
        Name: martingale, dtype: float64
    """
    if kind not in ("martingale", "deviance"):
        raise DataError(f'kind must be "martingale" or "deviance"; got {kind!r}.')
    if kind == "deviance" and fit._study.expected is not None:
        raise DataError(
            "With expected_col there are no deviance residuals, since it is not known which deaths "
            'were the excess ones. Use kind="martingale".'
        )
    study = study_of(fit, data)
    caveats.raise_all(caveats.of_subjects(study))
    by_table = [_of_table(*pair, kind) for pair in paired_with(fit, study)]
    return pd.Series(np.mean(by_table, axis=0), study.subjects, name=kind)


def _of_table(fit: FitRecord, study: Study, kind: str) -> np.ndarray:
    shares, by_row = row_shares(study), expected_events(fit, study)
    seen, due = (np.bincount(study.subject, shares * it) for it in (study.event, by_row))
    values = seen - due
    if kind == "deviance":
        deviance = 2 * (xlogy(seen, seen / np.maximum(due, 1e-300)) - values)
        values = np.sign(values) * np.sqrt(np.maximum(deviance, 0))
    return np.asarray(values)
