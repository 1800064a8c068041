"""The result of a fit. Each method is a function of the module that does that job."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pslib_jax.analysis import summary as _summary

if TYPE_CHECKING:
    from pslib_jax.analysis.diagnostics import Diagnostics
    from pslib_jax.data.study import Study
    from pslib_jax.model import Prior


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model, as `fit` and `load` return it. Immutable, and on the scale of the data.

    With J intervals and p coefficients, the hazard of covariates z in interval j, that is in
    (`edges[j]`, `edges[j + 1]`], is `exp(z @ beta[j])`.

    Attributes:
        names: the p coefficient names, `Intercept` first.
        edges: the J + 1 interval ends.
        mean: (J, p) posterior means.
        sd: (J, p) posterior standard deviations.
        paths: (draws, J, p) equally weighted joint draws, in random order.
        prior: the prior that was used. `prior.mean` (p,) and `prior.cov[0]` describe the first
            interval's coefficients, and `prior.cov[j]` the step into interval j + 1.
        log_evidence: the log marginal likelihood.
        diagnostics: effective sample sizes, Monte Carlo error and warnings.
        method: the name of the sampler.
    """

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
            "prior": self.prior._make(_frozen(part) for part in self.prior),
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

    summary = _summary.summary

    def time_variation(self) -> pd.DataFrame:
        """Weigh, for each term, the evidence that its effect changes over time.

        Returns:
            A frame indexed by term, with the columns `log_bayes_factor` (varying against
            constant), `probability_varying`, `drift_sd` and `verdict`.
        """
        from pslib_jax.analysis.variation import time_variation

        return time_variation(self)


def _frozen(values: Any) -> np.ndarray:
    """A read-only float64 copy."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array
