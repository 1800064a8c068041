"""`prepare`, a compiled sampler and `to_fit`, against `ps.fit`, which runs on NumPy in float64."""

from functools import cache

import jax
import numpy as np
import pytest

import pslib_jax as ps
from experiments.support.cohorts import cohort
from pslib_jax import inference, model

CUTS = [1, 2, 3, 5]
MODELS = {
    "every term": ("frailty strata smooth offset entry weights ticks", {"static": ["arm"]}),
    "plugged in": ("smooth visits", {"evolution": ps.Learned(order=2, integrate=False)}),
    "given steps": ("offset entry", {"evolution": ps.RandomWalk(0.05)}),
}
SIGMAS = 4.5  # the largest of about a hundred normal errors stays below this


def prepare(features="", **options):
    study = cohort(200, features)
    options = {**study.arguments, "breakpoints": CUTS, **options}
    return ps.prepare(study.table, **options)


@cache
def sampled(name):
    """A problem and its posterior, in float32."""
    features, options = MODELS[name]
    problem = prepare(features, **options)
    smoother = jax.jit(inference.dense_smoother)
    return problem, smoother(jax.random.key(0), problem.data, problem.prior)


def effective_draws(*fits):
    """The size of one sample that is as noisy as the difference of these."""
    return 1 / sum(1 / fit.diagnostics.ess["paths"].min() + 1 / len(fit.paths) for fit in fits)


@pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_compiled_fit_agrees_with_fit(name):
    (problem, posterior), (features, options) = sampled(name), MODELS[name]
    study = cohort(200, features)
    ours, usual = problem.to_fit(posterior), study.fit(breakpoints=CUTS, **options)
    assert ours.method == "dense" and ours.names == problem.names == usual.names
    np.testing.assert_array_equal(problem.edges, usual.edges)
    reports, count = (ours.diagnostics, usual.diagnostics), effective_draws(ours, usual)

    error = np.hypot(*(report.mc_error for report in reports))
    assert (np.abs(ours.mean - usual.mean) < SIGMAS * error).all()
    np.testing.assert_allclose(ours.sd, usual.sd, rtol=SIGMAS / np.sqrt(2 * count))
    error = np.hypot(*(report.log_evidence_error for report in reports))
    assert abs(ours.log_evidence - usual.log_evidence) < SIGMAS * error

    assert list(ours.hyperparameters().index) == list(usual.hyperparameters().index)
    for hyperparameter, draws in usual._hyperparameters.items():
        gap = ours._hyperparameters[hyperparameter].mean() - draws.mean()
        assert abs(gap) <= SIGMAS * draws.std() / np.sqrt(count), hyperparameter

    rows, times = study.table[:8], [0.5, 2.5, 5.5]
    curves = [fit.predict_survival_function(rows, times).to_numpy() for fit in (ours, usual)]
    spread = np.asarray(model.survival_function(**usual.arrays(rows), times=times)).std(axis=0).T
    assert (np.abs(curves[0] - curves[1]) < SIGMAS * spread / np.sqrt(count)).all()


def test_the_result_is_an_ordinary_fit(tmp_path):
    problem, posterior = sampled("every term")
    fit, rows = problem.to_fit(posterior), cohort(200, MODELS["every term"][0]).table[:3]
    assert np.ptp(fit.paths[..., fit.names.index("arm")], axis=1).max() == 0
    fit.save(tmp_path / "fit.pslib")
    loaded = ps.load(tmp_path / "fit.pslib")
    assert loaded.predict_survival_function(rows).equals(fit.predict_survival_function(rows))
    assert "method=dense" in repr(loaded) and "seed" not in repr(loaded)


@pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")
@pytest.mark.parametrize("method", ["twisted", "pslib"])
def test_a_filters_posterior_becomes_a_fit_too(method):
    options = {"evolution": ps.RandomWalk(0.05), "breakpoints": CUTS}
    problem, smoother = prepare("offset entry", **options), getattr(inference, f"{method}_smoother")
    posterior = smoother(jax.random.key(0), problem.data, problem.prior, 2000)
    ours, usual = problem.to_fit(posterior), cohort(200, "offset entry").fit(**options)
    error = np.hypot(ours.diagnostics.mc_error, usual.diagnostics.mc_error)
    assert ours.method == method and (np.abs(ours.mean - usual.mean) < SIGMAS * error).all()
    error = np.hypot(ours.diagnostics.log_evidence_error, usual.diagnostics.log_evidence_error)
    assert abs(ours.log_evidence - usual.log_evidence) < SIGMAS * error  # the offsets' part too


