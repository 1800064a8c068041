"""The log hazards of some rows, through the mean and covariance of the draws.

Rounding changes a variance x' C x by about eps (sum of |x_p| sd_p)^2. That is at most eps P / l of
the variance, where l is the least eigenvalue of the coefficients' correlations. Collinear columns
under a vague prior make l tiny, so single precision is used only where that bound is small.
"""

import numpy as np

from pslib_jax.analysis.prediction.predictor import ALL, centred
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates

LARGEST_SD = 0.2  # of a log hazard, for its expansion to stand in for the draws in a score
MOST_SLOPE_MISSED = 0.01  # the share of a row's slopes that a score lets `variance_along` miss
SHAPES_MARGIN = 3  # the shapes are chosen to miss this many times less, in the average row
LEAST_DRAWS = 200  # with fewer, the draws are about as quick
ROWS_A_BLOCK = 4096
MOST_ROUNDING = 0.005  # as a share of a variance
LARGEST_SINGLE = 1e12  # an sd above this, or below its inverse, has a square too near the limits


class Moments:
    """The posterior moments of the log hazards of some rows.

    Attributes:
        design: (P, rows) the columns of all the terms.
        mean: (J, P) that of their paths.
        deviations: (J, P, draws) the paths less that mean.
        dtype: that of `deviations`, and of any products with them.
    """

    def __init__(self, fit: FitRecord, rows: Covariates, draws: slice = ALL) -> None:
        columns, paths = centred(fit, rows, draws)
        self.design, self.mean = np.asarray(columns.changing), paths.mean(axis=-1)
        paths -= self.mean[..., None]
        within = covariance(paths)  # (J, P, P)
        self._sds = np.sqrt(np.diagonal(within, axis1=1, axis2=2))
        self.dtype = np.float32 if _suits_single(within, self._sds) else np.float64
        self.deviations: np.ndarray = paths.astype(self.dtype, copy=False)
        self._within = within.astype(self.dtype, copy=False)

    def in_intervals(self, rows: np.ndarray, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """(stop, rows) the means and the variances, in the first intervals."""
        design = self.design[:, rows]
        return self.mean[:stop] @ design, self.variances(design, stop)

    def variances(self, design: np.ndarray, stop: int) -> np.ndarray:
        """(stop, n) those of the products of the paths with any columns (P, n).

        One that is lost to rounding even in double precision is infinite, so it gets the draws.
        """
        design = design.astype(self.dtype, "C")
        found = np.stack([quadratic(cov, design) for cov in self._within[:stop]])
        if self.dtype is np.float64:
            rounding = np.finfo(float).eps * (self._sds[:stop] @ np.abs(design)) ** 2
            found[rounding > MOST_ROUNDING * found] = np.inf
        return found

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
        num_dropped = np.sum(len(slopes) * squares[:-1].cumsum() < (missed / SHAPES_MARGIN) ** 2)
        shapes = shapes[:, num_dropped:]
        loadings = shapes.T @ unit
        is_held = is_finite & (np.abs(unit - shapes @ loadings).sum(axis=0) <= missed)
        mixing: np.ndarray = shapes.T.astype(self.dtype)
        deviations = np.tensordot(mixing, self.deviations[: len(slopes)], 1)
        cov = covariance(deviations.reshape(-1, deviations.shape[-1]))
        design = self.design[:, rows].astype(self.dtype, "C")
        directions = (loadings.astype(self.dtype)[:, None] * design).reshape(-1, len(rows))
        return np.where(is_held, sizes**2 * quadratic(cov, directions), np.nan)


def _suits_single(covariances: np.ndarray, sds: np.ndarray) -> bool:
    """Whether single precision keeps x' C x for every x, and each C of (J, P, P)."""
    is_fixed, width = sds == 0, sds.shape[1]  # as an offset's coefficient is
    sds = np.where(is_fixed, 1, sds)
    if not ((sds > 1 / LARGEST_SINGLE) & (sds < LARGEST_SINGLE)).all():
        return False
    correlations = covariances / (sds[:, None] * sds[..., None])
    least = np.linalg.eigvalsh(correlations + is_fixed[:, None] * np.eye(width)).min()
    return bool(np.finfo(np.float32).eps * width < MOST_ROUNDING * least)


def covariance(deviations: np.ndarray) -> np.ndarray:
    """The mean products over the last axis."""
    return np.asarray(deviations @ deviations.swapaxes(-1, -2) / deviations.shape[-1])


def quadratic(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """x' matrix x for each column x, where the matrix is positive but for rounding."""
    return np.maximum(np.einsum("pn,pn->n", matrix @ columns, columns), 0, dtype=float)
