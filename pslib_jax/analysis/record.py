"""What a fit holds: fields only. Prediction, assessment and reporting are functions of it."""

from copy import deepcopy
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.data.study.study import Study
from pslib_jax.model import Prior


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord:
    """A posterior and the study behind it. `Fit` documents the public fields."""

    names: tuple[str, ...]
    edges: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    paths: np.ndarray
    prior: Prior
    log_evidence: float
    diagnostics: Diagnostics
    method: str
    _study: Study
    _settings: dict[str, Any]

    def __post_init__(self) -> None:
        owned = {
            "names": tuple(self.names),
            "prior": type(self.prior)(*map(_frozen, self.prior)),
            "log_evidence": float(self.log_evidence),
            "diagnostics": replace(self.diagnostics, mc_error=_frozen(self.diagnostics.mc_error)),
            "_settings": deepcopy(self._settings),
            **{name: _frozen(getattr(self, name)) for name in ("edges", "mean", "sd", "paths")},
        }
        for name, value in owned.items():
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()  # pickle forgets that an array was read-only


def _frozen(values: Any) -> Any:
    """A read-only float64 copy."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array
