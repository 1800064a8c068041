"""How time and memory grow with a study's size, and with the settings."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.speed import fresh

OUTCOME = {"duration_col": "time", "event_col": "event"}
_HORIZON = 3.0


class Size(NamedTuple):
    """Of a simulated study, in which every effect may change."""

    rows: int
    covariates: int
    strata: int
    intervals: int | None = None  # of equal events; None for the default cut points


def table(size: Size, seed: int = 0) -> pd.DataFrame:
    """Weibull times whose scale and shape differ by stratum, with about 70% events.

    The covariates together explain as much however many they are. The first also sets the shape,
    so its effect changes over time.
    """
    rng = np.random.default_rng(seed)
    covariates = rng.normal(size=(size.rows, size.covariates))
    effects = rng.normal(size=size.covariates)
    stratum = rng.permutation(size.rows) % size.strata
    log_rate = covariates @ (0.7 * effects / np.linalg.norm(effects))
    log_rate += rng.normal(0, 0.5, size.strata)[stratum]
    shape = np.exp(rng.normal(0, 0.2, size.strata)[stratum] + 0.1 * covariates[:, 0])
    time = rng.exponential(np.exp(-log_rate)) ** (1 / shape)
    end = rng.uniform(0.1, 1, size.rows) * _HORIZON
    frame = pd.DataFrame(covariates).add_prefix("x")
    return frame.assign(stratum=stratum, time=np.minimum(time, end), event=time <= end)


def at_size(size: Size) -> dict[str, Any]:
    """First calls on the study of that size."""
    frame = table(size)
    options: dict[str, Any] = {**OUTCOME, "strata": "stratum"}
    if size.intervals:
        shares = np.arange(1, size.intervals) / size.intervals
        options["breakpoints"] = frame["time"][frame["event"]].quantile(shares).tolist()
    return fresh.first_calls(frame, options)


def ratios(smaller: dict[str, Any], larger: dict[str, Any]) -> dict[str, float]:
    """Of two results of `first_calls`. The imports, which cost both alike, would flatter them."""
    seconds = [fresh.once_imported(it) for it in (smaller, larger)]
    return {
        "seconds_of_smaller": seconds[0],
        "seconds": seconds[1],
        "time_ratio": seconds[1] / seconds[0],
        "peak_gigabytes": larger["peak_gigabytes"],
        "peak_ratio": larger["peak_gigabytes"] / smaller["peak_gigabytes"],
        "added_memory_ratio": larger["added_gigabytes"] / max(smaller["added_gigabytes"], 1e-3),
        **{name: larger[name] for name in ("intervals", "least_ess", "moves", "warnings")},
    }


def in_settings(table: pd.DataFrame, **options: Any) -> dict[str, Any]:
    """A second call, after any compilation."""
    compute = partial(ps.fit, table, "time", "event", progress=False, **options)
    fit, seconds = [fresh.timed(compute) for _ in range(2)][1]
    return {"seconds": seconds, **fresh.facts(fit)}


def in_rows(table: pd.DataFrame) -> dict[str, Any]:
    """First calls of a default fit, and of what usually follows it."""
    return fresh.first_calls(table, OUTCOME, further=True)
