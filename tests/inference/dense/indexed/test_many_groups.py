"""Random effects that are held by group, against quadrature and against the joint route."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pslib_jax as ps
from experiments.studies.groupings import Design
from pslib_jax import inference
from pslib_jax.analysis.sampling import dense_run
from pslib_jax.analysis.terms import group_effects
from pslib_jax.analysis.terms.random_effects import INTERCEPT_SD, SLOPE_SD
from tests.exact import assert_agrees

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning")
RUNS = 10
SMALL = {"breakpoints": [0.3, 1], "num_particles": 600}
WITH_SLOPE = "arm + random(group) + random(group, arm)"


def summary(fit):
    """Means and sds of the last interval's effects, of some groups' and of the scales."""
    sds = [it for name, it in sorted(fit._hyperparameters.items()) if name.startswith("random")]
    effects = [draws[:, :2] for _, draws in sorted(fit._term_draws.items())]
    draws = np.column_stack([fit.paths[:, -1], *effects, *sds])
    return np.concatenate([draws.mean(axis=0), draws.std(axis=0), [fit.log_evidence]])


def share(fit):
    """Of the weights' ESS in the particles, if one round of draws sufficed."""
    assert fit.diagnostics.num_moves == 0
    return fit.diagnostics.ess["filter"].min() / len(fit.paths)


def by_quadrature(events, times, copies):
    """The means and sds of the two effects and the two scales, and the log evidence.

    `events` and `times` are (kinds of group, 2 arms), and each kind has so many `copies`.
    """
    log_rates, step = np.linspace(-9, 6, 151, retstep=True)
    axes = *[np.linspace(-1.2, 1.2, 21)] * 2, *[np.linspace(0.1, 2, 23)] * 2
    intercept, effect, level_sd, slope_sd = axes
    by_arm = np.exp(events[..., None] * log_rates - times[..., None] * np.exp(log_rates))

    def kernel(means, sds):
        return step * stats.norm.pdf(log_rates, means[..., None, None], sds[:, None])

    treated = kernel(effect[:, None] + log_rates, slope_sd) @ by_arm[:, 1].T
    both = treated * by_arm[:, 0].T[:, None]
    by_kind = np.einsum("asv,bvtk->abstk", kernel(intercept, level_sd), both, optimize=True)
    grid = np.meshgrid(*axes, indexing="ij")
    log_density = copies * np.log(by_kind).sum(axis=-1) + stats.norm.logpdf(grid[:2]).sum(axis=0)
    for sd, unit in zip(grid[2:], (INTERCEPT_SD, SLOPE_SD), strict=True):
        log_density += np.log(2 * stats.t(5, scale=unit).pdf(sd))
    masses = np.exp(log_density - logsumexp(log_density))
    means = [(masses * values).sum() for values in grid]
    sds = [np.sqrt((masses * (it - mean) ** 2).sum()) for it, mean in zip(grid, means, strict=True)]
    return [*means, *sds, logsumexp(log_density) + sum(np.log(it[1] - it[0]) for it in axes)]


def test_small_groups_with_a_slope_have_the_posterior_of_quadrature():
    rng, kinds, copies, size = np.random.default_rng(0), 30, 5, 3
    levels, slopes = rng.normal(0, 0.9, (2, kinds, 1, 1))
    death = rng.exponential(size=(kinds, 2, size)) / np.exp(levels + slopes * [[0], [1]])
    time, event = np.minimum(death, 2), death < 2
    group, arm, _ = np.indices((copies * kinds, 2, size)).reshape(3, -1)
    outcomes = {"time": np.tile(time.ravel(), copies), "event": np.tile(event.ravel(), copies)}
    table = pd.DataFrame({"group": group, "arm": arm, **outcomes})
    options = {"breakpoints": [], "resolution": 0, "initial": ps.Normal([0, 0], [1, 1])}

    runs = []
    for seed in range(RUNS):
        with pytest.warns(ps.InferenceWarning, match="misses the data"):  # the copies' times tie
            fit = ps.fit(table, "time", "event", formula=WITH_SLOPE, seed=seed, **options)
        draws = np.column_stack([fit.paths[:, 0], *fit._hyperparameters.values()])
        runs.append([*draws.mean(axis=0), *draws.std(axis=0), fit.log_evidence])
    assert_agrees(runs, by_quadrature(event.sum(axis=2), time.sum(axis=2), copies), 0.03)


@pytest.mark.parametrize(
    ("features", "formula", "options"),
    [
        ({"visits": 0.5}, f"{WITH_SLOPE} + x + random(group, x)", {"lower_col": "lower"}),
        ({"others": 4, "other_sd": 0.4}, WITH_SLOPE, {"strata": "other"}),
        ({"others": 9, "other_sd": 0.4}, "arm + random(group) + random(other)", {"static": True}),
        ({"background": 0.2}, "arm + random(group)", {"expected_col": "rate"}),
        ({"sd": 0.0}, "x + random(group, x)", {"evolution": ps.RandomWalk(0.1)}),
    ],
)
def test_by_group_and_jointly_give_one_posterior(features, formula, options, monkeypatch):
    table, runs = Design(400, 12, slope_sd=0.4, **features).table(), []
    for most in (0, 100):
        monkeypatch.setattr(group_effects, "MOST_JOINT", most)
        every = {"formula": formula} | SMALL | options
        fits = [ps.fit(table, "time", "event", seed=seed, **every) for seed in range(RUNS)]
        runs.append([summary(fit) for fit in fits])
    assert not np.allclose(*runs)
    assert_agrees(np.subtract(*runs), 0, 0.2)