@pytest.mark.parametrize(
    ("features", "evolution", "kind"),
    [
        ("", None, model.BlockPrior),
        ("frailty", ps.RandomWalk(0.1), model.Prior),
        ("strata", ps.RandomWalk(0.1), model.BlockPrior),
        ("frailty", ps.Learned(integrate=False), model.Prior),
        ("", ps.Learned(order=2, integrate=False), model.BlockPrior),
    ],
)
def test_the_arrays_are_jaxs_in_its_precision(features, evolution, kind, precision):
    problem = prepare(features, evolution=evolution)
    assert isinstance(problem.data, model.SurvivalData) and isinstance(problem.prior, kind)
    leaves = jax.tree.leaves((problem.data, problem.prior))
    assert all(isinstance(leaf, jax.Array) for leaf in leaves)
    assert {leaf.dtype.name for leaf in leaves if leaf.dtype.kind == "f"} == {precision}


def test_a_plugged_in_prior_has_the_variances_that_the_fit_reports():
    features, options = MODELS["plugged in"]
    problem = prepare(features, **options)
    modes = cohort(200, features).fit(breakpoints=CUTS, **options).hyperparameters()["median"]
    basis = np.asarray(problem.prior.fixed)  # (J, columns, unknowns)
    assert not problem.prior.learned
    for place, name in enumerate(problem.columns):
        if name in problem.names:  # a drift is the sd of the change from first to last
            change = np.linalg.norm(basis[-1, place] - basis[0, place])
            assert change == pytest.approx(modes[f"{name} drift"], rel=1e-5)
        else:
            sd = np.linalg.norm(basis[0, place])
            assert sd == pytest.approx(modes["s(age) roughness"], rel=1e-5)


def test_the_columns_are_named_in_the_samplers_order():
    problem, posterior = sampled("every term")
    assert problem.columns[:5] == ("Intercept", "age", "x", "arm", "s(age)[0]")
    assert problem.columns[-1] == "strata[3]" and len(problem.columns) == posterior.mean.shape[1]
    terms = "a smooth, an offset, the strata's mean covariates, strata and a frailty"
    for part in (terms, "BlockPrior", "x drift", "float32"):
        assert part in repr(problem)


def test_poor_weights_warn_with_the_remedy_of_the_pure_call():
    problem, posterior = sampled("every term")
    report, heavy = posterior.diagnostics, posterior._replace(pareto_k=np.float32(0.9))
    few = report._replace(ess={stage: 0 * ess + 12 for stage, ess in report.ess.items()})
    with pytest.warns(ps.InferenceWarning, match="heavy tail.*0.90.*max_passes="):
        problem.to_fit(heavy)
    with pytest.warns(ps.InferenceWarning, match="down to 12.*max_passes="):
        problem.to_fit(posterior._replace(diagnostics=few))
    even = report._replace(ess={stage: 0 * ess + 1950 for stage, ess in report.ess.items()})
    by_chance = posterior._replace(pareto_k=np.float32(0.75), diagnostics=even)
    assert not problem.to_fit(by_chance).diagnostics.warnings
    moved = heavy._replace(diagnostics=report._replace(num_moves=np.int32(5)))
    assert not problem.to_fit(moved).diagnostics.warnings


def test_what_is_not_one_run_on_this_problem_is_refused():
    problem, posterior = sampled("every term")
    broken = posterior.diagnostics._replace(finite=np.False_)
    for wrong, error, message in [
        (posterior.paths, TypeError, "Posterior or DensePosterior"),
        (jax.tree.map(lambda leaf: np.stack([leaf, leaf]), posterior), ps.DataError, "a batch"),
        (sampled("given steps")[1], ps.DataError, "another problem.*paths"),
        (posterior._replace(scales=posterior.scales[:, 1:]), ps.DataError, "another.*scales"),
        (posterior._replace(frailty_variance=None), ps.DataError, "another problem.*frailty"),
        (inference.Posterior(*posterior[:5]), ps.DataError, "comes from a filter"),
        (posterior._replace(scales=0 * posterior.scales + 1), ps.DataError, "integrate=False"),
        (posterior._replace(diagnostics=broken), ps.DataError, "broke down"),
    ]:
        with pytest.raises(error, match=message):
            problem.to_fit(wrong)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(problem.to_fit)(posterior)


@pytest.mark.parametrize(
    "option", ["method", "num_particles", "seed", "subsample", "devices", "progress"]
)
def test_an_option_of_the_sampler_is_refused(option):
    with pytest.raises(TypeError, match=f"runs no sampler.*{option}"):
        prepare(**{option: None})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "x + offset(90 + arm)"}, "too much for float32"),
        ({"formula": "I(x + 2000)", "initial": ps.Normal(0, 100)}, "than float32 can hold"),
    ],
)
def test_what_float32_would_change_needs_float64(options, message):
    with pytest.raises(ps.DataError, match=f"{message}.*jax_enable_x64"):
        prepare(**options)
    with jax.enable_x64(True):
        assert prepare(**options).data.survived.widths.dtype == np.float64
