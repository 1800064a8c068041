"""Ranking models on the same subjects, with standard errors of the differences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.scores import POPULATION_RATE, losses, score_subjects, study_of
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.robust.wording import require_posterior
from pslib_jax.data.columns.table import Table
from pslib_jax.data.study.study import Study

CRITERIA = ("waic", "deviance")


def compare(
    models: Mapping[str, Fit] | Mapping[str, pd.DataFrame],
    data: Any = None,
    *,
    criterion: str | None = None,
) -> pd.DataFrame:
    """Rank models by how well they predict the same subjects.

    Args:
        models: a dict by name, either of fits or of results of `cross_validate`. If any fit has a
            frailty, all are scored by its groups.
        data: for fits, a test set. Default: the data that they were all fitted to.
        criterion: "waic", as `Fit.waic`, or "deviance", which is -2 times the held-out log
            predictive density. Default: "waic" for fits, "deviance" for cross-validation. Fits with
            robust intervals have no WAIC, so they need a test set and get the deviance.

    Returns:
        A frame indexed by name, best (lowest) first: the criterion, its standard error `se`, the
        `difference` from the best, and `difference_se`. That last is paired by subject, and is the
        one to judge a difference by. Under robust intervals, both are over the clusters.

    Examples:
        >>> smaller = ps.fit(table, "time", "event", formula="arm")
        >>> list(ps.compare({"arm": smaller, "arm and age": fit}).index)
        ['arm and age', 'arm']
    """
    if not isinstance(models, Mapping) or not models:
        raise DataError('models must be a dict by name, such as {"small": fit_1, "full": fit_2}.')
    fits = [model for model in models.values() if isinstance(model, Fit)]
    scores = [model for model in models.values() if _is_scores(model)]
    if len(models) not in (len(fits), len(scores)):
        raise DataError("models must be all fits, or all results of cross_validate.")
    robust = [fit._study for fit in fits if fit._study.schema.robust]
    criterion = choose_criterion(criterion, "waic" if fits and not robust else "deviance")
    if robust and (data is None or criterion == "waic"):
        require_posterior(robust[0], "Ranking fits by WAIC, or on their own data,")
    if criterion == "waic" and any(map(_has_no_penalty, scores)):
        raise DataError(
            "WAIC needs a posterior, and these scores are of fits with robust intervals. Leave out "
            "criterion, for the held-out deviance."
        )
    if scores and data is not None:
        raise DataError("Results of cross_validate are already scored; leave out data.")
    if fits and data is None and criterion == "deviance":
        raise DataError(
            "The deviance of the fitted data favours the larger model. Give a test set as data, "
            'or use criterion="waic".'
        )
    if len({fit._study.schema.time_unit for fit in fits} - {None}) > 1:
        raise DataError("The fits count time in different units. Refit with one time_unit.")
    if fits and data is not None:
        labels = [name for fit in fits for name in fit._study.schema.label_columns()]
        data = Table(data, labels).frame
    table = rank(scores or _score(fits, data), criterion)
    names = list(models)
    return table.set_axis(pd.Index([names[place] for place in table.index], name="model"))


def _score(fits: list[Fit], data: Any) -> list[pd.DataFrame]:
    studies = [study_of(fit, data) for fit in fits]
    if len({(it.schema.resolution, bool((it.lower < it.exit).any())) for it in studies}) > 1:
        raise DataError(
            "The fits read the events' times differently, so their likelihoods are not of the same "
            "thing. Refit with one resolution and one lower_col."
        )
    grouped = [study for study in studies if len(study.groups)]
    if len({study.schema.frailty for study in grouped}) > 1:
        raise DataError("The fits have frailties for different groups, so no scores can be paired.")
    for place, study in enumerate(studies):
        if grouped and not len(study.groups) and _same_rows(study, grouped[0]):
            studies[place] = replace(study, group=grouped[0].group, groups=grouped[0].groups)
    return [score_subjects(fit, study) for fit, study in zip(fits, studies, strict=True)]


def _same_rows(one: Study, other: Study) -> bool:
    return np.array_equal(one.rows, other.rows) and np.array_equal(one.exit, other.exit)


def choose_criterion(criterion: str | None, default: str) -> str:
    if criterion is not None and criterion not in CRITERIA:
        raise DataError(f'criterion must be "waic" or "deviance"; got {criterion!r}.')
    return criterion or default


def rank(scores: Sequence[Any], criterion: str) -> pd.DataFrame:
    """Rank frames from `score_subjects`. The result's index holds their positions."""
    aligned = [_align(frame, scores[0]) for frame in scores]
    weights = scores[0]["weight"].to_numpy()
    if not weights.any():
        raise DataError("Every subject has weight 0, so there is nothing to score.")
    loss = np.stack([losses(frame, criterion) for frame in aligned])
    totals = loss @ weights
    best = np.argmin(totals)
    clusters = _coarsest_clusters(aligned)
    columns = {
        criterion: totals,
        "se": _standard_error(loss, weights, clusters),
        "difference": totals - totals[best],
        "difference_se": _standard_error(loss - loss[best], weights, clusters),
    }
    return pd.DataFrame(columns).sort_values(criterion, kind="stable")


def _is_scores(model: Any) -> bool:
    return isinstance(model, pd.DataFrame) and {"weight", "log_density", "penalty"} <= set(model)


def _coarsest_clusters(scores: Sequence[pd.DataFrame]) -> np.ndarray | None:
    """Each subject's cluster, by the model that has the fewest, if any model has clusters."""
    codes = [pd.factorize(frame["cluster"])[0] for frame in scores if "cluster" in frame]
    return min(codes, key=np.max, default=None)


def _has_no_penalty(scores: Any) -> bool:
    return "cluster" in scores and bool(scores["penalty"].isna().all())


def _align(scores: pd.DataFrame, first: pd.DataFrame) -> pd.DataFrame:
    same_order = scores.index.equals(first.index)
    if not same_order and scores.index.is_unique and set(scores.index) == set(first.index):
        scores = scores.loc[first.index]
    if not (scores.index.equals(first.index) and np.allclose(scores["weight"], first["weight"])):
        raise DataError(
            f"The models were scored on different subjects or weights ({len(first)} and "
            f"{len(scores)} subjects). Give them the same rows: drop incomplete rows beforehand. "
            "A frailty makes cross_validate score by group; to weigh one, compare the fits."
        )
    if not np.allclose(scores.get(POPULATION_RATE, 0), first.get(POPULATION_RATE, 0), atol=0):
        raise DataError(
            "The models have different population rates, or only some have an expected_col. An "
            "excess hazard's scores leave out the population's survival, so they can be compared "
            "only under the same rates. Refit with one expected_col."
        )
    return scores


def _standard_error(
    values: np.ndarray, weights: np.ndarray, clusters: np.ndarray | None
) -> np.ndarray:
    """Of each row's weighted total. Without `clusters`, a subject of weight w stands for w
    independent subjects. With them, it is they that are independent."""
    centred = values - (values @ weights / weights.sum())[:, None]
    with np.errstate(over="ignore"):
        if clusters is None:
            return np.sqrt(centred**2 @ weights)
        return np.array([np.linalg.norm(np.bincount(clusters, it * weights)) for it in centred])
