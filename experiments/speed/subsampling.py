"""Sampled risk sets against every row, with the same draws, where sampling is hardest."""

import numpy as np
import pandas as pd

import pslib_jax as ps

HARD_CASES = ("a rare level", "a heavy tail", "delayed entry", "uneven weights", "all four")


def compare(
    case: str, size: int, num_intervals: int, num_particles: int = 2000
) -> dict[str, float]:
    rng = np.random.default_rng(0)

    def has(trait: str) -> bool:
        return case in (trait, "all four")

    x = rng.standard_t(2.5, size) if has("a heavy tail") else rng.normal(size=size)
    level = rng.random(size) < (0.002 if has("a rare level") else 0.3)
    entry = rng.uniform(0, 2, size) * has("delayed entry")
    time = entry + rng.exponential(np.exp(1.5 - 0.05 * x - 0.7 * level))
    weights = np.ceil(rng.lognormal(0, 1.5, size)) if has("uneven weights") else np.ones(size)
    table = pd.DataFrame({"x": x, "level": level, "entry": entry, "count": weights})
    table = table.assign(time=np.minimum(time, 3), event=time < 3)
    sampled, full = (
        ps.fit(
            table,
            "time",
            "event",
            entry_col="entry",
            weights_col="count",
            breakpoints=ps.EqualWidth(num_intervals),
            num_particles=num_particles,
            subsample=subsample,
        )
        for subsample in (True, False)
    )
    return {
        "reported_error": sampled.diagnostics.subsample_error,
        "worst_mean_sd": float((np.abs(sampled.mean - full.mean) / full.sd).max()),
        "log_evidence": sampled.log_evidence - full.log_evidence,
    }
