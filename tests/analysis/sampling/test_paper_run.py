"""`ps.fit(method="pslib")` against quadrature: right and silent, or else it warns."""

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax import inference
from tests.inference.paper.baseline import EDGES, falling_hazard, quadrature

# These priors are chosen to be hard for the sampler, and get warnings of their own.
pytestmark = pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")


def doubts_the_sample(result):
    return any("effective sample" in text for text in result.diagnostics.warnings)


def fit(rows, evolution, seed=0):
    return ps.fit(
        pd.DataFrame({name: rows[name] for name in ("time", "event")}),
        "time",
        "event",
        formula="1",
        breakpoints=EDGES[1:-1],
        evolution=evolution,
        initial=ps.Normal(0, 100),
        method="pslib",
        seed=seed,
    )


@pytest.mark.parametrize("evolution", [ps.Discount(0.3), ps.Discount(0.9), ps.RandomWalk(1e-4)])
def test_a_falling_hazard_is_followed_with_honest_errors(evolution):
    rows = falling_hazard()
    results = [fit(rows, evolution, seed) for seed in range(10)]
    truth = quadrature(rows, results[0].prior.cov.ravel(), np.linspace(-7, 1, 1201))
    errors = np.array([result.mean[:, 0] - truth.mean for result in results])
    claimed = np.array([result.diagnostics.mc_error[:, 0] for result in results])
    assert np.abs(errors / truth.sd).max() < 0.15
    assert 0.2 < np.sqrt(np.mean((errors / claimed) ** 2)) < 1.5
    for result in results:
        report = result.diagnostics
        assert report.converged and not doubts_the_sample(result)
        assert abs(result.log_evidence - truth.log_evidence) < 4 * report.log_evidence_error


@pytest.mark.parametrize(("variance", "is_hard"), [(1, False), (100, True), (300, True)])
def test_it_warns_of_a_tail_that_the_particles_miss(variance, is_hard):
    """With no event after the first interval, the later hazards have only an upper bound."""
    rows = falling_hazard()
    rows["event"] &= rows["time"] < 1
    truth = quadrature(rows, [100] + [variance] * 7, np.linspace(-260, 2, 1311))
    results = [fit(rows, ps.RandomWalk(variance), seed) for seed in range(10)]
    worst = max((np.abs(result.mean[:, 0] - truth.mean) / truth.sd).max() for result in results)
    assert (worst > 0.2) == is_hard
    for result in results:
        assert doubts_the_sample(result) == is_hard


@pytest.mark.parametrize(
    ("least", "calls", "kept"), [([500], 1, 500), ([9, 500], 2, 500), ([9, 15, 3], 3, 15)]
)
def test_a_spoilt_run_is_made_again_and_the_best_is_kept(monkeypatch, least, calls, kept):
    smoother, means = inference.pslib_smoother, []

    def spoilt(*arguments, **options):
        result = smoother(*arguments, **options)
        ess = result.diagnostics.ess
        ess["backward"] = ess["backward"].at[0].set(least[len(means)])
        means.append(float(result.mean[0, 0]))
        return result

    monkeypatch.setattr(inference, "pslib_smoother", spoilt)
    result = fit(falling_hazard(), ps.RandomWalk(0.1))
    assert len(set(means)) == calls
    assert result.diagnostics.ess["backward"].min() == kept
    assert doubts_the_sample(result) == (kept < 100)
