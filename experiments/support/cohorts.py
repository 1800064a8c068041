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
    size: int,
    features: str = "",
    *,
    groups: int = 30,
    strata: int = 4,
    seed: int = 0,
    confounded: bool = False,
) -> Study:
    """A Weibull study with constant effects, and the arguments that fit it.

    `features` holds any of the words frailty, strata, smooth, surface, offset, entry, weights,
    ticks and visits. With a frailty, `arm` is the same within a group.

    With `confounded`, a fit that ignores a feature finds effects that are far too small. `x` is
    low where a stratum, a smooth or an offset raises the hazard; only the treated enter late, and
    their visits are further apart; and events come sooner, so that a tick hides more.
    """
    rng, has = np.random.default_rng(seed), set(features.split()).__contains__
    table = pd.DataFrame({"x": rng.normal(size=size), "arm": rng.random(size) < 0.5}, dtype=float)
    options: dict[str, Any] = {"duration_col": "time", "event_col": "event", "formula": "x + arm"}
    log_rate, shape = np.full(size, np.log(0.6 if confounded else 0.25)), np.full(size, 1.0)

    def raise_hazard(log_ratio: np.ndarray) -> None:
        log_rate[:] += log_ratio
        if confounded:  # by so much that the two effects cancel
            table["x"] -= log_ratio / EFFECTS["x"]

    def add(term: str, effect: Callable[..., Any], **columns: np.ndarray) -> None:
        for name, values in columns.items():
            table[name] = values
        options["formula"] += f" + {term}"
        raise_hazard(effect(*columns.values()))

    if has("frailty"):
        table["family"], options["frailty"] = np.arange(size) % groups, "family"
        frailties = rng.gamma(1 / FRAILTY_VARIANCE, FRAILTY_VARIANCE, groups)
        table["arm"] = table["family"] % 2.0
        log_rate += np.log(frailties)[table["family"]]
    if has("strata"):
        table["site"], options["strata"] = rng.integers(strata, size=size), "site"
        raise_hazard(rng.normal(0, 0.5, strata)[table["site"]])
        shape = np.exp(rng.normal(0, 0.2, strata))[table["site"]]
    if has("smooth"):
        add("s(age)", bump, age=rng.uniform(-2, 2, size))
    if has("surface"):
        add("s(east, north)", hill, east=rng.uniform(-1, 1, size), north=rng.uniform(-1, 1, size))
    if has("offset"):
        add("offset(log(dose))", np.log, dose=rng.lognormal(0, 0.7, size))
    log_rate += sum(effect * table[name].to_numpy() for name, effect in EFFECTS.items())

    entry = rng.uniform(0, 2, size) * (rng.random(size) < 0.4) * has("entry")
    if confounded:
        entry *= 2 * table["arm"].to_numpy()
    end = np.minimum(entry + rng.exponential(8, size), HORIZON)
    if has("ticks"):
        entry, end, options["resolution"] = np.floor(entry), np.ceil(end), 1
    time = (entry**shape + rng.exponential(np.exp(-log_rate))) ** (1 / shape)
    table["time"], table["event"] = np.minimum(time, end), time <= end
    if has("ticks"):
        table["time"] = np.ceil(table["time"])
    if has("visits"):  # a third are seen exactly, and the others at visits of their own
        gap = rng.uniform(0.5, 2, size)
        if confounded:
            gap *= np.where(table["arm"], 1.5, 0.5)
        before = entry + np.floor((time - entry) / gap) * gap
        vague = table["event"] & (np.arange(size) % 3 > 0)
        table["seen"], options["lower_col"] = np.where(vague, before, table["time"]), "seen"
        table["time"] = np.where(vague, np.minimum(before + gap, end), table["time"])
    if has("entry"):
        table["entry"], options["entry_col"] = entry, "entry"
    if has("weights"):
        table["count"], options["weights_col"] = rng.choice([1, 1, 2], size), "count"
    return Study(table, options)
