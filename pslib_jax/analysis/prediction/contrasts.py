"""The contrast between covariate profiles, taken draw by draw."""

from typing import Any

import numpy as np
import pandas as pd

from pslib_jax._errors import DataError
from pslib_jax.analysis.prediction import evaluation
from pslib_jax.analysis.prediction.caveats import check_survival
from pslib_jax.analysis.prediction.queries import once_each, read_query
from pslib_jax.analysis.record import FitRecord
from pslib_jax.model.curves.hazards import Hazards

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
    frailty: Any = None,
) -> pd.DataFrame:
    """Compare the predictions for some subjects with those for a reference subject, over time.

    Both are computed from the same draws, so the band allows for what they share. A difference is
    estimated by its posterior mean and the ratio by its posterior median.

    Args:
        X: the covariates, with a row for each subject: a data frame or the path of a table.
        reference: the covariates to compare with: one row, or one for each row of `X`, paired by
            position.
        times: a time or a list of times. Default: the interval ends.
        quantity: "survival_difference", "restricted_mean_difference" (time gained up to each time)
            or "hazard_ratio"; always `X` minus, or over, the reference.
        level: the probability inside a pointwise credible band. Default: no band.
        num_draws: use only this many of the posterior draws, for speed. Default: all.
        frailty: by default the answer is averaged over any frailty, as for a new group. "fitted"
            uses what the data say of each row's group, and a number, such as 1, fixes the frailty.
            `Fit.predict_survival_function` says how this treats random effects.

    Returns:
        A data frame with a row for each time and a column for each subject, labelled by the index
        of `X`. With a `level` it holds three such frames, `result["estimate"]`, `result["lower"]`
        and `result["upper"]`.

    Examples:
        >>> fit.predict_contrast(patients[1:], reference=patients[:1], times=[1, 5]).round(2)
              treated
        time
        1.0      0.07
        5.0      0.16
    """
    if quantity not in CONTRASTS:
        raise DataError(f"quantity must be one of {', '.join(CONTRASTS)}; got {quantity!r}.")
    measure, compare = CONTRASTS[quantity]
    query, labels = read_query(fit, X, None, frailty, num_draws)
    baseline, others = read_query(fit, reference, None, frailty, num_draws)
    if len(others) not in (1, len(labels)):
        raise DataError(
            f"reference has {len(others)} rows and X has {len(labels)}. "
            "Give one reference row, or one for each row of X."
        )
    grid, partner = query.times(times), np.arange(len(labels)) % len(others)

    def make_curve(at: np.ndarray) -> evaluation.Curve:
        first, second = query.hazards(at), baseline.hazards(partner[at])
        return lambda span: compare(measure(first, span), measure(second, span))

    pairs = np.hstack([query.keys(), baseline.keys()[partner]])
    size = evaluation.block_size(len(fit.mean) * query.num_draws)
    plan = evaluation.Plan(make_curve, pairs, query.num_draws, size)
    values = evaluation.evaluate(plan, grid, level, median=quantity == "hazard_ratio")
    query.warn_beyond(grid)
    with once_each():
        for side in (query, baseline):
            side.warn_unfollowed(grid, is_instant=quantity == "hazard_ratio")
    if quantity != "hazard_ratio":
        check_survival(fit)
    return evaluation.noting_start(evaluation.curve_frame(values, grid, labels), query)
