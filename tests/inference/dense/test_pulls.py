"""Stein's identity must hold under the surrogate's weights, whatever the model."""

import numpy as np
import pytest
from scipy import stats

import pslib_jax as ps
from experiments.support.cohorts import cohort
from pslib_jax.analysis.sampling import dense_run
from pslib_jax.inference.dense import pulls

CASES = {
    "drifts": ("entry", {}),
    "given prior": ("entry", {"evolution": ps.RandomWalk(0.2)}),
    "every term": ("frailty strata smooth visits", {}),
    "few groups": ("frailty", {"static": True}),
    "many strata": ("strata", {"strata": ["site", "ward"]}),
    "fine unknowns": ("entry", {"breakpoints": ps.EqualWidth(300)}),
}


def assert_identity(pulled):
    """For h = 1 and h = tanh, in the first and the last interval."""
    weights, ends = pulled.surrogate_weights, np.s_[:, [0, -1]]
    values, fields = pulled.deviations[ends], pulled.fields[ends]
    variance, pull = (pulled.directions[ends] * fields) @ pulled.variances, fields @ pulled.pulls
    sd = values.std(axis=2, keepdims=True)
    h = np.tanh(values / sd)
    terms = np.array([pull, variance * (1 - h**2) / sd + pull * h]) / sd * weights
    errors = np.sqrt((terms**2).sum(axis=-1))
    assert errors.max() < 0.04
    assert (np.abs(terms.sum(axis=-1)) < stats.norm.isf(1e-4 / errors.size) * errors).all()


@pytest.mark.parametrize("name", CASES)
def test_the_identity_holds(name):
    features, options = CASES[name]
    options = {"breakpoints": [1, 2], "num_particles": 8000, "method": "dense", **options}
    study = cohort(300, features, groups=10)
    study.table["ward"] = np.arange(300) % 25
    pulled = study.fit(**options)._pulled
    assert_identity(pulled)
    if name == "fine unknowns":
        assert len(pulled.pulls) < pulled.centre.size


def test_the_cubic_term_brings_the_surrogate_close_to_the_posterior(monkeypatch):
    def distance():
        pulled = cohort(300).fit(breakpoints=[1, 2])._pulled
        return np.linalg.norm(pulled.weights - pulled.surrogate_weights)

    close = distance()
    monkeypatch.setattr(dense_run, "_CUBIC_WORK", 0)
    assert close < distance() / 2


def test_the_cubic_terms_gradient_is_that_of_its_value():
    rng = np.random.default_rng(0)
    rows, path, nudge = rng.normal(size=(2, 9, 3)), *rng.normal(size=(2, 2, 3, 40))
    cubic = pulls.Cubic(np.einsum("jip,jiq,jir->jpqr", rows, rows, rows), rows.mT @ rows / 20)
    above, below = (pulls._cubic_term(cubic, path + step * nudge)[0] for step in (1e-6, -1e-6))
    slopes = (pulls._cubic_term(cubic, path)[1] * nudge).sum(axis=(0, 1))
    np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-5, atol=1e-6)


def test_thinning_keeps_both_distributions():
    draws = np.random.default_rng(0).normal(size=40_000)
    weights = np.exp(np.outer([0.5, -0.5], draws))  # of N(0.5, 1) and N(-0.5, 1)
    picks, kept = pulls._thinned(weights / weights.sum(axis=1, keepdims=True), 10_000)
    error = np.sqrt((kept**2).sum(axis=1) + (weights**2).sum(axis=1) / weights.sum(axis=1) ** 2)
    assert (np.abs(kept @ draws[picks] - [0.5, -0.5]) < 4 * error).all()
