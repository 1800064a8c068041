"""The dense sampler against quadrature, traced under JAX and eagerly on NumPy arrays."""

import re
from functools import cache

import chex
import jax
import numpy as np
import pytest
from scipy import special, stats

from pslib_jax import inference, model
from pslib_jax.inference.dense import smoother
from pslib_jax.inference.dense.draws import build_target, draw_noise, weigh, weighted_draws
from pslib_jax.inference.dense.gaussian import dense_gaussian
from pslib_jax.inference.dense.proposal import build_proposal
from pslib_jax.model.likelihood import nonlinear_term
from pslib_jax.smc.arrays import fold_in
from tests import exact

EDGES, GROUPS, SIZE = np.array([0.0, 1, 3]), 5, 30
RUNS = 64
FAMILIES = [(), ("lower",), ("groups",), ("lower", "groups")]


def rows(family):
    """A hazard that falls steeply, with delayed entry, weights and offsets."""
    rng = np.random.default_rng(1)
    entry = rng.uniform(0, 0.5, SIZE) * (rng.random(SIZE) < 0.3)
    time = entry + rng.exponential(size=SIZE) ** 2
    event, time = time < 3, np.minimum(time, 3)
    optional = {
        "lower": np.maximum(time - rng.choice([0, 0.4, 2], SIZE), entry),
        "groups": np.argsort(time).argsort() // 3 % GROUPS,
    }
    given = {"weights": rng.choice([1, 1, 2.0], SIZE), "offset": rng.normal(0, 0.3, SIZE)}
    return {
        "time": time,
        "event": event,
        "entry": entry,
        **given,
        **{k: optional[k] for k in family},
    }


def prior():
    """The first log hazard is N(0, 1.5^2), and the step to the second has an unknown scale."""
    one = np.ones((1, 1))
    return model.block_prior(
        [0.0], model.block(np.ones((2, 1)), 1.5 * one), [model.block(model.walk([0, 1]), one)]
    )


@cache
def quadrature(family):
    """Posterior means of both log hazards, their squares, the scale and the frailty's sd."""
    data, axis = rows(family), np.linspace(-3.5, 7, 61)
    first, second = (grid.ravel() for grid in np.meshgrid(axis, axis, indexing="ij"))
    lower = np.where(data["event"], data.get("lower", data["time"]), data["time"])

    def hazard(start, stop):
        spent = np.minimum(stop[:, None], EDGES[1:]) - np.maximum(start[:, None], EDGES[:-1])
        return np.exp(data["offset"])[:, None] * (np.maximum(spent, 0) @ np.exp([first, second]))

    survived, span = hazard(data["entry"], lower), hazard(lower, data["time"])
    at_exit = np.where(data["time"][:, None] <= 1, first, second) + data["offset"][:, None]

    def by_row(w):
        with np.errstate(divide="ignore"):
            ending = np.where(span > 0, np.log(-np.expm1(-w * span)), at_exit + np.log(w))
        return data["weights"][:, None] * (data["event"][:, None] * ending - w * survived)

    likelihood, sds = np.exp(by_row(1.0).sum(axis=0))[None], np.zeros(1)
    if "groups" in family:
        sds = stats.expon.ppf((np.arange(60) + 0.5) / 60)
        logs, member = (
            np.sinh(np.linspace(-3.5, 2, 201)),
            data["groups"] == np.arange(GROUPS)[:, None],
        )
        ends = np.exp(np.concatenate([[-np.inf], (logs[1:] + logs[:-1]) / 2, [np.inf]]))
        masses = np.diff(special.gammainc(sds[:, None] ** -2, ends / sds[:, None] ** 2))
        groups = np.exp([member @ by_row(w) for w in np.exp(logs)])
        likelihood = np.tensordot(masses, groups, 1).prod(axis=1) / len(sds)
    # A step's prior has a peak at 0 that no grid resolves, so integrate it against a hat.
    scales, width = stats.t(5).ppf(0.5 + (np.arange(400)[:, None] + 0.5) / 800), axis[1] - axis[0]
    steps = np.arange(-60, 61) * width
    ramp = [
        scales * stats.norm.pdf(x / scales) + x * stats.norm.cdf(x / scales)
        for x in (steps - width, steps, steps + width)
    ]
    hats = (ramp[0] - 2 * ramp[1] + ramp[2]) / width
    hats -= np.diff(np.pad(hats, ((0, 0), (1, 1))), 2) / 12  # a hat also smooths: undo that
    place = np.round((second - first) / width).astype(int) + 60
    joint = likelihood * stats.norm(0, 1.5).pdf(first) * width
    mass, scaled = joint * hats.mean(axis=0)[place], joint * (scales * hats).mean(axis=0)[place]
    means = [(mass * it).sum() for it in (first, second, first**2, second**2, sds[:, None])]
    return np.array([*means, scaled.sum()]) / mass.sum(), np.log(mass.sum())


