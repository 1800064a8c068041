"""Tables of what a fit learned beside its coefficients: the variances, and the frailties."""

import numpy as np
import pandas as pd

from pslib_jax.analysis.prediction.bands import (
    BAND_NAMES,
    check_probability,
    credible_interval,
    summarise,
)
from pslib_jax.analysis.prediction.queries import fitted_groups
from pslib_jax.analysis.record import FitRecord


def hyperparameters(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    """Tabulate each coefficient's drift, each smooth's roughness and the frailty's variance.

    A value that was plugged in has an interval of no width, and a prior that was given has no row.

    Args:
        level: the probability inside the equal-tailed credible intervals.

    Returns:
        A frame indexed by name, with the columns `median`, `lower` and `upper`.
    """
    check_probability(level, "level")
    rows = [summarise(draws, level, median=True) for draws in fit._hyperparameters.values()]
    index = pd.Index(list(fit._hyperparameters), name="name")
    return pd.DataFrame(np.reshape(rows, (-1, 3)), index, ["median", "lower", "upper"])


def frailties(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    """Tabulate each group's frailty: the factor on its hazards, whose mean over groups is 1.

    Args:
        level: the probability inside the equal-tailed credible intervals.

    Returns:
        A frame indexed by group, with the posterior mean as `estimate`, `lower` and `upper`.
    """
    check_probability(level, "level")
    units = fitted_groups(fit, approximate_groups=True)

    def tabulate(block: np.ndarray) -> np.ndarray:
        law = units.frailty(block)
        draws = np.random.default_rng(block[0]).standard_gamma(law.shape) / law.rate
        return np.column_stack([law.mean.mean(axis=1), *credible_interval(draws, level)])

    return pd.DataFrame(units.each(tabulate, "frailties"), units.labels, list(BAND_NAMES))
