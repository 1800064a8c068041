"""The log likelihood of each subject, or each group with a frailty, under each posterior draw."""

from collections.abc import Callable

import numpy as np

from pslib_jax.analysis.prediction.evaluation import refuse_nan
from pslib_jax.analysis.prediction.units import Units
from pslib_jax.analysis.record import FitRecord


def reduce_log_likelihood(
    fit: FitRecord, units: Units, reduce: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Apply `reduce` to the (units, draws) log likelihood, a block of units at a time."""

    def of_block(block: slice) -> np.ndarray:
        total = units.log_likelihood(fit, block)
        refuse_nan(total)
        return reduce(total)

    return units.each(fit, of_block, "scoring")
