"""How well a fit predicts: the log predictive density and WAIC, subject by subject."""

from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataWarning
from pslib_jax.analysis.assessment.cumulants import cumulants_from_moments, log_mean_power
from pslib_jax.analysis.assessment.pointwise import reduce_log_likelihood
from pslib_jax.analysis.prediction.queries import warn_beyond
from pslib_jax.analysis.prediction.units import FittedUnits
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.new_rows import read_study
from pslib_jax.data.study.study import Study


def log_predictive_density(fit: FitRecord, data: Any = None) -> pd.Series:
    """Score each subject by the log of the posterior mean of its likelihood. Higher is better.

    The rows of one subject are scored together, and a subject of weight w counts w times, so
    the sum of the result is the score of the whole table. For follow-up beyond the last interval
    the last hazard continues, with a `DataWarning`.

    With a frailty, the rows of a group are scored together, as those of a new group, and the
    result is indexed by group. So are WAIC, `compare`, `cross_validate` and `loo`.

    Args:
        data: a frame or the path of a table, with the columns that the fit used. Default: the
            data that was fitted, which flatters the model.

    Returns:
        A series indexed by subject: by the values of `id_col`, or else by the index of `data`.
    """
    scores = score_subjects(fit, study_of(fit, data))
    return (scores["weight"] * scores["log_density"]).rename("log_predictive_density")


def waic(fit: FitRecord, data: Any = None) -> float:
    """The Watanabe-Akaike information criterion, on the deviance scale. Lower is better.

    It is -2 times the sum, over subjects, of the log predictive density less the posterior
    variance of the log likelihood. `compare` gives it with standard errors.

    Args:
        data: a test set, which gives the criterion of the PSLiB paper. Default: the data that
            was fitted, which gives the usual WAIC.
    """
    scores = score_subjects(fit, study_of(fit, data))
    return float(scores["weight"].to_numpy() @ losses(scores, "waic"))


def study_of(fit: FitRecord, data: Any) -> Study:
    """A table encoded as the fit's own was, or the fit's own."""
    if data is None:
        return fit._study
    study = read_study(fit._study.schema, data)
    warn_beyond(fit, study.exit, DataWarning)
    return study


def score_subjects(fit: FitRecord, study: Study) -> pd.DataFrame:
    """For each of the `Units` its `weight`, and the `log_density` and `penalty` of one copy."""
    units = FittedUnits(fit, study)
    cumulants = cumulants_from_moments(units)
    values = np.column_stack([log_mean_power(cumulants, 1), cumulants[:, 1]])
    if len(rest := np.flatnonzero(np.isnan(values).any(axis=1))):
        values[rest] = reduce_log_likelihood(units, _moments, rest)
    log_density, penalty = values.T
    columns = {"weight": units.weights, "log_density": log_density, "penalty": penalty}
    return pd.DataFrame(columns, units.labels)


def losses(scores: pd.DataFrame, criterion: str) -> np.ndarray:
    """Each subject's part of "waic" or "deviance", before weighting."""
    penalty = scores["penalty"].to_numpy() if criterion == "waic" else 0
    return -2 * (scores["log_density"].to_numpy() - penalty)


def _moments(log_likelihood: np.ndarray) -> np.ndarray:
    peak = log_likelihood.max(axis=1)
    log_mean = peak + np.log(np.exp(log_likelihood - peak[:, None]).mean(axis=1))
    return np.column_stack([log_mean, log_likelihood.var(axis=1)])
