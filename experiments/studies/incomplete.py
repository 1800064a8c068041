"""A study with a missing covariate, in which the complete cases mislead, and its imputation."""

import numpy as np
import pandas as pd
from scipy.special import expit

TRUTH = {"arm": -0.5, "age": 0.3, "marker": 0.7}  # log hazard ratios
FORMULA = " + ".join(TRUTH)
BASELINE, MARKER_PER_AGE = 0.2, 0.5
_GRID = np.linspace(-5, 5, 401)  # of the marker's noise


def simulate(size: int = 2000, seed: int = 0, log_odds: float = -1.2) -> pd.DataFrame:
    """Subjects whose `marker` is missing at random, mostly among the treated who had the event.

    The complete cases therefore flatter the treatment. About a third of the markers are missing
    under the default `log_odds`.
    """
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"arm": random.integers(0, 2, size), "age": random.normal(size=size)})
    table["marker"] = MARKER_PER_AGE * table["age"] + random.normal(size=size)
    rate = BASELINE * np.exp(table[list(TRUTH)].to_numpy() @ list(TRUTH.values()))
    lifetime, censoring = random.exponential(1 / rate), random.uniform(1, 8, size)
    table["time"], table["event"] = np.minimum(lifetime, censoring), 1 * (lifetime <= censoring)
    is_missing = random.random(size) < expit(log_odds + 2 * table["arm"] * table["event"])
    return table.assign(marker=table["marker"].mask(is_missing))


def impute(table: pd.DataFrame, count: int = 20, seed: int = 0) -> list[pd.DataFrame]:
    """Completed tables, from a Gibbs sampler of the model that `simulate` draws from.

    Its parameters are estimated, and drawn anew for each table, so the imputation is proper.
    """
    random, gaps = np.random.default_rng(seed), table["marker"].isna().to_numpy()
    time, event = table["time"].to_numpy(), table["event"].to_numpy()
    design = np.column_stack([np.ones(len(table)), table[list(TRUTH)].fillna(0)])
    effects, tables, spacing = np.zeros(design.shape[1]), [], 5
    for step in range(1, spacing * (count + 2) + 1):
        effects = _draw_effects(design, time, event, effects, random)
        mean, sd = _draw_marker_law(design[:, :-1], design[:, -1], random)
        values = mean[gaps, None] + sd * _GRID
        log_rates = (design[gaps, :-1] @ effects[:-1])[:, None] + effects[-1] * values
        log_density = event[gaps, None] * log_rates - time[gaps, None] * np.exp(log_rates)
        log_density -= _GRID**2 / 2
        totals = np.exp(log_density - log_density.max(axis=1, keepdims=True)).cumsum(axis=1)
        chosen = (totals < random.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)
        design[gaps, -1] = values[np.arange(len(values)), chosen]
        if step % spacing == 0:
            tables.append(table.assign(marker=design[:, -1].copy()))
    return tables[-count:]


def _draw_effects(
    design: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
    effects: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """From the normal approximation to an exponential regression's posterior."""
    for _ in range(6):
        expected = time * np.exp(design @ effects)
        cov = np.linalg.inv((design.T * expected) @ design)
        effects = effects + cov @ design.T @ (event - expected)
    return random.multivariate_normal(effects, cov)


def _draw_marker_law(
    others: np.ndarray, marker: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Each subject's mean, and the sd, from a linear regression's posterior."""
    slopes, (squares,), *_ = np.linalg.lstsq(others, marker)
    variance = squares / random.chisquare(len(marker) - len(slopes))
    slopes = random.multivariate_normal(slopes, variance * np.linalg.inv(others.T @ others))
    return others @ slopes, float(np.sqrt(variance))
