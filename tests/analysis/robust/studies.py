"""Simulated tables, and summaries of fits, for the tests of robust intervals."""

import numpy as np
import pandas as pd

import pslib_jax as ps


def subjects(size, seed, cluster_size=1, spread=0.0):
    """`x` is the same throughout a cluster, whose log hazards share a term with sd `spread`."""
    random, cluster = np.random.default_rng(seed), np.arange(size) // cluster_size
    x, z = cluster % 2, random.normal(size=size)
    log_rate = 0.5 * x + 0.3 * z + spread * random.normal(size=size)[cluster]
    life, stay = random.exponential(np.exp(-log_rate)), random.uniform(0.3, 3, size)
    return pd.DataFrame(
        {
            "time": np.minimum(life, stay),
            "event": 1 * (life < stay),
            "x": x,
            "z": z,
            "id": np.arange(size),
            "cluster": cluster,
            "weight": random.lognormal(0, 0.7, size),
        }
    )


def fitted(table, **options):
    return ps.fit(table, "time", "event", **{"formula": "x + z"} | options)


def standard_errors(fit):
    """Those that the table of hazard ratios implies."""
    table = fit.hazard_ratios()
    return np.log(table["upper"] / table["lower"]).to_numpy() / (2 * 1.959964)


def exponential_influence(table, event, weights, cluster):
    """(clusters, 3): each cluster's pull on the estimates of a constant hazard's regression."""
    design = np.column_stack([np.ones(len(table)), table["x"], table["z"]])
    time, estimate = table["time"].to_numpy(), np.zeros(3)
    event, weights = np.asarray(event, float), np.asarray(weights, float)
    for _ in range(25):
        expected = time * np.exp(design @ estimate)
        bread = np.linalg.inv((design.T * weights * expected) @ design)
        scores = design * (weights * (event - expected))[:, None]
        estimate += bread @ scores.sum(axis=0)
    return pd.DataFrame(scores).groupby(np.asarray(cluster)).sum().to_numpy() @ bread
