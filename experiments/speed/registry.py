"""A cancer registry's table, fitted beside R's `coxph`.

It has age and eight factors (27 coefficients), times in days or in whole months rounded down, 18
regions, and 500 hospitals of very uneven size.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pslib_jax as ps
from experiments.speed import fresh
from experiments.support import r

LEVELS = {
    "sex": 2,
    "stage": 4,
    "grade": 4,
    "site": 8,
    "histology": 6,
    "deprivation": 5,
    "surgery": 2,
    "comorbidity": 3,
}
REGIONS, HOSPITALS = 18, 500
_DAYS_A_MONTH, _LONGEST_FOLLOW_UP = 30.4375, 3652
_FACTORS = " + ".join(f"C({name})" for name in LEVELS)
_FACTORS_IN_R = " + ".join(f"factor({name})" for name in LEVELS)


class Case(NamedTuple):
    clock: str
    options: dict[str, Any]  # for `ps.fit`
    terms_in_r: str = "age"


CASES = {
    "days": Case("days", {}),
    "months": Case("months", {}),
    "months, static": Case("months", {"static": True}),
    "strata": Case("days", {"strata": "region"}, "age + strata(region)"),
    "s(age)": Case("days", {"formula": f"s(age) + {_FACTORS}"}, "pspline(age)"),
    "frailty": Case("days", {"frailty": "hospital"}, "age + frailty(hospital)"),
}
AT_A_MILLION = ("days", "months", "months, static", "strata")


def table(size: int, seed: int = 0) -> pd.DataFrame:
    """The hazard falls with time, and the effects of stage and surgery fade."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(68, 12, size).clip(18, 99).round()})
    lasting, fading = 0.03 * (frame["age"].to_numpy() - 68), np.zeros(size)
    for name, count in LEVELS.items():
        shares = 1 / np.arange(1, count + 1)
        frame[name] = level = rng.choice(count, size, p=shares / shares.sum())
        lasting += rng.normal(0, 0.25, count)[level]
        fading += {"stage": 0.5, "surgery": -0.7}.get(name, 0) * level
    sizes = rng.lognormal(0, 1.2, HOSPITALS)
    frame["hospital"] = hospital = rng.choice(HOSPITALS, size, p=sizes / sizes.sum())
    frame["region"] = region = hospital % REGIONS
    lasting += rng.normal(0, 0.1, REGIONS)[region] + rng.normal(0, 0.15, HOSPITALS)[hospital]

    days, hazard_left = np.zeros(size), rng.exponential(size=size)
    ends = np.append(0, np.geomspace(10, _LONGEST_FOLLOW_UP, 40))
    for end, width in zip(ends[1:], np.diff(ends), strict=True):
        rate = 1e-3 * (1 + end / 200) ** -0.7 * np.exp(lasting + fading * np.exp(-end / 700))
        days += np.clip(hazard_left / rate, 0, width)
        hazard_left -= rate * width
    censored_at = rng.uniform(0.1, 1, size) * _LONGEST_FOLLOW_UP
    exit = np.minimum(days, censored_at)
    return frame.assign(
        days=np.ceil(exit), months=np.floor(exit / _DAYS_A_MONTH), event=days < censored_at
    )


def _options(name: str) -> dict[str, Any]:
    case = CASES[name]
    outcome = {"duration_col": case.clock, "event_col": "event"}
    return {**outcome, "formula": f"age + {_FACTORS}", **case.options}


def fit(frame: pd.DataFrame, name: str, **options: Any) -> ps.Fit:
    return ps.fit(frame, **{**_options(name), "progress": False, **options})


def first_calls(name: str, size: int) -> dict[str, Any]:
    return fresh.first_calls(table(size), _options(name))


def call_in_r(name: str) -> str:
    case = CASES[name]
    return f"coxph(Surv({case.clock}, event) ~ {case.terms_in_r} + {_FACTORS_IN_R}, d)"


def seconds_in_r(call: str, size: int) -> float:
    """Leaving out the time that R takes to load its packages."""
    return max(r.seconds(call, table(size)), 1e-3)
