"""Bayesian survival analysis with time-varying effects.

The names here are the table interface. The pure JAX functions are in `pslib_jax.model` and
`pslib_jax.inference`. Each name is imported on first use, so that a JAX program loads no pandas
and `pslib --help` loads no JAX.
"""

from importlib import import_module
from typing import Any

from pslib_jax._errors import DataError, DataWarning, InferenceWarning
from pslib_jax._version import __version__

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
}

__all__ = ["DataError", "DataWarning", "InferenceWarning", "__version__"]
__all__ += sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("inference", "model"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
