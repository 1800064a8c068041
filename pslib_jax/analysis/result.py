"""The result of a fit. Each method is a function of the module that does that job."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pslib_jax.analysis import (
    contrasts,
    curves,
    histories,
    inference_data,
    kaplan_meier,
    lifetimes,
    plots,
    printing,
    saving,
    scores,
)
from pslib_jax.analysis.summary import summary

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

    __repr__ = printing.as_text
    _repr_html_ = printing.as_html
    summary = summary

    predict_survival_function = curves.predict_survival_function
    predict_hazard = curves.predict_hazard
    predict_cumulative_hazard = curves.predict_cumulative_hazard
    predict_median = lifetimes.predict_median
    predict_percentile = lifetimes.predict_percentile
    predict_restricted_mean = lifetimes.predict_restricted_mean
    predict_survival_along = histories.predict_survival_along
    predict_contrast = contrasts.predict_contrast

    log_predictive_density = scores.log_predictive_density
    waic = scores.waic

    plot = plots.plot
    plot_survival = plots.plot_survival
    plot_kaplan_meier = kaplan_meier.plot_kaplan_meier
    plot_ess = plots.plot_ess

    save = saving.save
    to_arviz = inference_data.to_arviz

    def time_variation(self) -> pd.DataFrame:
        """Weigh, for each term, the evidence that its effect changes over time.

        Returns:
            A frame indexed by term, with the columns `log_bayes_factor` (varying against
            constant), `probability_varying`, `drift_sd` and `verdict`.
        """
        from pslib_jax.analysis.variation import time_variation

        return time_variation(self)


def _frozen(values: Any) -> Any:
    """A read-only float64 copy."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array
