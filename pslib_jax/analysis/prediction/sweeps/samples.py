"""Weighted samples of a population, each of which holds the smaller ones.

What an expansion misses of a row grows with the posterior variance of its log hazard. So a row's
chance follows its share times that variance, and the rows of a rare level are all taken. Along the
order of the hazards, the chances are compared with multiples of the golden ratio in place of
uniform draws, which spreads every sample evenly from low risks to high.
"""

from collections.abc import Sequence

import numpy as np

from pslib_jax.analysis.prediction.blocks import map_with_progress, split
from pslib_jax.analysis.prediction.joint.measures import Rows, rows_of
from pslib_jax.analysis.prediction.predictor import log_hazard
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.study import Covariates
from pslib_jax.model.curves.intervals import bounded

GOLDEN_RATIO = (1 + 5**0.5) / 2
DRAWS = slice(-12, None)  # enough for a rough variance, and not those that check the sample
MEDIAN_ROWS = 500  # whose median log hazard stands for a typical row
RESCALINGS = 4  # of the chances, each of which brings their sum nearer the size


class Samples:
    """Samples of up to about `largest` rows.

    Attributes:
        pool: the positions of the rows in the largest.
    """

    def __init__(
        self, fits: Sequence[FitRecord], rows: Rows, shares: np.ndarray, largest: float
    ) -> None:
        levels, vagueness = level_and_vagueness(fits, rows)
        self._importance = shares * vagueness
        thresholds = np.empty(len(rows))
        thresholds[np.argsort(levels)] = (0.5 + GOLDEN_RATIO * np.arange(len(rows))) % 1
        self.pool = np.flatnonzero(thresholds < self._chances(largest))
        self._thresholds, self._shares = thresholds[self.pool], shares[self.pool]

    def of_size(self, size: float) -> tuple[np.ndarray, np.ndarray]:
        """Positions in `pool`, and the shares of the population for which those rows stand."""
        chances = self._chances(size)[self.pool]
        chosen = np.flatnonzero(self._thresholds < chances)
        return chosen, self._shares[chosen] / chances[chosen]

    def _chances(self, size: float) -> np.ndarray:
        """Each row's, with a sum near `size`. What the certain rows cannot use goes to the rest."""
        factor = size / self._importance.sum()
        for _ in range(RESCALINGS):
            factor *= size / np.minimum(factor * self._importance, 1).sum()
        return np.asarray(np.minimum(factor * self._importance, 1))


def level_and_vagueness(fits: Sequence[FitRecord], rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean log hazard, and a factor on its chance that is 1 for the median row."""
    moments = [_level_and_variance(fit, rows_of(rows, at)) for at, fit in enumerate(fits)]
    levels, variances = np.sum(moments, axis=0)
    typical = np.median(variances) + np.finfo(float).eps
    return levels, (1 + variances / typical) / 2


def _level_and_variance(fit: FitRecord, rows: Covariates) -> np.ndarray:
    """(2, rows) the mean log hazard, and the variance of its gap to that of a typical row."""
    intervals = slice(None, None, max(1, (len(fit.mean) - 1) // 2))  # first, middle and last
    some = rows.at(slice(None, None, len(rows) // MEDIAN_ROWS + 1))
    typical = np.median(bounded(log_hazard(fit, some, intervals, DRAWS)), axis=1, keepdims=True)

    def of_block(block: slice) -> np.ndarray:
        gaps = bounded(log_hazard(fit, rows.at(block), intervals, DRAWS)) - typical
        return np.stack([gaps.mean(axis=-1), gaps.var(axis=-1)]).mean(axis=1)

    moments = np.hstack(map_with_progress(of_block, split(len(rows), typical.size), "averaging"))
    return np.nan_to_num(moments)  # the sweep refuses such a row
