"""Cross-validation by subject."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, collected, repeat
from pslib_jax._options import ModelOptions, TableOptions, split_options
from pslib_jax.analysis import fitting
from pslib_jax.analysis.assessment.forecasts import Forecasts, forecast, gather
from pslib_jax.analysis.assessment.scores import for_scoring, score_subjects, with_clusters
from pslib_jax.analysis.prediction import caveats
from pslib_jax.analysis.prediction.units import Units
from pslib_jax.analysis.result import Fit
from pslib_jax.analysis.sampling.progress import bar_class
from pslib_jax.data.outcomes.weights import are_counts
from pslib_jax.data.study.loading import load_study
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.shape import shape_of

SCORES = ["log_density", "penalty"]


def cross_validate(
    data: Any,
    duration_col: str,
    event_col: str | None = None,
    *,
    folds: int = 5,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Score each subject under a fit that did not see it.

    A subject's rows stay in one fold, and the folds get equal shares of the events. They depend on
    `seed` and the outcomes, not on the model, so results can be paired in `compare`. The formula's
    encoding comes from the whole table; cut points and priors come from each training set, and its
    last hazard continues for any longer follow-up. With a frailty, whole groups are held out and
    scored, and the result is indexed by group. A cluster stays in one fold too. The copies that a
    frequency weight stands for are dealt one by one, as in the expanded table: a subject's `fold`
    is then that of its first copy, and its scores are the mean over its copies.

    Args:
        data: a data frame, or the path of a table.
        duration_col: the column of the times at which the rows end.
        event_col: the column that says whether a row ends in the event. If left out, every row
            does.
        folds: how many folds.
        progress: show a bar. Default: on a terminal.
        **options: any other arguments of `fit`.

    Returns:
        A frame indexed by subject: its `fold` (from 1), its `weight`, and for one copy of it the
        held-out `log_density` and the `penalty` that WAIC would subtract. Under robust intervals
        there is no penalty, the weights have a mean of 1, and `compare` takes its standard errors
        over the column `cluster`.

    Examples:
        >>> scores = ps.cross_validate(table, "time", "event", formula="arm + age", folds=2)
        >>> list(scores.columns)
        ['fold', 'weight', 'log_density', 'penalty']
    """
    table, model = split_options(
        "cross_validate", duration_col=duration_col, event_col=event_col, **options
    )
    study = load(data, table, model)
    assigned = assign_folds(study, folds, model.seed)
    with progress_bar(folds, progress) as bar, collected() as notes:
        scores = score_folds(study, assigned, model, bar.update)
    repeat(notes, "In cross-validation: ")
    return scores


def cross_predict(
    data: Any,
    duration_col: str,
    event_col: str | None = None,
    *,
    times: Any,
    folds: int = 5,
    progress: bool | None = None,
    **options: Any,
) -> Forecasts:
    """Predict each subject's survival at `times` from a fit that did not see it.

    The folds are those of `cross_validate`.

    Args:
        data: a data frame, or the path of a table.
        duration_col: the column of the times at which the rows end.
        event_col: the column that says whether a row ends in the event. If left out, every row
            does.
        times: a time or a list of times.
        folds: how many folds.
        progress: whether to show a progress bar. Default: on a terminal.
        **options: any other arguments of `fit`.

    Returns:
        The `Forecasts`, whose `brier_score()` and `calibration()` are then cross-validated.

    Examples:
        >>> ps.cross_predict(table, "time", "event", times=[1, 5], folds=2).survival.shape
        (2, 400)
    """
    table, model = split_options(
        "cross_predict", duration_col=duration_col, event_col=event_col, **options
    )
    study = load(data, table, model)
    grid, assigned = study.schema.times(times), assign_folds(study, folds, model.seed)
    starts, unit = shape_of(study).starts, Units(study).of_row
    survival = np.zeros((len(grid), len(starts)))
    gather(study, grid, np.zeros_like(survival)).brier_score()  # refuses bad times before any fit
    caveats.raise_all(caveats.of_forecast_subjects(study))
    with progress_bar(folds, progress) as bar, collected() as notes:
        for fit, shares in _held_out(study, assigned, model, bar.update):
            own = np.flatnonzero(shares[unit[starts]])
            survival[:, own] += shares[unit[starts[own]]] * forecast(fit, study, starts[own], grid)
        caveats.check_survival(fit)
    repeat(notes, "In cross-validation: ")
    return gather(study, grid, survival)


