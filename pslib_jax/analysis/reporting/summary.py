"""The posterior of the coefficients as a tidy table."""

import numpy as np
import pandas as pd

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.ends import path_ends


def summary(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the posterior, one row for each term and interval.

    Args:
        level: the probability inside the equal-tailed credible intervals.

    Returns:
        A frame with the columns `term`, `interval` (numbered from 1), `start`, `end`, `mean`, `sd`,
        `lower`, `upper`, and the exponentials of the mean and of the interval's ends:
        `hazard_ratio`, `hazard_ratio_lower`, `hazard_ratio_upper`. For `Intercept` those three are
        the hazard itself when every covariate is 0.

    Examples:
        >>> fit.summary().query("term == 'arm'")[["start", "end", "hazard_ratio"]].head(2).round(2)
            start   end  hazard_ratio
        17   0.00  0.28          0.63
        18   0.28  0.48          0.64
    """
    num_intervals, num_terms = fit.mean.shape
    lower, upper = path_ends(fit, level).values.transpose(0, 2, 1).reshape(2, -1)
    mean = fit.mean.T.ravel()
    with np.errstate(over="ignore"):
        return pd.DataFrame(
            {
                "term": [name for name in fit.names for _ in range(num_intervals)],
                "interval": np.tile(np.arange(1, num_intervals + 1), num_terms),
                "start": np.tile(fit.edges[:-1], num_terms),
                "end": np.tile(fit.edges[1:], num_terms),
                "mean": mean,
                "sd": fit.sd.T.ravel(),
                "lower": lower,
                "upper": upper,
                "hazard_ratio": np.exp(mean),
                "hazard_ratio_lower": np.exp(lower),
                "hazard_ratio_upper": np.exp(upper),
            }
        )
