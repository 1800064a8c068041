"""Studies with one or two groupings of any size, for the sampler of random effects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pslib_jax as ps

ARM, X = -0.5, 0.3  # the log hazard ratios
LONGEST = 8.0  # of follow-up, at a baseline hazard of 1: about 5 in 6 subjects have an event


class Design(NamedTuple):
    size: int
    groups: int
    sd: float = 0.5
    slope_sd: float = 0.0  # on arm
    others: int = 1  # the groups of a second grouping
    other_sd: float = 0.0
    nested: bool = False  # whether each of those holds whole groups of the first
    visits: float = 0.0  # the time between them, if events are seen only at visits
    background: float = 0.0  # the population's death rate

    @property
    def formula(self) -> str:
        """That of the true model."""
        sds = {"group": self.sd, "group, arm": self.slope_sd, "other": self.other_sd}
        return " + ".join(["arm", "x", *(f"random({name})" for name, sd in sds.items() if sd)])

    def table(self, seed: int = 0) -> pd.DataFrame:
        rng, size = np.random.default_rng(seed), self.size
        arm, x, group = (
            rng.integers(0, 2, size),
            rng.normal(size=size),
            np.arange(size) % self.groups,
        )
        other = group % self.others if self.nested else rng.integers(0, self.others, size)
        levels, slopes = rng.normal(0, [[self.sd], [self.slope_sd]], (2, self.groups))[:, group]
        log_rate = (ARM + slopes) * arm + X * x + levels
        log_rate += rng.normal(0, self.other_sd, self.others)[other]
        death = rng.exponential(size=size) / (np.exp(log_rate) + self.background)
        end = rng.uniform(0, LONGEST, size)
        columns = {"arm": arm, "x": x, "group": group, "other": other, "rate": self.background}
        if self.visits:
            phase = rng.random(size)
            death = (np.ceil(death / self.visits - phase) + phase) * self.visits
            columns["lower"] = np.where(death < end, np.maximum(death - self.visits, 0), end)
        return pd.DataFrame({"time": np.minimum(death, end), "event": death < end, **columns})

    def fit(self, seed: int = 0, **options: Any) -> ps.Fit:
        return ps.fit(self.table(seed), "time", "event", formula=self.formula, **options)
