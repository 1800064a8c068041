"""Bayesian survival analysis with time-varying effects.

The names here are the table interface. The pure JAX functions are in `pslib_jax.model` and
`pslib_jax.inference`. Each name is imported on first use, so that a JAX program loads no pandas
and `pslib --help` loads no JAX.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pslib_jax._errors import DataError, DataWarning, InferenceWarning
from pslib_jax._version import __version__

if TYPE_CHECKING:
    from pslib_jax import inference as inference
    from pslib_jax import model as model
    from pslib_jax.analysis.comparison import compare
    from pslib_jax.analysis.diagnostics import Diagnostics
    from pslib_jax.analysis.estimator import SurvivalEstimator
    from pslib_jax.analysis.fitting import fit
    from pslib_jax.analysis.priors import Discount, Learned, Normal, RandomWalk
    from pslib_jax.analysis.result import Fit
    from pslib_jax.analysis.saving import load
    from pslib_jax.analysis.selection import Selection, select
    from pslib_jax.analysis.validation import cross_validate
    from pslib_jax.data.partition import AtEvents, EqualEvents, EqualWidth
    from pslib_jax.data.reading import read_table

_HOMES = {
    "AtEvents": "data.partition",
    "EqualEvents": "data.partition",
    "EqualWidth": "data.partition",
    "Discount": "analysis.priors",
    "Learned": "analysis.priors",
    "Normal": "analysis.priors",
    "RandomWalk": "analysis.priors",
    "Fit": "analysis.result",
    "fit": "analysis.fitting",
    "Diagnostics": "analysis.diagnostics",
    "Selection": "analysis.selection",
    "SurvivalEstimator": "analysis.estimator",
    "compare": "analysis.comparison",
    "cross_validate": "analysis.validation",
    "load": "analysis.saving",
    "read_table": "data.reading",
    "select": "analysis.selection",
}

__all__ = [
    "AtEvents",
    "DataError",
    "DataWarning",
    "Diagnostics",
    "Discount",
    "EqualEvents",
    "EqualWidth",
    "Fit",
    "InferenceWarning",
    "Learned",
    "Normal",
    "RandomWalk",
    "Selection",
    "SurvivalEstimator",
    "__version__",
    "compare",
    "cross_validate",
    "fit",
    "load",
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