def test_a_thousand_groups_with_slopes_keep_even_weights():
    design = Design(4000, 1000, sd=0.7, slope_sd=0.5)
    fit = design.fit(**SMALL)
    assert share(fit) > 0.5
    for draws, truth in zip(list(fit._hyperparameters.values())[-2:], (0.7, 0.5), strict=True):
        assert abs(draws.mean() - truth) < 4 * draws.std() < 0.5


def test_the_skew_evens_the_weights_of_a_second_large_grouping(monkeypatch):
    design, options = Design(1000, 150, others=120, other_sd=0.8), SMALL | {"static": True}
    monkeypatch.setattr(dense_run, "_WANTED_ESS", 0.0)
    monkeypatch.setattr(dense_run, "_LEAST_ESS", 0.0)
    monkeypatch.setattr(dense_run, "HEAVY_TAIL", np.inf)
    assert share(design.fit(**options)) > 0.6  # it is about 0.3 with no skew


@pytest.mark.parametrize(
    ("others", "formula", "options", "message"),
    [
        (650, "random(group) + random(other)", {}, r"at most 600 .* random\(other\) has 6\d\d"),
        (20, "random(group)", {"frailty": "other"}, "With a frailty, .* at most 600"),
        (20, "random(group)", {"robust": True}, "With robust intervals, .* robust=False"),
        (130, "random(group)", {"strata": "other"}, "With 130 strata, .* at most 120"),
    ],
)
def test_too_many_joint_effects_are_refused(others, formula, options, message):
    table = Design(4000, 700, others=others).table()
    with pytest.raises(ps.DataError, match=message):
        ps.fit(table, "time", "event", formula=f"arm + {formula}", **options)


def test_some_dozens_of_strata_make_way_for_many_groups():
    table = Design(1500, 300, others=50).table()
    problem = ps.prepare(table, "time", "event", formula="arm + random(group)", strata="other")
    assert sum(name.startswith("strata") for name in problem.columns) == 50
    assert not any(name.startswith("random") for name in problem.columns)


def test_the_pure_functions_give_the_posterior_of_fit():
    table = Design(300, 20, slope_sd=0.4, others=5).table()
    options = {"formula": f"{WITH_SLOPE} + random(other)", "breakpoints": [1]}
    problem = ps.prepare(table, "time", "event", **options)
    keys = jax.random.split(jax.random.key(0), RUNS)
    posteriors = [inference.dense_smoother(key, problem.data, problem.prior, 1000) for key in keys]
    ours = [summary(problem.to_fit(posterior)) for posterior in posteriors]
    wanted = [summary(ps.fit(table, "time", "event", seed=it, **options)) for it in range(RUNS)]
    assert_agrees(np.subtract(ours, wanted), 0, 0.15)
    with pytest.raises(TypeError, match="only dense_smoother"):
        inference.replicate(keys, problem.data, problem.prior)


def test_replicate_gives_the_posterior_of_fit():
    """One interval and no slope keep the compiled program small."""
    table = Design(200, 10, sd=0.8).table()
    options = {"formula": "arm + random(group)", "breakpoints": []}
    problem = ps.prepare(table, "time", "event", **options)
    keys, size = jax.random.split(jax.random.key(0), RUNS), 2000
    runs = inference.replicate(
        keys, problem.data, problem.prior, size, method="dense", num_paths=size
    )
    sds, effects = INTERCEPT_SD * runs.scales[..., 0], runs.paths[:, :, 0, 1]
    # The paths are on the sampler's scale, so the effect is measured in its own sds.
    ours = sds.mean(axis=1), sds.std(axis=1), effects.mean(axis=1) / effects.std(axis=1)
    wanted = []
    for seed in range(RUNS):
        fit = ps.fit(table, "time", "event", seed=seed, **options)
        sd, effect = fit._hyperparameters["random(group) sd"], fit.paths[:, 0, 1]
        wanted.append([sd.mean(), sd.std(), effect.mean() / effect.std(), fit.log_evidence])
    assert_agrees(np.column_stack([*ours, runs.log_evidence]) - wanted, 0, 0.2)


def test_a_discount_near_one_gives_the_posterior_of_static_effects():
    table, options = Design(400, 40, sd=0.8).table(), {"formula": "arm + random(group)"} | SMALL
    runs = [
        [
            summary(ps.fit(table, "time", "event", seed=seed, evolution=evolution, **options))
            for seed in range(RUNS)
        ]
        for evolution in (ps.Discount(0.9999), ps.RandomWalk(0))
    ]
    assert_agrees(np.subtract(*runs), 0, 0.1)
