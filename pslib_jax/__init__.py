"""Bayesian survival analysis with time-varying effects.

The names here are the table interface. The pure JAX functions are in `pslib_jax.model` and
`pslib_jax.inference`. Each name is imported on first use, so that a JAX program loads no pandas and
`pslib --help` loads no JAX.

Start with `fit`, which takes a table and returns a `Fit`. Follow-up is cut into *intervals*, within
each of which the hazard is constant. A *path* holds the coefficients of every interval, and a fit
holds many posterior *draws* of the path.

The examples of this package use the names that are defined below: a simulated trial, two patients,
and a fit of each of the three kinds.

Examples:
    >>> import numpy as np
    >>> import pandas as pd
    >>> import pslib_jax as ps
    >>> rng = np.random.default_rng(1)
    >>> table = pd.DataFrame({"arm": np.arange(400) % 2, "age": rng.normal(60, 10, 400)})
    >>> onset = rng.exponential(4 * np.exp(0.5 * table.arm - 0.03 * (table.age - 60)))
    >>> table = table.assign(time=np.minimum(onset, 8), event=onset <= 8)
    >>> fit = ps.fit(table, "time", "event", formula="arm + age")
    >>> patients = pd.DataFrame({"arm": [0, 1], "age": 60}, index=["control", "treated"])
    >>> # Competing risks: the event is either illness or death.
    >>> causes = table.assign(to=np.where(table.event, rng.choice(["ill", "dead"], 400), "none"))
    >>> risks = ps.fit_competing(causes, "time", "to", censored="none", formula="arm + age")
    >>> # A multi-state history: those who fall ill are then followed until they die.
    >>> well = causes.assign(id=causes.index, start=0.0, was="well")
    >>> ill = well[well.to == "ill"].assign(was="ill", to="dead", start=well.time)
    >>> stays = pd.concat([well, ill.assign(time=ill.start + rng.exponential(2, len(ill)))])
    >>> columns = {"state_col": "was", "entry_col": "start", "id_col": "id"}
    >>> states = ps.fit_multistate(stays, "time", "to", "none", formula="arm + age", **columns)
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pslib_jax._errors import DataError, DataWarning, InferenceWarning
from pslib_jax._version import __version__

if TYPE_CHECKING:
    from pslib_jax import inference as inference
    from pslib_jax import model as model
    from pslib_jax.analysis.adapters.estimator import SurvivalEstimator
    from pslib_jax.analysis.assessment.forecasts import Forecasts
    from pslib_jax.analysis.competing import CompetingRisks, load
    from pslib_jax.analysis.fitting import fit
    from pslib_jax.analysis.imputation.fitting import fit_imputed
    from pslib_jax.analysis.multistate import MultiState
    from pslib_jax.analysis.preparation import Problem, prepare
    from pslib_jax.analysis.record import Diagnostics
    from pslib_jax.analysis.result import Fit
    from pslib_jax.analysis.sampling.priors import Discount, Learned, Normal, RandomWalk
    from pslib_jax.analysis.selection.causes import fit_competing
    from pslib_jax.analysis.selection.comparison import compare
    from pslib_jax.analysis.selection.search import Selection, select
    from pslib_jax.analysis.selection.states import fit_multistate
    from pslib_jax.analysis.selection.validation import cross_predict, cross_validate
    from pslib_jax.data.files.reading import read_table
    from pslib_jax.data.study.partition import AtEvents, EqualEvents, EqualWidth

_HOMES = {
    "AtEvents": "data.study.partition",
    "EqualEvents": "data.study.partition",
    "EqualWidth": "data.study.partition",
    "Discount": "analysis.sampling.priors",
    "Learned": "analysis.sampling.priors",
    "Normal": "analysis.sampling.priors",
    "RandomWalk": "analysis.sampling.priors",
    "Fit": "analysis.result",
    "fit": "analysis.fitting",
    "fit_imputed": "analysis.imputation.fitting",
    "prepare": "analysis.preparation",
    "Problem": "analysis.preparation",
    "Diagnostics": "analysis.record",
    "Selection": "analysis.selection.search",
    "SurvivalEstimator": "analysis.adapters.estimator",
    "compare": "analysis.selection.comparison",
    "cross_validate": "analysis.selection.validation",
    "load": "analysis.competing",
    "CompetingRisks": "analysis.competing",
    "fit_competing": "analysis.selection.causes",
    "MultiState": "analysis.multistate",
    "fit_multistate": "analysis.selection.states",
    "Forecasts": "analysis.assessment.forecasts",
    "cross_predict": "analysis.selection.validation",
    "read_table": "data.files.reading",
    "select": "analysis.selection.search",
}

__all__ = [
    "AtEvents",
    "CompetingRisks",
    "DataError",
    "DataWarning",
    "Diagnostics",
    "Discount",
    "EqualEvents",
    "EqualWidth",
    "Fit",
    "Forecasts",
    "InferenceWarning",
    "Learned",
    "MultiState",
    "Normal",
    "Problem",
    "RandomWalk",
    "Selection",
    "SurvivalEstimator",
    "__version__",
    "compare",
    "cross_predict",
    "cross_validate",
    "fit",
    "fit_competing",
    "fit_imputed",
    "fit_multistate",
    "load",
    "prepare",
    "read_table",
    "select",
]
if find_spec("sklearn") is None:  # `import *` and `help` must work without the extra
    __all__.remove("SurvivalEstimator")


def __getattr__(name: str) -> Any:
    if name in ("inference", "model"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
