"""The likelihood, the prior and their joint density for the wider model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import pslib_jax as ps
from experiments.support.cohorts import cohort
from pslib_jax import model
from tests import exact
from tests.inference.dense.test_smoother import (
    EDGES,
    FAMILIES,
    GROUPS,
    SIZE,
    prior,
    quadrature,
    rows,
)

pytestmark = pytest.mark.usefixtures("float64")


def data_of(family):
    design = np.ones((SIZE, 1))
    return model.survival_data(
        design, edges=EDGES.copy(), num_groups=GROUPS, tile_size=SIZE, **rows(family)
    )


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_the_likelihood_is_that_of_the_definition(family):
    data, path, variance = rows(family), np.array([0.3, -0.4]), 0.7
    lower = np.where(data["event"], data.get("lower", data["time"]), data["time"])

    def hazard(start, stop):
        spent = np.minimum(stop[:, None], EDGES[1:]) - np.maximum(start[:, None], EDGES[:-1])
        return np.exp(data["offset"]) * (np.maximum(spent, 0) @ np.exp(path))

    def by_row(frailty):
        span = frailty * hazard(lower, data["time"])
        at_exit = frailty * np.exp(path[(data["time"] > 1) * 1] + data["offset"])
        ending = np.where(span > 0, -np.expm1(-span), at_exit) ** data["event"]
        return (ending * np.exp(-frailty * hazard(data["entry"], lower))) ** data["weights"]

    def of_group(group):
        law, member = stats.gamma(1 / variance, scale=variance), data["groups"] == group
        return integrate.quad(lambda w: law.pdf(w) * by_row(w)[member].prod(), 0, 40, epsabs=0)[0]

    shared = "groups" in family
    expected = np.log([*map(of_group, range(GROUPS))] if shared else by_row(1.0)).sum()
    found = model.log_likelihood(data_of(family), path[:, None], variance if shared else None)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("family", FAMILIES[1:3], ids=str)
def test_the_density_integrates_to_the_evidence_and_gives_the_posterior(family):
    """By importance sampling from a wide t distribution around the mode."""
    data, blocks = data_of(family), prior()
    density = jax.jit(jax.vmap(lambda position: model.log_density(data, blocks, position)))
    start = np.asarray(model.initial_position(data, blocks))
    centre, cov, rng = start, 4 * np.eye(len(start)), np.random.default_rng(0)
    for _ in range(3):
        proposal = stats.multivariate_t(centre, cov, df=4, seed=rng)
        draws = proposal.rvs(60_000)
        weights = np.nan_to_num(np.exp(density(draws) - proposal.logpdf(draws)))
        centre, cov = np.average(draws, 0, weights), np.cov(draws.T, aweights=weights)
    found = jax.vmap(model.constrain, (None, None, 0))(data, blocks, draws)
    truth, log_evidence = quadrature(family)
    ratios = (weights / np.exp(log_evidence)).reshape(30, -1)
    exact.assert_agrees(ratios.mean(axis=1), 1, 0.1)
    values = [(found.path[:, 1, 0], truth[1]), (found.scales[:, 0], truth[5])]
    if "groups" in family:
        values.append((np.sqrt(found.frailty_variance), truth[4]))
    for value, mean in values:
        exact.assert_agrees(np.average(np.reshape(value, (30, -1)), 1, ratios), mean, 0.06)


def test_the_density_of_a_walk_has_its_prior_and_finite_second_derivatives():
    data, walk = exact.small_data(), exact.small_prior()
    position = np.random.default_rng(0).normal(size=6)

    def by_path(walk):
        path = model.constrain(data, walk, position).path
        log_jacobian = jnp.linalg.slogdet(walk.cov)[1].sum() / 2
        return model.log_likelihood(data, path) + model.log_prior(walk, path) + log_jacobian

    np.testing.assert_allclose(model.log_density(data, walk, position), by_path(walk))
    hessian = jax.jit(jax.hessian(model.log_density, 2))(data, walk, position)
    assert (np.linalg.eigvalsh(hessian) < -1).all()


def test_a_block_prior_has_the_density_and_the_draws_of_its_definition():
    """The second coefficient is constant, so the paths lie in a subspace."""
    axes, scales = np.eye(2), np.array([0.6])
    steps = model.block(model.walk(np.arange(3)), axes[:1])
    blocks = model.block_prior([1.0, -1.0], model.block(np.ones((3, 1)), 2 * axes), [steps])
    walked = np.minimum.outer(*[np.arange(3) / 2] * 2)
    cov = np.kron(np.ones((3, 3)), 4 * axes) + np.kron(walked, np.diag([0.36, 0]))
    law = stats.multivariate_normal(np.tile([1.0, -1.0], 3), cov, allow_singular=True)

    keys = jax.random.split(jax.random.key(0), 20_000)
    paths = jax.vmap(model.sample_prior, (0, None, None))(keys, blocks, scales)
    centred = (paths.reshape(-1, 6) - law.mean).reshape(40, -1, 6)
    exact.assert_agrees(centred.mT @ centred / 500, cov, 0.3)
    np.testing.assert_allclose(
        model.log_prior(blocks, paths[0], scales), law.logpdf(paths[0].ravel())
    )
    assert model.log_prior(blocks, paths[0].at[1, 1].add(0.01), scales) == -np.inf

    free = jax.vmap(model.sample_prior, (0, None))(keys, blocks)
    rng = np.random.default_rng(0)
    changes = rng.standard_t(5, 10**5) * rng.normal(size=10**5)
    assert stats.ks_2samp(free[:, 2, 0] - free[:, 0, 0], changes).pvalue > 1e-4


def test_a_path_or_a_walk_may_change_what_a_prepared_problem_holds_static():
    study = cohort(200)
    static, changing = (
        ps.prepare(study.table, **study.arguments, breakpoints=[1.0], static=it).data
        for it in (["x"], ())
    )
    rng, walk = np.random.default_rng(0), model.random_walk_prior(np.zeros(3), 1.0, 0.3, 2)
    path, position = rng.normal(0, 0.5, (2, 3)), rng.normal(size=6)
    np.testing.assert_allclose(*(model.log_likelihood(it, path) for it in (static, changing)))
    np.testing.assert_allclose(
        *(model.log_density(it, walk, position) for it in (static, changing))
    )


def test_a_row_outside_the_groups_is_refused_or_spoils_the_result():
    def likelihood(groups):
        columns = {**rows(()), "groups": groups, "num_groups": GROUPS}
        data = model.survival_data(np.ones((SIZE, 1)), edges=EDGES.copy(), **columns)
        return model.log_likelihood(data, [[0.0], [0.0]], 0.5)

    from_one = jnp.arange(SIZE) % GROUPS + 1
    with pytest.raises(ValueError, match="between 0 and num_groups - 1 = 4"):
        likelihood(from_one)
    spoilt, sound = jax.vmap(likelihood)(jnp.stack([from_one, from_one - 1]))
    assert np.isnan(spoilt) and np.isfinite(sound)


def test_whole_numbers_in_a_prior_do_not_round_the_path():
    walk, path = model.Prior(np.array([0]), np.ones((2, 1, 1))), np.array([[0.5], [0.7]])
    np.testing.assert_allclose(model.log_prior(walk, path), stats.norm.logpdf([0.5, 0.2]).sum())
