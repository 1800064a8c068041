"""Format 1: exact times, one baseline, and no smooth, offset or frailty."""

import math
from typing import Any

import numpy as np

from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.storage import version_3
from pslib_jax.analysis.storage.archive import Arrays
from pslib_jax.analysis.storage.header import FORMAT_1
from pslib_jax.data.layouts import check, require
from pslib_jax.data.study.study import Covariates

_SCHEMA: dict[str, Any] = {
    **dict.fromkeys(("lower_col", "frailty")),
    **{name: [] for name in ("strata_cols", "strata", "smooths", "offsets", "notes")},
    "clock": {"tick": 0.0, "rounded_down": False, "slack": 0.0},
}


def read(header: dict[str, Any], arrays: Arrays) -> FitRecord:
    """The record, with what later formats added at the values that leave the model as it was."""
    check(header, FORMAT_1)
    require("lower" not in arrays, "version", "is 1, but the members are those of a later format")
    added = {
        "schema": header["schema"] | _SCHEMA,
        "diagnostics": header["diagnostics"] | {"pareto_k": math.nan, "notes": []},
        "groups": [{"name": None, "values": []}],
        "optional": [],
        "hyperparameters": [],
    }
    rows = {"lower": arrays["exit"], "group": np.zeros_like(arrays["rows"])}
    rows |= vars(Covariates.plain(np.atleast_2d(arrays["design"])))
    return version_3.read(header | added, Arrays(arrays | rows))
