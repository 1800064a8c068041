"""`ps.fit(method="pslib")` against quadrature: right and silent, or else it warns."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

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


@pytest.mark.parametrize("least", [[500], [60, 500], [2] * 6])
def test_a_spoilt_run_is_pooled_with_more_and_never_thrown_away(monkeypatch, least):
    smoother, runs = inference.pslib_smoother, []

    def spoilt(*arguments, **options):
        runs.append(result := smoother(*arguments, **options))
        ess = result.diagnostics.ess
        ess["backward"] = ess["backward"].at[0].set(least[len(runs) - 1])
        return result

    monkeypatch.setattr(inference, "pslib_smoother", spoilt)
    result = fit(falling_hazard(), ps.RandomWalk(0.1))
    evidence, means = np.array([(run.log_evidence, run.mean[0, 0]) for run in runs]).T
    shares = special.softmax(evidence)
    assert len(set(means)) == len(least)
    assert result.mean[0, 0] == pytest.approx(shares @ means)
    assert result.log_evidence == pytest.approx(special.logsumexp(evidence) - np.log(len(runs)))
    assert result.diagnostics.ess["backward"].min() == pytest.approx(1 / (shares**2 / least).sum())
    assert doubts_the_sample(result) == (len(least) == 6)