def assert_exact(family, runs):
    truth, log_evidence = quadrature(family)
    mean, variance = runs.mean[..., 0], runs.frailty_variance
    exact.assert_agrees(mean, truth[:2], 0.04)
    exact.assert_agrees(runs.sd[..., 0], np.sqrt(truth[2:4] - truth[:2] ** 2), 0.04)
    exact.assert_agrees(runs.paths[..., 0].mean(axis=1), truth[:2], 0.03)
    exact.assert_agrees(runs.scales.mean(axis=1), truth[5], 0.03)
    exact.assert_agrees(np.exp(runs.log_evidence - log_evidence), 1, 0.05)
    if "groups" in family:
        exact.assert_agrees(np.sqrt(variance).mean(axis=1), truth[4], 0.03)


def on_host(design, edges=EDGES, **columns):
    with jax.enable_x64(True):
        data = model.survival_data(design, edges=edges, num_groups=GROUPS, tile_size=16, **columns)
        return jax.device_get(data)


def host_target(data, blocks, dtype):
    gaussian = dense_gaussian(data, blocks)
    assert gaussian.converged
    return build_target(data, build_proposal(data, blocks, gaussian, True, dtype))


def key(*words):
    return np.array(words, np.uint32)


def draw(seed, target):
    return weighted_draws(target, draw_noise(key(seed, 1), target.proposal, 2000))


def stacked(runs):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)


@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_eager_runs_match_quadrature(float64, family, moves):
    """As in `fit`, moves take the eager draws into compiled code."""
    target = host_target(on_host(np.ones((SIZE, 1)), **rows(family)), prior(), np.float32)
    runs = []
    for seed in range(RUNS):
        draws, settled = draw(seed, target), np.True_
        if moves:
            run = smoother.from_moves(jax.random.key(seed), target, draws, 500, settled, 100)
        else:
            run = smoother.from_weights(key(seed, 2), target.proposal, draws, 2000, settled)
        runs.append(run)
    runs = stacked(runs)
    assert_exact(family, runs)
    if not moves:
        ratio = runs.mean.std(axis=0, ddof=1) / np.sqrt((runs.diagnostics.mc_error**2).mean(axis=0))
        low, high = np.sqrt(stats.chi2(RUNS - 1).interval(1 - 1e-4)) / np.sqrt(RUNS - 1)
        assert ((low < ratio) & (ratio < high)).all()


@pytest.mark.parametrize(("family", "max_passes"), [(FAMILIES[3], 0), (FAMILIES[2], 30)], ids=str)
def test_the_pure_function_matches_quadrature_under_jit_and_vmap(family, max_passes):
    """In float32, with the data built inside the traced function."""

    def run(key, columns):
        data = model.survival_data(
            np.ones((SIZE, 1)), edges=EDGES, num_groups=GROUPS, tile_size=16, **columns
        )
        return inference.dense_smoother(key, data, prior(), 1500, max_passes=max_passes)

    copies = {name: np.tile(values, (RUNS, 1)) for name, values in rows(family).items()}
    runs = jax.device_get(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), RUNS), copies))
    assert runs.diagnostics.finite.all() and runs.diagnostics.converged.all()
    assert (runs.diagnostics.num_moves > 0).all() == (max_passes > 0)
    assert_exact(family, runs)


