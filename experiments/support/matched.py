"""Simulated studies whose strata's baselines go with the exposure, and a stratified Cox model."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

EFFECT = np.log(2)


@dataclass(frozen=True)
class Design:
    """Each stratum has a standard normal trait, which sets how often its subjects are exposed.

    A subject's cumulative hazard is exp(level + effect x) t^shape.

    Attributes:
        strata, size: their number, and the subjects in each.
        level_sd: of the strata's levels.
        link: how the level follows the trait.
        shape_sd: of the log of the strata's shapes, which follows the trait.
        exposure: "drawn" and "continuous" go with the trait, and "first" is one in each stratum.
            "switches" begins during follow-up, sooner where the trait is high.
        censored: about the share of the subjects who have no event.
        late: whether subjects enter late, and only if they have had no event.
    """

    strata: int
    size: int
    level_sd: float = 1.0
    link: Literal["linear", "skewed", "step", "curved"] = "linear"
    shape_sd: float = 0.0
    exposure: Literal["drawn", "continuous", "first", "switches"] = "drawn"
    censored: float = 0.25
    late: bool = False
    effect: float = EFFECT

    def table(self, seed: int) -> pd.DataFrame:
        """With the columns id, set, entry, time, event and x."""
        rng, count = np.random.default_rng(seed), self.strata * self.size
        stratum = np.repeat(np.arange(self.strata), self.size)
        trait = rng.normal(size=self.strata)[stratum]
        rate, shape = np.exp(self._levels(trait)), np.exp(self.shape_sd * trait)
        x, hazard = self._exposures(trait, rng), rng.exponential(size=count) / rate
        time = (hazard / np.exp(self.effect * x)) ** (1 / shape)
        switch = np.full(count, np.inf)
        if self.exposure == "switches":
            switch = rng.exponential(np.exp(-1.5 * trait))
            after = switch**shape + np.maximum(hazard - switch**shape, 0) / np.exp(self.effect)
            time = np.where(time > switch, after ** (1 / shape), time)
        end = np.quantile(time, 1 - self.censored) * rng.uniform(0.5, 1.5, count)
        entry = self.late * np.quantile(time, 0.4) * rng.random(count)
        table = pd.DataFrame({"id": np.arange(count), "set": stratum, "entry": entry, "x": x})
        table = table.assign(time=np.minimum(time, end), event=time <= end)
        before = table.assign(
            time=np.minimum(table.time, switch), event=table.event & (time < switch)
        )
        table = pd.concat([before, table.assign(entry=np.maximum(entry, switch), x=1.0)])
        return table[table.entry < table.time].reset_index(drop=True)

    def _levels(self, trait: np.ndarray) -> np.ndarray:
        levels = {
            "linear": trait,
            "skewed": -np.exp(-0.7 * trait),
            "step": (trait > 0.8) * 1.0,
            "curved": trait + trait**2,
        }[self.link]
        return self.level_sd * (levels - levels.mean()) / levels.std()

    def _exposures(self, trait: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.exposure == "drawn":
            return (rng.random(len(trait)) < expit(1.5 * trait)) * 1.0
        if self.exposure == "continuous":
            return trait + rng.normal(size=len(trait))
        return (np.arange(len(trait)) % self.size == 0) * float(self.exposure == "first")


def sampled_sets(count: int, size: int, seed: int) -> pd.DataFrame:
    """A nested case-control study: sets of one case and its controls, seen just at its time."""
    rng, stratum = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    x = rng.normal(size=(count, 1)) + rng.normal(size=(count, size))
    waits = rng.exponential(np.exp(-EFFECT * x))
    is_case = waits == waits.min(axis=1, keepdims=True)
    table = pd.DataFrame({"id": np.arange(x.size), "set": stratum, "x": x.ravel()})
    time = rng.uniform(1, 10, count)[stratum]
    return table.assign(entry=time - 0.01, time=time, event=is_case.ravel())


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray


def stratified_cox(table: pd.DataFrame, columns: list[str]) -> Estimate:
    """The maximum of Cox's partial likelihood within each `set`, by Newton's method."""
    rows = table.reset_index(drop=True).reset_index(names="row")
    cases = rows.loc[rows.event, ["row", "set", "time"]]
    pairs = cases.merge(rows, on="set", suffixes=("_case", ""))
    pairs = pairs[(pairs.entry < pairs.time_case) & (pairs.time_case <= pairs.time)]
    case = pd.factorize(pairs.row_case)[0]
    x = pairs[columns].to_numpy(float) - rows[columns].to_numpy(float)[pairs.row_case]
    beta = np.zeros(len(columns))
    for _ in range(20):
        risks = np.exp(x @ beta)
        weighted = x * (risks / np.bincount(case, risks)[case])[:, None]
        means = np.column_stack([np.bincount(case, column) for column in weighted.T])
        cov = np.linalg.inv(weighted.T @ x - means.T @ means)
        beta -= cov @ means.sum(axis=0)
    return Estimate(beta, np.sqrt(np.diag(cov)))
