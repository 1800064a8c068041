"""Cross-validation by subject."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pslib_jax._errors import DataError, collected, repeat
from pslib_jax._options import ModelOptions, TableOptions, split_options
from pslib_jax.analysis import fitting
from pslib_jax.analysis.assessment.forecasts import Forecasts, forecast, gather
from pslib_jax.analysis.assessment.scores import score_subjects
from pslib_jax.analysis.prediction.units import Units
from pslib_jax.analysis.result import Fit
from pslib_jax.data.study.loading import load_study
from pslib_jax.data.study.study import Study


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

    A subject's rows stay in one fold, and the folds get equal shares of the events. They depend
    on `seed` and the outcomes, not on the model, so results can be paired in `compare`. The
    formula's encoding comes from the whole table; cut points and priors come from each training
    set, and its last hazard continues for any longer follow-up. With a frailty, whole groups are
    held out and scored, and the result is indexed by group.

    Args:
        data, duration_col, event_col: as for `fit`.
        folds: how many folds.
        progress: show a bar. Default: on a terminal.
        **options: any other arguments of `fit`.

    Returns:
        A frame indexed by subject: its `fold` (from 1), its `weight`, and for one copy of it the
        held-out `log_density` and the `penalty` that WAIC would subtract.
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

    The folds and the other arguments are those of `cross_validate`.

    Returns:
        `Forecasts`, whose `brier_score()` and `calibration()` are then cross-validated.
    """
    table, model = split_options(
        "cross_predict", duration_col=duration_col, event_col=event_col, **options
    )
    study = load(data, table, model)
    grid, assigned = study.schema.times(times), assign_folds(study, folds, model.seed)
    survival = np.empty((len(grid), len(study.subjects)))
    gather(study, grid, np.zeros_like(survival)).brier_score()  # refuses bad times before any fit
    with progress_bar(folds, progress) as bar, collected() as notes:
        for fit, rows, test in _held_out(study, assigned, model, bar.update):
            survival[:, study.subject[rows]] = forecast(fit, test, grid)[:, test.subject]
    repeat(notes, "In cross-validation: ")
    return gather(study, grid, survival)


def load(data: Any, table: TableOptions, model: ModelOptions) -> Study:
    """The study, read as `fit` would read it for this model."""
    return load_study(data, table, exact=model.method == "pslib")


def assign_folds(study: Study, folds: int, seed: int) -> np.ndarray:
    """A fold from 1 for each of the `Units`, stratified by event, whatever the rows' order."""
    units, kind = Units(study), "groups" if len(study.groups) else "subjects"
    count = len(units.labels)
    if not (isinstance(folds, Integral) and 2 <= folds <= count):
        raise DataError(f"folds must be a whole number from 2 to {count} {kind}; got {folds!r}.")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise DataError(f"seed must be a whole number, not negative; got {seed!r}.")
    had_event = np.bincount(units.of_row, study.event, count) > 0
    if had_event.sum() < 2:
        raise DataError(f"Cross-validation needs at least 2 {kind} with an event.")
    last_seen = np.zeros(count)
    np.maximum.at(last_seen, units.of_row, study.exit)
    canonical = np.lexsort(([str(label) for label in units.labels], had_event, last_seen))
    shuffled = np.random.default_rng(seed).permutation(canonical)
    dealt = shuffled[np.argsort(had_event[shuffled], kind="stable")]
    assigned = np.empty(count, dtype=int)
    assigned[dealt] = np.arange(count) % folds + 1
    return assigned


def score_folds(
    study: Study, assigned: np.ndarray, model: ModelOptions, advance: Callable[[], Any]
) -> pd.DataFrame:
    """The frame of `cross_validate`, given each subject's fold."""
    units, scores = Units(study), np.empty((len(assigned), 3))
    for fit, rows, test in _held_out(study, assigned, model, advance):
        part = score_subjects(fit, test)
        scores[units.of_row[rows]] = part.to_numpy()[Units(test).of_row]
    frame = pd.DataFrame(scores, units.labels, part.columns)
    frame.insert(0, "fold", assigned)
    return frame


def _held_out(
    study: Study, assigned: np.ndarray, model: ModelOptions, advance: Callable[[], Any]
) -> Iterator[tuple[Fit, np.ndarray, Study]]:
    """For each fold: the fit to the others, its rows, and their study."""
    of_row = assigned[Units(study).of_row]
    for fold in np.unique(assigned):
        rows = np.flatnonzero(of_row == fold)
        yield quiet_fit(study.take(of_row != fold), model), rows, study.take(rows)
        advance()


def quiet_fit(study: Study, model: ModelOptions) -> Fit:
    return fitting.fit_study(study, model, progress=False)


def progress_bar(num_fits: int, progress: bool | None) -> tqdm:
    hidden = None if progress is None else not progress
    return tqdm(total=num_fits, desc="fitting", unit="fit", leave=False, disable=hidden)
