import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import pslib_jax as ps
from experiments.calibration import draw_table
from experiments.support import harness, studies
from pslib_jax.analysis.sampling import chain_run, dense_run, progress, random_walk
from pslib_jax.inference.dense import gaussian

CUTS = np.array([0.25, 0.5, 1.0, 1.5])
STEADY = np.tile([-0.5, 0.5, -0.5], (5, 1))


def table(path=STEADY, size=200):
    return draw_table(np.random.default_rng(0), path, CUTS, size)


FAMILIES = table().assign(id=np.arange(200) // 4)


def fit(data=None, **options):
    return ps.fit(
        table() if data is None else data, "time", "event", **{"breakpoints": CUTS, **options}
    )


def assert_same_means(first, second):
    """Within Monte Carlo error, which must itself be small enough for that to mean something."""
    error = np.hypot(first.diagnostics.mc_error, second.diagnostics.mc_error)
    assert (error < 0.1 * second.sd).all()
    assert (np.abs(first.mean - second.mean) < 4 * error).all()


def tail_shape(log_weights):
    """SciPy's fit of a generalised Pareto to the largest weights, and its standard error."""
    count = int(np.ceil(3 * np.sqrt(len(log_weights))))
    cutoff, *tail = np.exp(np.sort(log_weights.astype(float))[-count - 1 :] - log_weights.max())
    shape = stats.genpareto.fit((tail - cutoff) / np.median(tail - cutoff), floc=0)[0]
    return shape, (1 + shape) / np.sqrt(count)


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

    report, mean = result.diagnostics, moment(1) / moment(0)
    sd, count = np.sqrt(moment(2) / moment(0) - mean**2), len(result.paths)
    assert abs(result.mean[0, 0] - mean) < 4 * report.mc_error[0, 0] < 4 * sd / np.sqrt(count)
    assert result.sd[0, 0] == pytest.approx(sd, rel=4 / np.sqrt(2 * count))
    assert report.log_evidence_error < 1 / np.sqrt(count)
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
        paper, default = fit(method="pslib"), fit(evolution=ps.Learned(integrate=False))
    np.testing.assert_allclose(paper.prior.cov, default.prior.cov)
    assert paper.method == "pslib" and "forward" in paper.diagnostics.ess
    assert_same_means(paper, default)
    for options in ({"static": ["x"]}, {"evolution": ps.RandomWalk([0.1, 0, 0.1])}):
        with pytest.raises(ps.DataError, match="method='auto'"):
            fit(method="pslib", **options)


@pytest.mark.parametrize(
    ("method", "options", "ran"),
    [
        ("auto", {}, "dense"),
        ("auto", {"evolution": ps.RandomWalk(0.1)}, "dense"),
        ("twisted", {"evolution": ps.RandomWalk(0.1)}, "twisted"),
        ("twisted", {"evolution": ps.Learned(integrate=False), "static": ["x"]}, "twisted"),
        ("twisted", {"evolution": ps.Learned(integrate=False, widths=True)}, "twisted"),
        ("twisted", {}, "dense"),
        ("twisted", {"evolution": ps.Learned(order=2, integrate=False)}, "dense"),
        ("twisted", {"evolution": ps.RandomWalk(0.1), "formula": "s(x)"}, "dense"),
        ("twisted", {"evolution": ps.RandomWalk(0.1), "data": FAMILIES, "frailty": "id"}, "dense"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_method_chooses_a_sampler_and_never_changes_the_model(method, options, ran):
    result, dense = fit(method=method, **options), fit(method="dense", seed=1, **options)
    assert (result.method, dense.method) == (ran, "dense")
    assert np.isfinite(result.diagnostics.pareto_k) == (ran == "dense")  # the chain has none
    assert_same_means(result, dense)
    error = np.hypot(result.diagnostics.log_evidence_error, dense.diagnostics.log_evidence_error)
    assert abs(result.log_evidence - dense.log_evidence) < 4.5 * error


def test_dense_keeps_a_model_that_auto_hands_to_the_chain(monkeypatch):
    monkeypatch.setattr(dense_run._Quality, "suffices", lambda *_: False)
    options = {"evolution": ps.RandomWalk(0.1)}
    dense = fit(method="dense", num_particles=300, **options)
    assert fit(**options).method == "twisted"
    assert dense.method == "dense" and dense.diagnostics.num_moves


def test_a_refit_compiles_nothing():
    study = studies.trace()
    first = study.fit()
    with harness.compilations() as compiled:
        study.fit(seed=1)
        study.fit(evolution=ps.Discount(0.6))
        smaller = study._replace(table=study.table[:-70]).fit()
    assert len(smaller.edges) < len(first.edges)
    assert not compiled


def test_a_default_fit_compiles_nothing_at_all():
    with harness.compilations() as compiled:
        fit(table(size=313), breakpoints=None).time_variation()
        assert not compiled
        jax.jit(lambda value: value + 1)(0.0)
    assert compiled  # so the watch was working


def test_an_unlucky_draw_is_pooled_with_more_and_never_thrown_away(monkeypatch):
    draw, drawn = dense_run.weighted_draws, []

    def one_heavy_weight(*args):
        drawn.append(draws := draw(*args))
        if len(drawn) == 1:
            draws.log_weights[0] = np.median(draws.log_weights) + np.log(80)
        return draws

    monkeypatch.setattr(dense_run, "weighted_draws", one_heavy_weight)
    result = fit()
    pooled = np.concatenate([draws.log_weights for draws in drawn])
    assert len(drawn) > 1 and len(result.paths) == 2000
    assert result.log_evidence == pytest.approx(special.logsumexp(pooled) - np.log(len(pooled)))
    # The two estimators see the same weights, so they differ by less than a standard error.
    shape, error = tail_shape(pooled)
    assert result.diagnostics.pareto_k == pytest.approx(shape, abs=error)


@pytest.mark.parametrize("shape", [0.05, 0.4])
def test_pareto_k_is_the_shape_of_the_weights_tail(monkeypatch, shape):
    draw = dense_run.weighted_draws

    def with_known_tail(*args):
        draws, count = draw(*args), 2000
        excess = stats.genpareto(shape).ppf((np.arange(count) + 0.5) / count)
        return draws._replace(log_weights=np.log(5 + excess))

    monkeypatch.setattr(dense_run, "weighted_draws", with_known_tail)
    # The estimate is drawn towards 0.5, with the weight of 10 beside the tail's 135.
    assert fit().diagnostics.pareto_k == pytest.approx(shape, abs=0.5 * 10 / 145 + 1 / 135)


def test_padding_does_not_switch_the_chains_moves_off():
    """Discounting inflates the variance of the empty intervals without bound."""
    cov, ones = np.append(np.ones(5), np.full(3, 1e9)), np.ones(8)
    report = SimpleNamespace(
        ess={"paths": jnp.asarray(ones)}, mc_error=jnp.asarray(ones), finite=True
    )
    collapsed = SimpleNamespace(diagnostics=report, paths=np.zeros(2000), sd=jnp.asarray(ones))
    assert chain_run._needs_moves(collapsed, SimpleNamespace(cov=jnp.asarray(cov)), 5)
    assert not chain_run._needs_moves(collapsed, SimpleNamespace(cov=jnp.asarray(cov)), 6)


def test_both_back_ends_find_one_mode_of_the_drifts():
    """With equal widths the walks are the same, and only the dense sampler takes `widths`."""
    options = {"breakpoints": ps.EqualWidth(5), "data": table(size=230)}
    chain, dense = (
        fit(evolution=ps.Learned(integrate=False, widths=it), **options) for it in (False, True)
    )
    # The chain stops within 0.03 posterior sd of the mode, and a log drift's sd is about 1.
    np.testing.assert_allclose(chain.hyperparameters(), dense.hyperparameters(), rtol=0.05)


def test_the_seed_and_nothing_else_sets_the_draws():
    np.testing.assert_array_equal(fit().paths, fit(table().sample(frac=1, random_state=0)).paths)
    assert not np.allclose(fit().paths, fit(seed=1).paths)


def test_long_work_shows_progress_can_be_interrupted_and_gives_the_same_fit(monkeypatch, capsys):
    whole = fit()
    monkeypatch.setattr(progress, "_LONG", 0)
    stepped = fit(progress=True)
    assert "weighing the draws" in capsys.readouterr().err
    np.testing.assert_allclose(stepped.mean, whole.mean, atol=1e-5)

    def interrupt(bar, steps):
        if bar.desc == "weighing the draws":
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(progress=True)


class TestWarnings:
    def test_a_healthy_fit_has_none(self):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert fit().diagnostics.converged

    def test_too_few_particles(self):
        with pytest.warns(ps.InferenceWarning, match="effective sample size.*num_particles"):
            ps.fit(table(), "time", "event", breakpoints=CUTS, num_particles=40)

    @pytest.mark.parametrize("initial", [None, ps.Normal(0, 100)])
    @pytest.mark.parametrize("seed", range(4))
    def test_a_level_with_no_events(self, initial, seed):
        data = table().assign(event=lambda frame: frame["event"] & (frame["rare"] == 0))
        with pytest.warns(ps.InferenceWarning, match="prior decides .*'rare'"):
            assert np.isfinite(fit(data, initial=initial, seed=seed).paths).all()

    def test_a_variance_that_discounting_blows_up(self):
        data = table()
        data.loc[(data["rare"] == 1) & (data["time"] > 0.25), ["time", "event"]] = 0.25, False
        with pytest.warns(ps.InferenceWarning, match="prior decides .*'rare' in .* intervals"):
            fit(data, evolution=ps.Discount(0.2))

    def test_an_optimiser_that_did_not_settle(self, monkeypatch):
        monkeypatch.setattr(random_walk, "_PROPOSAL_GAP", -1.0)
        monkeypatch.setattr(gaussian, "MAX_ITERATIONS", 1)
        with pytest.warns(ps.InferenceWarning, match="did not settle"):
            assert not fit(evolution=ps.RandomWalk(0.1)).diagnostics.converged
        with pytest.warns(ps.InferenceWarning, match="did not settle"):
            assert not fit(evolution=ps.Learned(2, integrate=False)).diagnostics.converged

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
        (lambda: ps.Learned(order=3), "1 or 2"),
        (lambda: ps.Learned(integrate="no"), "True or False"),
        (lambda: fit(subsample=0.1), "True or False"),
        (lambda: fit(devices=2), "jax.devices"),
        (lambda: fit(method="pslib", strata="rare"), "cannot fit strata.*auto"),
        (lambda: fit(method="pslib", formula="s(x)"), "cannot fit a smooth"),
        (lambda: fit(formula="offset(1000 * x)"), "offset.*log"),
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
