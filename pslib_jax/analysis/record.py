"""What a fit holds: fields only. Prediction, assessment and reporting are functions of it."""

import math
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pslib_jax.data.study.imputed import Imputations
from pslib_jax.data.study.study import Study
from pslib_jax.inference.dense.pulls import PulledDraws
from pslib_jax.model import Prior

FRAILTY_VARIANCE = "frailty variance"
NORMAL_SCORES = np.linspace(-2.6, 2.6, 27)
TERM_DRAWS = ("_curves", "_strata")  # the fields that terms fill, with the draws on the first axis
NAMED_DRAWS = ("_hyperparameters", "_term_draws")  # the fields that hold such arrays by name
OPTIONAL = (*TERM_DRAWS, "_strata_profiles", "_quantiles", "_quantile_error")


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How far a fit can be trusted. `Fit.diagnostics` holds one.

    Attributes:
        ess: a data frame of effective sample sizes, with a row for each interval (numbered from 1)
            and a column for each stage of the sampler.
        mc_error: (intervals, coefficients) the estimated Monte Carlo standard error of `Fit.mean`.
        log_evidence_error: estimated Monte Carlo standard error of `Fit.log_evidence`.
        converged: whether the Gaussian approximation, and the learning of the variances, settled.
        num_moves: how many Hamiltonian Monte Carlo moves were made to improve the draws.
        warnings: the text of each `InferenceWarning` that the fit raised.
        pareto_k: the tail shape of the importance weights. Above 0.7 they are not to be trusted
            without moves. NaN for a method or a saved fit that has none.
        notes: what the fit assumed that needs no warning, in sentences.
        subsample_error: in a large study, the standard deviation of the error in a log importance
            weight that comes from visiting only a sample of each risk set. It is about the most
            that any mean errs, in posterior standard deviations. 0 if every row was used.
        data_warnings: the text of each warning that reading the table raised.
    """

    ess: pd.DataFrame
    mc_error: np.ndarray
    log_evidence_error: float
    converged: bool
    num_moves: int
    warnings: tuple[str, ...]
    pareto_k: float = math.nan
    notes: tuple[str, ...] = ()
    subsample_error: float = 0.0
    data_warnings: tuple[str, ...] = ()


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
    # Draw k of each of these belongs with path k.
    _curves: np.ndarray | None = None  # (draws, q), the coefficients of the study's `basis`
    _strata: np.ndarray | None = None  # (draws, J, strata), added to the log baseline hazard
    _hyperparameters: dict[str, np.ndarray] = field(default_factory=dict)  # each (draws,)
    _term_draws: dict[str, np.ndarray] = field(default_factory=dict)  # any others, (draws, ...)
    # (J, R). With these, `_strata` is (draws, R, strata), and their product is what is added.
    _strata_profiles: np.ndarray | None = None
    # The weighted draws from which `paths` were taken. They give the ends of intervals.
    _pulled: PulledDraws | None = None
    # In their place, a fit of format 2 may have quantiles (len(NORMAL_SCORES), J, p) of the paths,
    # and (J, p) the larger error of the two ends of a 95% interval.
    _quantiles: np.ndarray | None = None
    _quantile_error: np.ndarray | None = None
    _imputations: Imputations | None = None  # of `fit_imputed`: see imputation/tables.py

    def __post_init__(self) -> None:
        owned = {
            "names": tuple(self.names),
            "prior": type(self.prior)(*map(_frozen, self.prior)),
            "log_evidence": float(self.log_evidence),
            "diagnostics": replace(self.diagnostics, mc_error=_frozen(self.diagnostics.mc_error)),
            "_settings": deepcopy(self._settings),
            **{name: _frozen(getattr(self, name)) for name in ("edges", "mean", "sd", "paths")},
            **{name: _frozen(it) for name in OPTIONAL if (it := getattr(self, name)) is not None},
            **{name: _each_frozen(getattr(self, name)) for name in NAMED_DRAWS},
        }
        for array in self._pulled or ():
            np.asarray(array).flags.writeable = False
        for name, value in owned.items():
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {it.name: getattr(self, it.name) for it in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_term_draws": {}, "_imputations": None} | state)
        self.__post_init__()  # pickle forgets that an array was read-only


def as_fields(draws: dict[str, Any]) -> dict[str, Any]:
    """Keywords of `FitRecord` from the terms' draws, which have a field's name or their own."""
    own = {name: it for name, it in draws.items() if name not in OPTIONAL}
    return {name: it for name, it in draws.items() if name in OPTIONAL} | {"_term_draws": own}


def _each_frozen(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: _frozen(values) for name, values in draws.items()}


def _frozen(values: Any) -> Any:
    """A read-only float64 array: a copy, unless the values already are one and own their data."""
    if isinstance(values, np.ndarray) and values.dtype == np.float64:
        flags = values.flags
        if flags.owndata and flags.c_contiguous and not flags.writeable:
            return values
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array
