import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pslib_jax as ps
from experiments.calibration import draw_table
from experiments.support import harness, studies
from pslib_jax.analysis.assessment import variation
from pslib_jax.analysis.sampling import progress, random_walk

CUTS = np.array([0.25, 0.5, 1.0, 1.5])
STEADY = np.tile([-0.5, 0.5, -0.5], (5, 1))


def table(path=STEADY, size=200):
    return draw_table(np.random.default_rng(0), path, CUTS, size)


def fit(data=None, **options):
    return ps.fit(
        table() if data is None else data, "time", "event", **{"breakpoints": CUTS, **options}
    )


def test_a_given_prior_comes_back_on_the_users_scale():
    step = np.array([[0.2, 0.01, 0], [0.01, 0.1, 0], [0, 0, 0.3]])
    data = table().assign(x=lambda frame: 3 * frame["x"] + 5)
    result = fit(
        data,
        formula="x + rare",
        evolution=ps.RandomWalk(step),
        initial=ps.Normal([1, 0, 2], [9, 4, 16]),
    )
    np.testing.assert_allclose(result.prior.mean, [1, 0, 2], atol=1e-12)
    np.testing.assert_allclose(result.prior.cov, [np.diag([9, 4, 16]), *[step] * 4], atol=1e-12)
    assert not jax.config.jax_enable_x64


def test_one_rate_matches_quadrature_evidence_included():
    data = table(size=20)
    result = fit(data, formula="1", breakpoints=[], initial=ps.Normal(1, 4))

    def moment(power):
        def density(b):
            return np.exp(data["event"].sum() * b - data["time"].sum() * np.exp(b)) * stats.norm(
                1, 2
            ).pdf(b)

        return integrate.quad(lambda b: b**power * density(b), -5, 3, epsabs=0)[0]

    report = result.diagnostics
    assert abs(result.mean[0, 0] - moment(1) / moment(0)) < 4 * report.mc_error[0, 0]
    assert abs(result.log_evidence - np.log(moment(0))) < 4 * report.log_evidence_error


@pytest.mark.parametrize("evolution", [ps.Learned(), ps.Discount(0.6), ps.RandomWalk(0.1)])
@pytest.mark.parametrize("static", ["x", "Intercept"])
def test_static_effects_are_exactly_constant(evolution, static):
    result = fit(evolution=evolution, static=[static])
    spread = np.ptp(result.paths, axis=1).max(axis=0)
    if static == "x":
        assert spread[1] == 0 and not result.prior.cov[1:, 1].any()
    np.testing.assert_array_equal(spread < 1e-12, [name == static for name in result.names])


def test_pslib_runs_with_learned_variances_and_says_what_it_cannot_do():
    with harness.recorded_in_results():
        paper, default = fit(method="pslib"), fit()
    np.testing.assert_allclose(paper.prior.cov, default.prior.cov)
    error = np.hypot(paper.diagnostics.mc_error, default.diagnostics.mc_error)
    assert (np.abs(paper.mean - default.mean) < 4 * error).all()
    for options in ({"static": ["x"]}, {"evolution": ps.RandomWalk([0.1, 0, 0.1])}):
        with pytest.raises(ps.DataError, match="twisted"):
            fit(method="pslib", **options)


def test_a_refit_compiles_nothing():
    study = studies.trace()
    first = study.fit()
    with harness.compilations() as compiled:
        study.fit(seed=1)
        study.fit(evolution=ps.Discount(0.6))
        smaller = study._replace(table=study.table[:-70]).fit()
    assert len(smaller.edges) < len(first.edges)
    assert not compiled


def test_one_unlucky_draw_is_repeated_with_the_code_at_hand(monkeypatch):
    smoother, results = ps.inference.twisted_smoother, []

    def unlucky_once(*args, **kwargs):
        results.append(posterior := smoother(*args, **kwargs))
        if len(results) > 1:
            return posterior
        ess = {stage: np.ones(values.shape) for stage, values in posterior.diagnostics.ess.items()}
        return posterior._replace(diagnostics=posterior.diagnostics._replace(ess=ess))

    usual = fit()
    monkeypatch.setattr(ps.inference, "twisted_smoother", unlucky_once)
    with harness.compilations() as compiled:
        again = fit()
    assert len(results) == 2 and not np.array_equal(again.mean, usual.mean)
    assert again.diagnostics.ess.min(axis=None) > 1000 and not compiled


def test_the_seed_and_nothing_else_sets_the_draws():
    np.testing.assert_array_equal(fit().paths, fit(table().sample(frac=1, random_state=0)).paths)
    assert not np.allclose(fit().paths, fit(seed=1).paths)


