"""What a large group's likelihood needs under each draw, without a visit to each row.

In interval j, let row i's log hazard deviate from its posterior mean by c_j + r_ij, where c_j is
the group's average. If r_ij has the small variance v_ij, its exponential has the Hermite expansion

    exp(r) = exp(v / 2) (1 + r + (r^2 - v) / 2 + ...),

whose later terms have mean 0 and mostly cancel among rows. As r is linear in the draw, the group's
cumulative hazard in the interval is exp(c_j) times a quadratic form. That costs as much as P rows.
"""

from typing import NamedTuple

import numpy as np

from pslib_jax.analysis.prediction.tight.moments import LARGEST_SD, Moments
from pslib_jax.model.curves.intervals import exposure, interval_of, to_rates
from pslib_jax.model.follow_up import Spells

ROWS_A_COLUMN = 1.5  # a group with fewer is as quick row by row


class GroupTotals(NamedTuple):
    """Weighted sums over some of a group's rows."""

    is_included: np.ndarray  # (rows,) the others' log hazards are too vague
    at_events: np.ndarray  # (draws,) of the log hazards at the events
    survived: np.ndarray  # (draws,) of the cumulative hazards


def group_totals(
    moments: Moments,
    rows: np.ndarray,
    spells: Spells,
    weights: np.ndarray,
    events: np.ndarray,
    edges: np.ndarray,
    draws: slice,
) -> GroupTotals:
    """For rows of one group, of which none has a span. `events` are weighted."""
    last = interval_of(spells.exit, edges)
    stop = last.max() + 1
    design, mean = moments.design[:, rows], moments.mean[:stop]
    deviations = moments.deviations[:stop, :, draws]
    centre = design.mean(axis=1)
    own = design - centre[:, None]
    spent = exposure(spells.entry, spells.exit, edges)[:stop]
    with np.errstate(all="ignore"):  # a wild row overflows
        variances = np.where(spent > 0, moments.variances(own, stop), 0)
    is_included = variances.max(axis=0) <= LARGEST_SD**2
    if not is_included.any():
        return GroupTotals(is_included, *np.zeros((2, deviations.shape[-1])))

    variances = np.where(is_included, variances, 0)
    expected = spent * (weights * is_included) * to_rates(mean @ design + variances / 2)
    totals = expected.sum(axis=1)
    shares = (expected / np.maximum(totals, 1e-300)[:, None]).astype(moments.dtype)
    own, slopes = own.astype(moments.dtype, "C"), (shares @ own.T).astype(moments.dtype)
    factors = np.empty((stop, deviations.shape[-1]))
    for interval, deviation in enumerate(deviations):
        pulled = (own * (shares[interval] / 2)) @ own.T @ deviation
        factors[interval] = np.einsum("pk,pk->k", pulled, deviation) + slopes[interval] @ deviation
    factors += 1 - (shares * variances).sum(axis=1, keepdims=True) / 2
    factors *= to_rates((centre.astype(moments.dtype) @ deviations).astype(float))

    counts = (np.arange(stop)[:, None] == last) * (events * is_included) @ design.T  # (stop, P)
    at_events = np.tensordot(counts.astype(deviations.dtype), deviations, 2) + np.sum(counts * mean)
    return GroupTotals(is_included, at_events, totals @ factors)
