"""A cancer registry: old patients, ten years of follow-up, and an excess hazard that dies away."""

from typing import Any

import numpy as np
import pandas as pd

YEARS = 10.0
DAYS_A_YEAR = 365.25
AGEING = 0.095  # the rise in the population's log death rate with each year of age
RATE_AT_70 = 0.02  # of women, a year
MALE_RATIO = 1.5
EFFECTS = {"age": 0.02, "male": 0.1, "advanced": 1.2}  # on the log excess hazard
FORMULA = "age + male + advanced"
_STEPS = np.linspace(0, YEARS, 2001)


def population_rate(age: Any, male: Any) -> Any:
    """Gompertz's law, in deaths a year."""
    return RATE_AT_70 * MALE_RATIO**male * np.exp(AGEING * (age - 70))


def baseline_cumulative(
    years: Any, first: float = 0.25, decay: float = 0.6, floor: float = 0.001
) -> Any:
    """Of the excess hazard `floor + first exp(-decay t)`: a woman of 70, at an early stage."""
    return floor * years - first / decay * np.expm1(-decay * years)


def excess_ratio(table: pd.DataFrame) -> np.ndarray:
    centred = table[list(EFFECTS)].assign(age=table["age"] - 70)
    return np.exp(centred.to_numpy() @ list(EFFECTS.values()))


def net_survival(table: pd.DataFrame, years: Any, **baseline: float) -> np.ndarray:
    """(times, rows), the truth."""
    return np.exp(
        -np.outer(baseline_cumulative(np.asarray(years), **baseline), excess_ratio(table))
    )


def registry(
    size: int = 2000, seed: int = 0, unit: str = "years", mean_age: float = 72, **baseline: float
) -> pd.DataFrame:
    """Columns `time`, `event`, the covariates, and `rate`: the population's, at the exit.

    `unit` is "years", which are exact, or whole "days" or completed "months".
    """
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.normal(mean_age, 10, size).clip(1, 95),
            "male": rng.integers(0, 2, size),
            "advanced": (rng.random(size) < 0.3).astype(int),
        }
    )
    needed = rng.exponential(size=size) / excess_ratio(table)
    of_cancer = np.interp(needed, baseline_cumulative(_STEPS, **baseline), _STEPS, right=np.inf)
    at_diagnosis = population_rate(table["age"], table["male"]).to_numpy()
    of_others = np.log1p(AGEING * rng.exponential(size=size) / at_diagnosis) / AGEING
    death, end = np.minimum(of_cancer, of_others), rng.uniform(3, 2 * YEARS, size).clip(max=YEARS)
    years = np.minimum(death, end)
    per_year = {"years": 1, "months": 12, "days": DAYS_A_YEAR}[unit]
    rounded: Any = {"years": np.asarray, "months": np.floor, "days": np.ceil}[unit]
    return table.assign(
        time=rounded(years * per_year),
        event=(death < end).astype(int),
        rate=at_diagnosis * np.exp(AGEING * years) / per_year,
    )
