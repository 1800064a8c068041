"""Each shortcut against every row in float64, with the same draws, where it is hardest."""

from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import pslib_jax as ps
from pslib_jax.model.passes import expectations

HARD_CASES = ("a rare level", "a heavy tail", "delayed entry", "uneven weights", "all four")
# Ticks tie nearly all events. Visits make spans that cross the intervals' edges.
MODELS: dict[str, dict[str, Any]] = {
    "plain": {},
    "ticks": {"resolution": 0.25},
    "visits": {"lower_col": "seen"},
    "strata": {"strata": "region"},
    "static": {"static": ["level"]},
    "frailty": {"frailty": "hospital"},
    "frailty and strata": {"frailty": "hospital", "strata": "region"},
}
_HORIZON, _HOSPITALS, _REGIONS = 3.0, 100, 6


def table(case: str, size: int, model: str = "plain") -> pd.DataFrame:
    """The hospitals, and so the regions, are of very uneven size."""
    rng, options = np.random.default_rng(0), MODELS[model]

    def has(trait: str) -> bool:
        return case in (trait, "all four")

    x = rng.standard_t(2.5, size) if has("a heavy tail") else rng.normal(size=size)
    level = rng.random(size) < (0.002 if has("a rare level") else 0.3)
    entry = rng.uniform(0, 2, size) * has("delayed entry")
    wait = rng.exponential(np.exp(1.5 - 0.05 * x - 0.7 * level))
    weights = np.ceil(rng.lognormal(0, 1.5, size)) if has("uneven weights") else np.ones(size)
    sizes = rng.lognormal(0, 1.5, _HOSPITALS)
    hospital = rng.choice(_HOSPITALS, size, p=sizes / sizes.sum())
    if "frailty" in options or "strata" in options:
        wait /= rng.gamma(10, 0.1, _HOSPITALS)[hospital]
    time = np.minimum(entry + wait, _HORIZON)
    event = time < _HORIZON
    if tick := options.get("resolution"):
        entry, time = tick * np.floor(entry / tick), tick * np.ceil(time / tick)
    seen = np.where(event, np.maximum(entry, time - rng.uniform(0, 0.2, size)), time)
    columns = {"x": x, "level": level, "entry": entry, "count": weights, "seen": seen}
    groups = {"hospital": hospital, "region": hospital % _REGIONS}
    return pd.DataFrame(columns | groups | {"time": time, "event": event})


def compare(
    case: str, size: int, num_intervals: int, num_particles: int = 2000, model: str = "plain"
) -> dict[str, float]:
    """The default fit against one with no sample, and no float32 in its passes."""
    frame = table(case, size, model)

    def fit(subsample: bool) -> ps.Fit:
        return ps.fit(
            frame,
            "time",
            "event",
            formula="x + level",
            entry_col="entry",
            weights_col="count",
            breakpoints=ps.EqualWidth(num_intervals),
            num_particles=num_particles,
            subsample=subsample,
            **MODELS[model],
        )

    with mock.patch.object(expectations, "QUICK_FROM", 0):
        sampled = fit(subsample=True)
    with mock.patch.object(expectations, "QUICK_FROM", np.inf):
        full = fit(subsample=False)
    return {
        "reported_error": sampled.diagnostics.subsample_error,
        "worst_mean_sd": float((np.abs(sampled.mean - full.mean) / full.sd).max()),
        "log_evidence": sampled.log_evidence - full.log_evidence,
    }
