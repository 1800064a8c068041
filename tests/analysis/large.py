"""A study large enough for the summaries' shortcuts, with a tight posterior. No sampler runs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pslib_jax.analysis.record import FRAILTY_VARIANCE
from tests.analysis.handmade import make_fit

NUM_RARE = 6


def large_table(count=3000, seed=0):
    """Heavy ties, uneven weights, sites and families, and a level that only the first rows have."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, count))
    death = np.ceil(4 * rng.exponential(np.exp(1 - x / 2))) / 4
    end = rng.integers(1, 7, count)
    return pd.DataFrame(
        {
            "time": np.minimum(death, end),
            "dead": death <= end,
            "x": x,
            "z": z,
            "arm": rng.integers(0, 2, count),
            "rare": 1.0 * (np.arange(count) < NUM_RARE),
            "w": rng.geometric(0.6, count),
            "site": rng.geometric(0.3, count).clip(max=12),
            "family": rng.geometric(0.02, count),
        }
    )


def large_fit(table, *, sd=0.02, draws=400, num_intervals=15, seed=1, profiles=False, **reading):
    """Skewed draws of random walks, whose sds are near `sd`, but for the rare level's."""
    rng, edges = np.random.default_rng(seed), np.linspace(0, 6, num_intervals + 1)

    def walks(length, width):
        steps = (rng.gamma(100, size=(draws, length, width)) - 100) / 10
        return sd * (steps[:, :1] + steps.cumsum(axis=1) / length**0.5) / 2

    reading = {"formula": "x + arm + rare + offset(z / 5)", **reading}
    fit = make_fit(table, edges=edges, draws=draws, **reading)
    study, paths = fit._study, walks(num_intervals, len(fit.names))
    paths[..., fit.names.index("rare")] *= 0.8 / sd
    paths[..., 0] -= 1 + edges[1:] / 10
    paths[..., fit.names.index("x")] += 0.5
    paths[..., fit.names.index("arm")] += 0.4 - edges[1:] / 10
    parts = {"paths": paths, "mean": paths.mean(axis=0), "sd": paths.std(axis=0)}
    if study.basis.shape[1]:
        parts["_curves"] = walks(1, study.basis.shape[1])[:, 0] / np.abs(study.basis).sum(1).mean()
    if count := len(study.schema.strata) * bool(study.schema.strata_cols):
        parts["_strata"] = walks(2 if profiles else num_intervals, count) + rng.normal(
            0, 0.2, count
        )
        if profiles:
            parts["_strata_profiles"] = np.column_stack([edges[1:] / 6, 1 - edges[1:] / 6])
    if len(study.groups):
        parts["_hyperparameters"] = {FRAILTY_VARIANCE: 0.3 * np.exp(rng.normal(0, 0.1, draws))}
    return replace(fit, **parts)