def test_a_random_walk_on_risk_sets_matches_the_chains_quadrature():
    def run(key):
        return inference.dense_smoother(key, exact.small_data(), exact.small_prior())

    exact.assert_exact_posterior(jax.vmap(run)(jax.random.split(jax.random.key(0), RUNS)))


def several_blocks():
    """Four columns, and several blocks of several unknowns in two bases."""
    rng = np.random.default_rng(0)
    design, axes = np.column_stack([np.ones(SIZE), rng.normal(size=(SIZE, 3))]), np.eye(4)
    learned = [
        model.block(model.walk(np.arange(4)), axes[:2]),
        model.block(np.ones((4, 1)), axes[None, 2:]),
    ]
    blocks = model.block_prior(np.zeros(4), model.block(np.ones((4, 1)), axes[:2]), learned)
    return on_host(design, [0, 0.2, 0.5, 1, 3], **rows(FAMILIES[3])), blocks


def test_numpy_and_jax_give_the_same_numbers_from_the_same_key(float64):
    data, blocks = several_blocks()
    words = key(3, 4)
    target = host_target(data, blocks, np.float64)
    draws = weighted_draws(target, draw_noise(fold_in(words, 0), target.proposal, 200))
    eager = smoother.from_weights(fold_in(words, 1), target.proposal, draws, 200, np.True_)
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(eager))
    with jax.numpy_dtype_promotion("strict"):
        traced = inference.dense_smoother(jax.random.wrap_key_data(words), data, blocks, 200)
    # The noise is made in float32, whose sines and logs differ in the last digit.
    chex.assert_trees_all_close(eager, jax.device_get(traced), rtol=1e-4, atol=1e-4)


def test_under_vmap_a_cpu_gets_no_batch_of_matrices_to_factor():
    """Two of jaxlib's batched calls at once can take all of XLA's threads, and never return."""
    data, blocks = several_blocks()

    def run(mean):
        return inference.dense_smoother(jax.random.key(0), data, blocks._replace(mean=mean), 20)

    program = jax.jit(jax.vmap(run)).lower(np.zeros((7, 4), np.float32)).as_text()
    calls = [line for line in program.splitlines() if "custom_call @lapack" in line]
    assert len(calls) >= 4
    assert not [line for line in calls if re.search(r"tensor<\d+x\d+x\d+x", line)]


def test_the_gradient_that_the_moves_use_is_that_of_the_log_weight(float64):
    target = host_target(*several_blocks(), np.float64)
    noise = np.random.default_rng(1).normal(size=(target.proposal.noise_size, 1))
    nudges = 1e-5 * np.eye(len(noise))
    slopes = (weigh(target, noise + nudges)[0] - weigh(target, noise - nudges)[0]) / 2e-5
    gradient = jax.jit(jax.grad(lambda it, x: weigh(it, x)[0][0], 1))(target, noise)
    np.testing.assert_allclose(gradient[:, 0], slopes, atol=1e-6)


def test_a_wild_draw_gets_no_likelihood_above_its_bound():
    """With every event in a span the likelihood is a probability, whatever the hazards."""
    rng, columns = np.random.default_rng(0), rows(FAMILIES[3])
    columns["lower"] = columns["entry"]
    data = on_host(np.ones((SIZE, 1)), **columns)
    shapes = GROUPS, data.spans.weights.size, 1
    size = rng.uniform(0, 30, 20_000)
    groups, spans, variance = (
        np.exp(size * rng.normal(size=(n, len(size)))).clip(1e-30, 1e30).astype(np.float32)
        for n in shapes
    )
    with np.errstate(all="ignore"):
        values = nonlinear_term(data, groups, spans, variance[0].clip(1e-6, 30))
    assert np.nanmax(values) < 0.1 and np.isfinite(values[size < 5]).all()


def test_shapes_that_do_not_match_are_refused():
    data = model.survival_data(np.ones((SIZE, 2)), edges=EDGES, **rows(()))
    with pytest.raises(ValueError, match=r"\(J, p\) = \(2, 2\)"):
        inference.dense_smoother(jax.random.key(0), data, prior())
    with pytest.raises(ValueError, match="num_groups"):
        model.survival_data(np.ones((SIZE, 1)), edges=EDGES, **rows(("groups",)))