def load(data: Any, table: TableOptions, model: ModelOptions) -> Study:
    """The study, read as `fit` would read it for this model."""
    return load_study(data, table, exact=model.method == "pslib")


def assign_folds(study: Study, folds: int, seed: int) -> np.ndarray:
    """A fold from 1 for each of the `Units`, stratified by event, whatever the rows' order.

    What is dealt is the study's clusters, which are the units unless there is a `cluster_col`.
    """
    count, kind = len(study.clusters), "groups" if len(study.groups) else "subjects"
    kind = kind if study.schema.cluster_col is None else "clusters"
    if not (isinstance(folds, Integral) and 2 <= folds <= count):
        raise DataError(f"folds must be a whole number from 2 to {count} {kind}; got {folds!r}.")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise DataError(f"seed must be a whole number, not negative; got {seed!r}.")
    had_event = np.bincount(study.cluster, study.event, count) > 0
    if had_event.sum() < 2:
        raise DataError(f"Cross-validation needs at least 2 {kind} with an event.")
    shuffled = np.random.default_rng(seed).permutation(_canonical_order(study))
    dealt = shuffled[np.argsort(had_event[shuffled], kind="stable")]
    assigned = np.empty(count, dtype=int)
    assigned[dealt] = np.arange(count) % folds + 1
    units = Units(study)
    of_unit = np.empty(len(units.labels), dtype=int)
    of_unit[units.of_row] = assigned[study.cluster]
    return of_unit


def _canonical_order(study: Study) -> np.ndarray:
    """The clusters, in an order that is set by their outcomes and their labels."""
    last_seen = np.zeros(len(study.clusters))
    np.maximum.at(last_seen, study.cluster, study.exit)
    had_event = np.bincount(study.cluster, study.event) > 0
    labels = np.array([str(label) for label in study.clusters])
    return np.lexsort((labels, had_event, last_seen))


def score_folds(
    study: Study, assigned: np.ndarray, model: ModelOptions, advance: Callable[[], Any]
) -> pd.DataFrame:
    """The frame of `cross_validate`, given each subject's fold."""
    caveats.raise_all(caveats.of_units(study))
    units, scores = Units(for_scoring(study)), np.zeros((len(assigned), len(SCORES)))
    for fit, shares in _held_out(study, assigned, model, advance):
        rows = np.flatnonzero(shares[units.of_row])
        test = study.take(rows)
        tested = Units(test)
        own = np.empty(len(tested.labels), int)  # each tested unit's position among all
        own[tested.of_row] = units.of_row[rows]
        scores[own] += shares[own, None] * score_subjects(fit, test)[SCORES].to_numpy()
    frame = pd.DataFrame(scores, units.labels, SCORES)
    frame.insert(0, "weight", units.weights)
    frame.insert(0, "fold", assigned)
    return with_clusters(frame, units)


def _held_out(
    study: Study, assigned: np.ndarray, model: ModelOptions, advance: Callable[[], Any]
) -> Iterator[tuple[Fit, np.ndarray]]:
    """For each fold: the fit to the others, and the share of each unit that the fold holds."""
    of_row = Units(study).of_row
    for shares in _shares(study, assigned, model.seed):
        kept = 1 - shares[of_row]
        training = replace(study, weights=study.weights * kept).take(kept > 0)
        yield quiet_fit(training, model), shares
        advance()


def _shares(study: Study, assigned: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """For each fold, its share of each unit. Copies beyond the first go to folds at random."""
    folds, weights = np.unique(assigned), Units(study).weights
    has_copies = are_counts(weights, study.schema.robust) and weights.max() > 1
    if not has_copies or study.schema.cluster_col is not None:
        yield from (1.0 * (assigned == fold) for fold in folds)
        return
    order, random = _canonical_order(study), np.random.default_rng([seed, 1])
    weights = weights.round()
    left = weights.astype(int) - 1
    for place, fold in enumerate(folds):
        dealt = np.empty_like(left)
        dealt[order] = random.binomial(left[order], 1 / (len(folds) - place))
        left -= dealt
        yield (dealt + (assigned == fold)) / weights


def quiet_fit(study: Study, model: ModelOptions) -> Fit:
    return fitting.fit_study(study, model, progress=False)


def progress_bar(num_fits: int, progress: bool | None) -> Any:
    hidden = None if progress is None else not progress
    return bar_class()(total=num_fits, desc="fitting", unit="fit", leave=False, disable=hidden)
