"""An illness from which subjects can recover or die, with delayed entry."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

STATES = ("well", "ill", "dead")
# Of each transition: its rate before and after `CHANGE`, and the log hazard ratios of arm and x.
TRANSITIONS = {
    ("well", "ill"): ((0.30, 0.15), (-0.5, 0.3)),
    ("well", "dead"): ((0.04, 0.08), (0.0, 0.4)),
    ("ill", "well"): ((0.50, 0.50), (0.4, -0.2)),
    ("ill", "dead"): ((0.25, 0.25), (-0.3, 0.2)),
}
CHANGE, YEARS = 2.0, 6.0
COLUMNS: dict[str, Any] = {
    "duration_col": "stop",
    "event_col": "to",
    "censored": "none",
    "state_col": "was",
    "entry_col": "start",
    "id_col": "id",
}


def generator(arm: float, x: float, is_late: bool) -> np.ndarray:
    """The matrix of rates, before or after `CHANGE`."""
    rates = np.zeros((len(STATES), len(STATES)))
    for (was, to), (baselines, effects) in TRANSITIONS.items():
        rate = baselines[is_late] * np.exp(effects[0] * arm + effects[1] * x)
        rates[STATES.index(was), STATES.index(to)] = rate
    return rates - np.diag(rates.sum(axis=1))


def true_occupancy(arm: float, x: float, time: float, since: float = 0.0) -> np.ndarray:
    """(start, state) the probabilities at `time`, from each state at `since`."""
    early, late = max(min(time, CHANGE) - since, 0), max(time - max(since, CHANGE), 0)
    return expm(generator(arm, x, False) * early) @ expm(generator(arm, x, True) * late)


def stays(size: int = 2000, seed: int = 0, late_share: float = 0.3) -> pd.DataFrame:
    """A row for each stay of `size` subjects, all well at time 0. `COLUMNS` names the roles.

    About `late_share` of them are first seen later, in whichever state they are alive in then.
    """
    rng, rows, count = np.random.default_rng(seed), [], 0
    while count < size:
        arm, x = int(rng.integers(2)), rng.normal()
        entry = rng.uniform(0, YEARS / 2) * (rng.random() < late_share)
        end = min(entry + rng.exponential(3 * YEARS), YEARS)
        seen = [
            (count, max(start, entry), stop, was, to, arm, x)
            for start, stop, was, to in _history(rng, arm, x, end)
            if stop > entry
        ]
        rows += seen
        count += bool(seen)
    return pd.DataFrame(rows, columns=["id", "start", "stop", "was", "to", "arm", "x"])


def _history(rng: np.random.Generator, arm: int, x: float, end: float) -> list[tuple[Any, ...]]:
    rows: list[tuple[Any, ...]] = []
    state, start, now = 0, 0.0, 0.0
    both = generator(arm, x, False), generator(arm, x, True)
    while STATES[state] != "dead":
        rates = np.maximum(both[now >= CHANGE][state], 0)
        until = end if now >= CHANGE else min(CHANGE, end)
        now = min(now + rng.exponential(1 / rates.sum()), until)
        if now == end:
            return [*rows, (start, end, STATES[state], "none")]
        if now < until:
            entered = int(np.searchsorted(rates.cumsum(), rng.random() * rates.sum()))
            rows.append((start, now, STATES[state], STATES[entered]))
            state, start = entered, now
    return rows
