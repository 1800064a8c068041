"""A simulated study in which the effect of age has another shape in each sex."""

import numpy as np
import pandas as pd

from experiments.support.studies import Study

FORMULA = "arm + s(age, by=sex)"
ARM_EFFECT = -0.5


def log_hazard(age: np.ndarray, sex: np.ndarray) -> np.ndarray:
    """Without the arm's effect: a U for women, and a rise that levels off for men."""
    z = (np.asarray(age) - 60) / 10
    return np.log(0.1) + np.where(np.asarray(sex) == "F", 0.35 * z**2 - 0.4, 0.3 + np.tanh(1.2 * z))


def curves_by_sex(size: int = 2000, seed: int = 0) -> Study:
    """Constant hazards, with follow-up of 5 to 15 years. About 60% have the event."""
    rng = np.random.default_rng(seed)
    age, sex = rng.uniform(40, 80, size).round(1), rng.choice(["F", "M"], size)
    arm = rng.integers(0, 2, size)
    time = rng.exponential(size=size) / np.exp(log_hazard(age, sex) + ARM_EFFECT * arm)
    end = rng.uniform(5, 15, size)
    outcome = {"time": np.minimum(time, end), "event": time <= end}
    table = pd.DataFrame({**outcome, "age": age, "sex": sex, "arm": arm})
    return Study(table, {"duration_col": "time", "event_col": "event", "formula": FORMULA})
