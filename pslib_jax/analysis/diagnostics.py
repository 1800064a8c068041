"""What a fit says about its own reliability."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How far a fit can be trusted.

    Attributes:
        ess: effective sample sizes, one row per interval (numbered from 1) and one column per
            stage of the method.
        mc_error: (J, p) estimated Monte Carlo standard error of `Fit.mean`.
        log_evidence_error: estimated Monte Carlo standard error of `Fit.log_evidence`.
        converged: whether the Gaussian fit, and the learning of the variances, settled.
        num_moves: how many Hamiltonian moves were spent on the paths.
        warnings: the text of each `InferenceWarning` that the fit raised.
    """

    ess: pd.DataFrame
    mc_error: np.ndarray
    log_evidence_error: float
    converged: bool
    num_moves: int
    warnings: tuple[str, ...]
