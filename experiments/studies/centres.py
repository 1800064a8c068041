"""A trial in many centres, which differ in their hazard and in the treatment's effect."""

from typing import NamedTuple

import numpy as np
import pandas as pd

FORMULA = "arm + age + random(centre) + random(centre, arm)"
EFFECTS = {"arm": -0.5, "age": 0.03}  # age counts from 60
BASELINE, YEARS = 0.25, 5.0


class Trial(NamedTuple):
    table: pd.DataFrame  # time, event, arm, age, centre and surgeon
    intercepts: np.ndarray  # of each centre
    slopes: np.ndarray  # on arm, of each centre
    surgeons: np.ndarray  # the effect of each; they work in all the centres


def trial(
    size: int = 2000,
    centres: int = 50,
    seed: int = 0,
    centre_sd: float = 0.5,
    slope_sd: float = 0.3,
    surgeon_sd: float = 0.0,
    surgeons: int = 12,
) -> Trial:
    """The table, and the effects that were drawn for it."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "arm": rng.integers(0, 2, size),
            "age": rng.normal(60, 10, size),
            "centre": rng.permutation(size) % centres,
            "surgeon": rng.integers(0, surgeons, size),
        }
    )
    intercepts, slopes = rng.normal(size=(2, centres)) * [[centre_sd], [slope_sd]]
    of_surgeons = rng.normal(0, surgeon_sd, surgeons)
    log_ratio = (
        (EFFECTS["arm"] + slopes[table["centre"]]) * table["arm"]
        + EFFECTS["age"] * (table["age"] - 60)
        + intercepts[table["centre"]]
        + of_surgeons[table["surgeon"]]
    )
    death = rng.exponential(size=size) / (BASELINE * np.exp(log_ratio))
    end = rng.uniform(1, 2 * YEARS, size).clip(max=YEARS)
    table = table.assign(time=np.minimum(death, end), event=(death < end).astype(int))
    return Trial(table, intercepts, slopes, of_surgeons)


def centres(size: int = 2000, seed: int = 0) -> pd.DataFrame:
    """The table of a trial in 50 centres, for `FORMULA`."""
    return trial(size, seed=seed).table
