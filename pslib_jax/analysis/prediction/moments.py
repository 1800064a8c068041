"""Posterior mean curves of very many subjects, from the mean and covariance of the draws.

Where a subject's log hazards are known closely, its cumulative hazard is log-normal up to terms in
the cube of their sd. Those are far below the Monte Carlo error, and no draw need be visited.
"""

import numpy as np

from pslib_jax.analysis.prediction import bulk
from pslib_jax.analysis.prediction.blocks import map_blocks, split
from pslib_jax.analysis.prediction.queries import Query
from pslib_jax.model.curves.intervals import exposure
from pslib_jax.model.predictor import Coefficients, log_hazard

LARGEST_SD = 0.12  # of any log hazard that is used
NEGLIGIBLE = 1e-5  # about ten times the error in survival
NODES, WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6  # Gauss-Hermite


def mean_curves(query: Query, quantity: str, times: np.ndarray) -> np.ndarray:
    """(T, subjects) the posterior means, with NaN for the subjects that need the draws."""
    values = np.full((len(times), len(query.rows)), np.nan)
    if query.frailty is not None or not len(times) or not bulk.suits(query, quantity):
        return values
    columns, paths = bulk.centred(query)
    edges, width = query.fit.edges, paths.shape[1]
    used = slice(np.searchsorted(edges[1:-1], times.max() + query.zero.max()) + 1)
    paths = paths[used]
    count = len(paths)
    if len(times) * count * width**2 > 10 * query.num_draws * (width + 30) or count * width > 3000:
        return values  # the draws are quicker
    mean_path = paths.mean(axis=-1, keepdims=True)
    mean = Coefficients.from_paths(mean_path, columns)
    deviations = (paths - mean_path).reshape(count * width, -1)
    cov = (deviations @ deviations.T / query.num_draws).astype(np.float32)
    within = np.einsum("jajb->abj", cov.reshape(count, width, count, width)).reshape(width**2, -1)

    def fill(block: slice) -> None:
        own = columns.of_rows(block)
        rows = np.ascontiguousarray(own.changing, np.float32)
        variances = within.T @ (rows[:, None] * rows).reshape(width**2, -1)
        rates = np.exp(log_hazard(own, mean)[..., 0] + variances / 2)
        for place, time in enumerate(times):
            parts = exposure(query.alive[block], time + query.zero[block], edges)[used]
            reached = np.flatnonzero(parts.any(axis=1))
            known = (variances[reached] <= LARGEST_SD**2).all(axis=0)
            parts *= rates
            total = parts.sum(axis=0)
            if quantity == "survival":
                stop = reached.max(initial=0) + 1  # later intervals add nothing
                shares = (parts[:stop] / np.maximum(total, 1e-300)).astype(np.float32)
                slope = (shares[:, None] * rows).reshape(stop * width, -1)
                pulled = cov[: len(slope), : len(slope)] @ slope
                variance = np.maximum(np.einsum("ks,ks->s", pulled, slope), 0).astype(float)
                factors = np.exp(NODES[:, None] * np.sqrt(variance) - variance / 2)
                spread = total * np.sqrt(variance)  # the sd of log survival
                total = WEIGHTS @ np.exp(-total * factors)
                known &= (spread <= LARGEST_SD) | (total * np.expm1(spread) ** 3 < NEGLIGIBLE)
            values[place, block] = np.where(known, total, np.nan)

    def quietly(block: slice) -> None:
        with np.errstate(all="ignore"):  # a wild subject gets NaN
            fill(block)

    map_blocks(quietly, split(len(query.rows), width * max(count, width), 2**18))
    return np.where(np.isfinite(values), values, np.nan)
