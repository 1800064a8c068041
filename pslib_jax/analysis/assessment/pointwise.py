"""The log likelihood of each subject, or each group with a frailty, under each posterior draw."""

from collections.abc import Callable

import numpy as np

from pslib_jax.analysis.prediction.evaluation import refuse_nan
from pslib_jax.analysis.prediction.units import FittedUnits


def reduce_log_likelihood(
    units: FittedUnits,
    reduce: Callable[[np.ndarray], np.ndarray],
    among: np.ndarray | None = None,
    weighted: bool = False,
) -> np.ndarray:
    """Apply `reduce` to the (units, draws) log likelihood, a block of units at a time.

    It is that of one copy of each unit, unless `weighted`.
    """

    def of_block(block: np.ndarray) -> np.ndarray:
        total = units.log_likelihood(block)
        refuse_nan(total)
        return reduce(total * units.weights[block, None] if weighted else total)

    return units.each(of_block, "scoring", among)
