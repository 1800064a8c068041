"""Recurrent events of subjects who differ in frailty, with their true mean count."""

from typing import Any

import numpy as np
import pandas as pd

RATE, POWER, LOG_RATIO = 0.6, 1.3, -0.5  # the mean count is RATE * t^POWER * exp(LOG_RATIO * arm)
COLUMNS: dict[str, Any] = {
    "duration_col": "stop",
    "event_col": "event",
    "entry_col": "start",
    "id_col": "id",
}


def mean_count(times: np.ndarray, arm: np.ndarray | int) -> np.ndarray:
    return RATE * np.asarray(times, float) ** POWER * np.exp(LOG_RATIO * arm)


def simulate(size: int = 2000, seed: int = 0, variance: float = 1.0) -> pd.DataFrame:
    """(start, stop] rows of subjects with a gamma frailty, who are followed for 2 to 4 years."""
    random = np.random.default_rng(seed)
    arm, end = random.integers(0, 2, size), random.uniform(2, 4, size)
    frailty = random.gamma(1 / variance, variance, size) if variance else 1.0
    owner = np.repeat(np.arange(size), random.poisson(frailty * mean_count(end, arm)))
    times = end[owner] * random.random(len(owner)) ** (1 / POWER)
    events = pd.DataFrame({"id": owner, "stop": times, "event": 1})
    ends = pd.DataFrame({"id": np.arange(size), "stop": end, "event": 0})
    rows = pd.concat([events, ends]).sort_values(["id", "stop"], ignore_index=True)
    rows.insert(1, "start", rows.groupby("id")["stop"].shift(fill_value=0.0))
    return rows.assign(arm=arm[rows["id"]])
