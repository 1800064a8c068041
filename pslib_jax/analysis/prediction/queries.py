"""What every prediction shares: checking its arguments, running by block, labelling the answer."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError, InferenceWarning, warn
from pslib_jax.analysis.prediction.bands import BAND_NAMES, summarise
from pslib_jax.analysis.prediction.blocks import map_blocks, split
from pslib_jax.analysis.prediction.hazards import Hazards, to_rates
from pslib_jax.analysis.prediction.predictor import log_hazard
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.partition import snap
from pslib_jax.data.study.study import Covariates

Curve = Callable[[np.ndarray], np.ndarray]
"""From times (T,) to draws (T, subjects, draws)."""


def read_times(fit: FitRecord, values: Any, name: str) -> np.ndarray:
    """Times as a vector of numbers in the fit's unit."""
    try:
        return fit._study.schema.times(values)
    except DataError as error:
        raise DataError(f"Cannot use {name}. {error}") from None


def read_after(fit: FitRecord, conditional_after: Any, count: int) -> np.ndarray:
    """For each subject, the time at which it is known to be alive."""
    if conditional_after is None:
        return np.zeros(count)
    after = read_times(fit, conditional_after, "conditional_after")
    if len(after) not in (1, count):
        raise DataError(
            f"conditional_after has {len(after)} times for {count} rows. "
            "Give one time, or one for each row."
        )
    return np.broadcast_to(after, count)


def read_draws(num_draws: int | None) -> slice:
    """Which draws to use."""
    if num_draws is not None and not (isinstance(num_draws, Integral) and num_draws >= 1):
        raise DataError(f"num_draws must be a positive whole number; got {num_draws!r}.")
    return slice(num_draws)


def warn_beyond(
    fit: FitRecord, times: np.ndarray, category: type[Warning] = InferenceWarning
) -> None:
    """Say so if an answer leans on the hazard after the last interval."""
    latest = np.max(times, initial=0.0)
    if snap(np.array([latest]), fit.edges)[0] > fit.edges[-1]:
        warn(
            f"The answer reaches time {latest:.6g}, beyond the last interval, which ends at "
            f"{fit.edges[-1]:.6g}. The last hazard is assumed to continue; the fit has no data "
            "there.",
            category,
        )


def evaluate(
    fit: FitRecord,
    make_curve: Callable[[np.ndarray], Curve],
    subjects: np.ndarray,
    times: np.ndarray,
    draws: slice,
    level: float | None,
    median: bool = False,
) -> np.ndarray:
    """Summarise a curve for each row of `subjects`, as (T, rows, 1) or (T, rows, 3).

    `make_curve` takes positions among them. Equal rows are computed once, and
    neither rows nor times are ever all held against all draws.
    """
    _, distinct, inverse = np.unique(subjects, axis=0, return_index=True, return_inverse=True)
    num_draws, num_intervals, _ = fit.paths[draws].shape
    values = np.empty((len(times), len(distinct), 1 if level is None else 3))

    def fill(block: slice) -> None:
        curve = make_curve(distinct[block])
        for span in split(len(times), (block.stop - block.start) * num_draws):
            values[span, block] = summarise(curve(times[span]), level, median=median)

    map_blocks(fill, split(len(distinct), num_intervals * num_draws))
    refuse_nan(values)
    return values[:, inverse.ravel()]


def predict(
    fit: FitRecord,
    quantity: Callable[[Hazards, np.ndarray], np.ndarray],
    rows: Covariates,
    after: np.ndarray,
    times: np.ndarray,
    level: float | None,
    num_draws: int | None,
    median: bool = False,
) -> np.ndarray:
    """`evaluate` a method of `Hazards` for subjects whose covariates do not change."""
    draws = read_draws(num_draws)

    def make_curve(at: np.ndarray) -> Curve:
        hazards = Hazards(to_rates(log_hazard(fit, rows.at(at), draws=draws)), fit.edges, after[at])
        return lambda span: quantity(hazards, span)

    subjects = np.column_stack([after, rows.matrix()])
    return evaluate(fit, make_curve, subjects, times, draws, level, median)


def refuse_nan(values: np.ndarray) -> None:
    if np.isnan(values).any():
        raise DataError("A covariate or a time is too large to compute with. Check its unit.")


def curve_frame(values: np.ndarray, times: np.ndarray, labels: pd.Index) -> pd.DataFrame:
    """Times x subjects; with a band, one such frame under each of `BAND_NAMES`."""
    index = pd.Index(times, name="time")
    frames = [pd.DataFrame(part, index, labels) for part in np.moveaxis(values, -1, 0)]
    return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=BAND_NAMES)
