"""The log hazards of some rows, through the mean and covariance of the draws."""

import numpy as np

from pslib_jax.analysis.prediction.predictor import ALL, centred
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates

LARGEST_SD = 0.2  # of a log hazard, for its expansion to stand in for the draws in a score
MISSED = 0.01  # what a score allows in `variance_along`
LEAST_DRAWS = 200  # with fewer, the draws are about as quick
ROWS_A_BLOCK = 4096


class Moments:
    """The posterior moments of the log hazards of some rows.

    Attributes:
        design: (P, rows) the columns of all the terms.
        mean: (J, P) that of their paths.
        deviations: (J, P, draws) the paths less that mean, in single precision.
    """

    def __init__(self, fit: FitRecord, rows: Covariates, draws: slice = ALL) -> None:
        columns, paths = centred(fit, rows, draws)
        self.design, self.mean = np.asarray(columns.changing), paths.mean(axis=-1)
        paths -= self.mean[..., None]
        self.deviations = paths.astype(np.float32)  # (J, P, draws)
        self._within = covariance(self.deviations)  # (J, P, P)

    def in_intervals(self, rows: np.ndarray, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """(stop, rows) the means and the variances, in the first intervals."""
        design = self.design[:, rows]
        return self.mean[:stop] @ design, self.variances(design, stop)

    def variances(self, design: np.ndarray, stop: int) -> np.ndarray:
        """(stop, n) those of the products of the paths with any columns (P, n)."""
        single = design.astype(np.float32, "C")
        return np.stack([quadratic(cov, single) for cov in self._within[:stop]])

    def variance_along(self, rows: np.ndarray, slopes: np.ndarray, missed: float) -> np.ndarray:
        """(rows,) the variance of each row's sum of log hazards times its slopes (intervals, rows).

        Most rows' slopes are combinations of a few shapes in time, so the covariance is needed only
        along those. A row gets NaN if they miss more than the share `missed` of its slopes.
        """
        sizes = np.maximum(np.abs(slopes).sum(axis=0), 1e-300)
        if not (is_finite := np.isfinite(sizes)).any():
            return np.full(len(rows), np.nan)
        unit = np.where(is_finite, slopes / sizes, 0)
        squares, shapes = np.linalg.eigh(covariance(unit))  # rising
        num_dropped = np.sum(len(slopes) * squares[:-1].cumsum() < (missed / 3) ** 2)
        shapes = shapes[:, num_dropped:]
        loadings = shapes.T @ unit
        is_held = is_finite & (np.abs(unit - shapes @ loadings).sum(axis=0) <= missed)
        deviations = np.tensordot(shapes.T.astype(np.float32), self.deviations[: len(slopes)], 1)
        cov = covariance(deviations.reshape(-1, deviations.shape[-1]))
        design = self.design[:, rows].astype(np.float32, "C")
        directions = (loadings.astype(np.float32)[:, None] * design).reshape(-1, len(rows))
        return np.where(is_held, sizes**2 * quadratic(cov, directions), np.nan)


def covariance(deviations: np.ndarray) -> np.ndarray:
    """The mean products over the last axis."""
    return np.asarray(deviations @ deviations.swapaxes(-1, -2) / deviations.shape[-1])


def quadratic(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """x' matrix x for each column x, where the matrix is positive but for rounding."""
    return np.maximum(np.einsum("pn,pn->n", matrix @ columns, columns), 0, dtype=float)
