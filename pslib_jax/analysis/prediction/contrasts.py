"""The contrast between covariate profiles, taken draw by draw."""

from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction import queries
from pslib_jax.analysis.prediction.hazards import Hazards, to_rates
from pslib_jax.analysis.prediction.predictor import log_hazard
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.new_rows import read_covariates

CONTRASTS = {
    "survival_difference": (Hazards.survival, np.subtract),
    "restricted_mean_difference": (Hazards.restricted_mean, np.subtract),
    "hazard_ratio": (Hazards.hazard, np.divide),
}


def predict_contrast(
    fit: FitRecord,
    X: Any,
    reference: Any,
    times: Any = None,
    *,
    quantity: str = "survival_difference",
    level: float | None = None,
    num_draws: int | None = None,
) -> pd.DataFrame:
    """Compare profiles with a reference profile over time.

    Both are computed from the same draws, so the band allows for what they share. A difference
    is estimated by its posterior mean and the ratio by its posterior median.

    Args:
        X: the profiles, a row each.
        reference: one row, or one for each row of `X`, paired by position.
        times: a time or a list of times. Default: the interval ends.
        quantity: "survival_difference", "restricted_mean_difference" (time gained up to each
            time) or "hazard_ratio"; always `X` minus, or over, the reference.
        level: the probability inside a pointwise credible band. Default: no band.
        num_draws: use only this many of the paths, for speed. Default: all.

    Returns:
        A frame of times x profiles, laid out as that of `predict_survival_function`.
    """
    if quantity not in CONTRASTS:
        raise DataError(f"quantity must be one of {', '.join(CONTRASTS)}; got {quantity!r}.")
    measure, compare = CONTRASTS[quantity]
    rows, labels = read_covariates(fit._study.schema, X)
    baseline, _ = read_covariates(fit._study.schema, reference)
    if len(baseline) not in (1, len(rows)):
        raise DataError(
            f"reference has {len(baseline)} rows and X has {len(rows)}. "
            "Give one reference row, or one for each row of X."
        )
    grid = fit.edges if times is None else queries.read_times(fit, times, "times")
    draws = queries.read_draws(num_draws)
    baseline = baseline.at(np.arange(len(rows)) % len(baseline))

    def make_curve(at: np.ndarray) -> queries.Curve:
        first, second = (
            Hazards(
                to_rates(log_hazard(fit, side.at(at), draws=draws)), fit.edges, np.zeros(len(at))
            )
            for side in (rows, baseline)
        )
        return lambda span: compare(measure(first, span), measure(second, span))

    pairs = np.hstack([rows.matrix(), baseline.matrix()])
    median = quantity == "hazard_ratio"
    values = queries.evaluate(fit, make_curve, pairs, grid, draws, level, median)
    queries.warn_beyond(fit, grid)
    return queries.curve_frame(values, grid, labels)
