"""Simulated studies of the wider model, whose truth is known. Plain NumPy on purpose."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from experiments.support.studies import Study

EFFECTS = {"x": 0.5, "arm": 1.0}
FRAILTY_VARIANCE, HORIZON = 0.5, 6.0


def bump(age: Any) -> Any:
    return np.sin(2 * age)


def hill(east: Any, north: Any) -> Any:
    return 1.5 * np.exp(-4 * (east**2 + north**2))


def cohort(
    size: int, features: str = "", *, groups: int = 30, strata: int = 4, seed: int = 0
) -> Study:
    """A Weibull study with constant effects, and the arguments that fit it.

    `features` holds any of the words frailty, strata, smooth, surface, offset, entry, weights,
    ticks and visits. With a frailty, `arm` is the same within a group.
    """
    rng, has = np.random.default_rng(seed), set(features.split()).__contains__
    table = pd.DataFrame({"x": rng.normal(size=size), "arm": rng.random(size) < 0.5}, dtype=float)
    options: dict[str, Any] = {"duration_col": "time", "event_col": "event", "formula": "x + arm"}
    log_rate, shape = np.full(size, np.log(0.25)), np.full(size, 1.0)

    def add(term: str, effect: Callable[..., Any], **columns: np.ndarray) -> None:
        for name, values in columns.items():
            table[name] = values
        options["formula"] += f" + {term}"
        log_rate[:] += effect(*columns.values())

    if has("frailty"):
        table["family"], options["frailty"] = np.arange(size) % groups, "family"
        frailties = rng.gamma(1 / FRAILTY_VARIANCE, FRAILTY_VARIANCE, groups)
        table["arm"] = table["family"] % 2.0
        log_rate += np.log(frailties)[table["family"]]
    if has("strata"):
        table["site"], options["strata"] = rng.integers(strata, size=size), "site"
        log_rate += rng.normal(0, 0.5, strata)[table["site"]]
        shape = np.exp(rng.normal(0, 0.2, strata))[table["site"]]
    if has("smooth"):
        add("s(age)", bump, age=rng.uniform(-2, 2, size))
    if has("surface"):
        add("s(east, north)", hill, east=rng.uniform(-1, 1, size), north=rng.uniform(-1, 1, size))
    if has("offset"):
        add("offset(log(dose))", np.log, dose=rng.lognormal(0, 0.7, size))
    log_rate += sum(effect * table[name].to_numpy() for name, effect in EFFECTS.items())

    entry = rng.uniform(0, 2, size) * (rng.random(size) < 0.4) * has("entry")
    end = np.minimum(entry + rng.exponential(8, size), HORIZON)
    if has("ticks"):
        entry, end, options["resolution"] = np.floor(entry), np.ceil(end), 1
    time = (entry**shape + rng.exponential(np.exp(-log_rate))) ** (1 / shape)
    table["time"], table["event"] = np.minimum(time, end), time <= end
    if has("ticks"):
        table["time"] = np.ceil(table["time"])
    if has("visits"):  # a third are seen exactly, and the others at visits of their own
        gap = rng.uniform(0.5, 2, size)
        before = entry + np.floor((time - entry) / gap) * gap
        vague = table["event"] & (np.arange(size) % 3 > 0)
        table["seen"], options["lower_col"] = np.where(vague, before, table["time"]), "seen"
        table["time"] = np.where(vague, np.minimum(before + gap, end), table["time"])
    if has("entry"):
        table["entry"], options["entry_col"] = entry, "entry"
    if has("weights"):
        table["count"], options["weights_col"] = rng.choice([1, 1, 2], size), "count"
    return Study(table, options)
