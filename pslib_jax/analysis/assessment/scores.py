"""How well a fit predicts: the log predictive density and WAIC, subject by subject."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataWarning
from pslib_jax.analysis.assessment.cumulants import cumulants_from_moments, log_mean_power
from pslib_jax.analysis.assessment.pointwise import reduce_log_likelihood
from pslib_jax.analysis.imputation.tables import paired_with, seen_rows
from pslib_jax.analysis.prediction import caveats
from pslib_jax.analysis.prediction.queries import warn_beyond
from pslib_jax.analysis.prediction.units import FittedUnits, Units, subject_weights
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.robust.wording import require_posterior
from pslib_jax.data.outcomes.weights import as_events
from pslib_jax.data.study.new_rows import read_study
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.support.values import warn_unseen

POPULATION_RATE = "population_rate"  # a column of the scores under an excess hazard


def log_predictive_density(fit: FitRecord, data: Any = None) -> pd.Series:
    """Score each subject by the log of the posterior mean of its likelihood. Higher is better.

    The rows of one subject are scored together, and a subject of weight w counts w times, so the
    sum of the result is the score of the whole table. For follow-up beyond the last interval the
    last hazard continues, with a `DataWarning`. Sampling weights are scaled to a mean of 1.

    Under an excess hazard, the score leaves out the population's survival, which is the same for
    every model with these rates.

    With a frailty, the rows of a group are scored together, as those of a new group, and the result
    is indexed by group. So are WAIC, `compare`, `cross_validate` and `loo`.

    Args:
        data: a frame or the path of a table, with the columns that the fit used. Default: the data
            that was fitted, which flatters the model.

    Returns:
        A series indexed by subject: by the values of `id_col`, or else by the index of `data`.

    Examples:
        >>> fit.log_predictive_density(table[:3]).round(2)
        0   -3.19
        1   -1.43
        2   -2.36
        Name: log_predictive_density, dtype: float64
    """
    scores = score_subjects(fit, study_of(fit, data))
    return (scores["weight"] * scores["log_density"]).rename("log_predictive_density")


def waic(fit: FitRecord, data: Any = None) -> float:
    """The Watanabe-Akaike information criterion, on the deviance scale. Lower is better.

    It is -2 times the sum, over subjects, of the log predictive density less the posterior variance
    of the log likelihood. `compare` gives it with standard errors. It needs a posterior, so a fit
    with robust intervals refuses it.

    Args:
        data: a test set, which gives the criterion of the PSLiB paper. Default: the data that was
            fitted, which gives the usual WAIC.

    Returns:
        The criterion, a number.

    Examples:
        >>> print(f"{fit.waic():.1f}")
        1588.3
    """
    require_posterior(fit._study, "WAIC")
    scores = score_subjects(fit, study_of(fit, data))
    return float(scores["weight"].to_numpy() @ losses(scores, "waic"))


def study_of(fit: FitRecord, data: Any) -> Study:
    """A table encoded as the fit's own was, or the fit's own."""
    study = fit._study
    if data is not None:
        study = read_study(study.schema, data)
        warn_beyond(fit, study.exit, DataWarning)
        warn_unseen(seen_rows(fit), study, DataWarning)
    return study


def for_scoring(study: Study) -> Study:
    """The study, with any sampling weights on a scale that is the same for every model.

    A subject's mean weight is 1. Within a frailty's groups, they keep the scale of the fit.
    """
    if not study.schema.robust or not study.weights.any():
        return study
    if study.schema.frailty is not None:
        return replace(study, weights=as_events(study.weights, study.event))
    relative = replace(study, weights=study.weights / study.weights.max())
    return replace(study, weights=relative.weights / subject_weights(relative).mean())


def with_clusters(scores: pd.DataFrame, units: Units) -> pd.DataFrame:
    """Under robust intervals, each unit's scores gain its `cluster`, and have no `penalty`.

    Under an excess hazard they gain the population's rate at its deaths, on which they depend.
    """
    study = units.study
    if study.expected is not None:
        rates = np.bincount(units.of_row, study.expected * study.event, len(units.labels))
        scores = scores.assign(**{POPULATION_RATE: rates})
    if not study.schema.robust:
        return scores
    cluster = np.empty(len(units.labels), int)
    cluster[units.of_row] = study.cluster
    # Without a cluster_col, a unit is its own cluster, even where the table's index repeats.
    labels = cluster if study.given_clusters is None else study.given_clusters[cluster]
    return scores.assign(penalty=np.nan, cluster=labels)


def score_subjects(fit: FitRecord, study: Study) -> pd.DataFrame:
    """For each of the `Units` its `weight`, and the `log_density` and `penalty` of one copy."""
    caveats.raise_all(caveats.of_units(study))
    first, *others = (_score_table(*pair) for pair in paired_with(fit, study))
    if not others:
        return first
    # Of imputed tables, whose weights may differ. The weighted scores are the tables' means.
    names = ["weight", "log_density", "penalty"]
    weights, densities, penalties = np.stack([it[names] for it in (first, *others)]).transpose(
        2, 0, 1
    )
    return first.assign(
        weight=weights.mean(axis=0),
        log_density=np.average(densities, axis=0, weights=weights),
        penalty=np.average(penalties, axis=0, weights=weights),
    )


def _score_table(fit: FitRecord, study: Study) -> pd.DataFrame:
    units = FittedUnits(fit, for_scoring(study))
    cumulants = cumulants_from_moments(units)
    values = np.column_stack([log_mean_power(cumulants, 1), cumulants[:, 1]])
    if len(rest := np.flatnonzero(np.isnan(values).any(axis=1))):
        values[rest] = reduce_log_likelihood(units, _moments, rest)
    log_density, penalty = values.T
    columns = {"weight": units.weights, "log_density": log_density, "penalty": penalty}
    return with_clusters(pd.DataFrame(columns, units.labels), units)


def losses(scores: pd.DataFrame, criterion: str) -> np.ndarray:
    """Each subject's part of "waic" or "deviance", before weighting."""
    penalty = scores["penalty"].to_numpy() if criterion == "waic" else 0
    return -2 * (scores["log_density"].to_numpy() - penalty)


def _moments(log_likelihood: np.ndarray) -> np.ndarray:
    peak = log_likelihood.max(axis=1)
    log_mean = peak + np.log(np.exp(log_likelihood - peak[:, None]).mean(axis=1))
    return np.column_stack([log_mean, log_likelihood.var(axis=1)])