def test_long_work_shows_progress_can_be_interrupted_and_gives_the_same_fit(monkeypatch, capsys):
    whole = fit()
    monkeypatch.setattr(progress, "_LONG", 0)
    stepped = fit(progress=True)
    assert "twisted filter" in capsys.readouterr().err
    np.testing.assert_allclose(stepped.mean, whole.mean, atol=1e-5)

    def interrupt(bar, steps):
        if bar.desc == "twisted filter":
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(progress=True)


def test_time_variation_tells_a_changing_effect_from_a_steady_one():
    path = STEADY.copy()
    path[:, 1] = [1.5, 1, 0, -0.5, -1]
    result = fit(table(path)).time_variation()
    assert result.loc["x", "verdict"] == "varies" and result.loc["x", "log_bayes_factor"] > 5
    assert (fit().time_variation()["log_bayes_factor"] < np.log(3)).all()


def test_the_bayes_factor_is_the_integral_over_the_half_cauchy():
    def log_ratio(sd):
        return stats.norm(0, np.hypot(0.5, sd)).logpdf(2) - stats.norm(0, 0.5).logpdf(2)

    exact = integrate.quad(lambda sd: np.exp(log_ratio(sd)) * stats.halfcauchy.pdf(sd), 0, np.inf)[
        0
    ]
    log_factor, _ = variation._integrate(log_ratio(np.exp(variation._GRID)))
    np.testing.assert_allclose(log_factor, np.log(exact), atol=0.02)


class TestWarnings:
    def test_a_healthy_fit_has_none(self):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert fit().diagnostics.converged

    def test_too_few_particles(self):
        with pytest.warns(ps.InferenceWarning, match="effective sample size.*num_particles"):
            ps.fit(table(), "time", "event", breakpoints=CUTS, num_particles=40)

    @pytest.mark.parametrize("initial", [None, ps.Normal(0, 100)])
    def test_a_level_with_no_events(self, initial):
        data = table().assign(event=lambda frame: frame["event"] & (frame["rare"] == 0))
        with pytest.warns(ps.InferenceWarning, match="prior decides .*'rare'"):
            assert np.isfinite(fit(data, initial=initial).paths).all()

    def test_a_variance_that_discounting_blows_up(self):
        data = table()
        data.loc[(data["rare"] == 1) & (data["time"] > 0.25), ["time", "event"]] = 0.25, False
        with pytest.warns(ps.InferenceWarning, match="prior decides .*'rare' in .* intervals"):
            fit(data, evolution=ps.Discount(0.2))

    def test_an_optimiser_that_did_not_settle(self, monkeypatch):
        monkeypatch.setattr(random_walk, "_PROPOSAL_GAP", -1.0)
        with pytest.warns(ps.InferenceWarning, match="did not settle"):
            assert not fit(evolution=ps.RandomWalk(0.1)).diagnostics.converged

    def test_a_constant_column_is_left_to_the_prior(self):
        data = table().assign(group=pd.Categorical(["a", "b"] * 100))
        with harness.recorded_in_results():
            result = fit(data, formula="C(group, levels=['a', 'b', 'c'])")
        assert "[T.c]" in result.diagnostics.warnings[0] and np.isfinite(result.paths).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.Discount(1), "between 0 and 1"),
        (lambda: ps.Discount(float("nan")), "between 0 and 1"),
        (lambda: ps.Discount("0.5"), "between 0 and 1"),
        (lambda: ps.RandomWalk([[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: ps.RandomWalk(-1e-20), "positive semi-definite"),
        (lambda: ps.RandomWalk([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: ps.Normal(np.inf, 1), "finite"),
        (lambda: fit(initial=ps.Normal([0, 0], 1)), "Intercept, x, rare"),
        (lambda: fit(table().eval("x = x + 1e9"), initial=ps.Normal(0, 100)), "'x'.*units"),
        (lambda: fit(evolution=0.5), "Discount"),
        (lambda: fit(static=["y"]), "'y'.*x, rare"),
        (lambda: fit(method="nuts"), "twisted"),
        (lambda: fit(num_particles=0), "num_particles"),
        (lambda: fit(seed=-1), "seed"),
        (lambda: fit(breakpoints=[1, 0.5]), "(?i)cut points|breakpoints"),
        (lambda: fit(num_particles=10**9), "GB.*fewer particles"),
        (lambda: fit(initial=ps.Normal(1e4, 1e-6)), "broke down"),
    ],
)
def test_impossible_arguments_are_refused(call, message):
    with pytest.raises(ps.DataError, match=message):
        call()
