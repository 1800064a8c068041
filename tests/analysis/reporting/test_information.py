import numpy as np

from pslib_jax.analysis.reporting import information
from tests.analysis.handmade import EDGES, make_fit, make_table, widened


def test_the_weights_are_those_of_a_loop_over_the_risk_sets_of_uneven_strata(monkeypatch):
    monkeypatch.setattr(information, "_REFINEMENTS", 0)
    table = make_table()
    table["site"] = np.random.default_rng(0).geometric(0.08, len(table))
    fit = widened(make_fit(table, strata="site"))
    study, path, strata = fit._study, fit.paths.mean(axis=0), fit._strata.mean(axis=0)

    by_interval = np.zeros((len(path), 2, 2))
    for interval, stratum in np.ndindex(strata.shape):
        rows = study.stratum == stratum
        time = np.diff(np.minimum(study.exit[rows, None], EDGES))[:, interval]
        events = time * np.exp(study.design[rows] @ path[interval] + strata[interval, stratum])
        if events.any():
            spread = np.cov(study.design[rows, 1:].T, aweights=events, bias=True)
            by_interval[interval] += events.sum() * spread
    inverse = np.linalg.inv(by_interval.sum(axis=0))
    expected = np.diagonal(inverse @ by_interval @ inverse, axis1=1, axis2=2) / np.diag(inverse)

    (weights,) = information.period_weights(fit, EDGES[[0, -1]])
    np.testing.assert_allclose(weights, expected, atol=1e-5)  # the weights have a floor of 1e-6
