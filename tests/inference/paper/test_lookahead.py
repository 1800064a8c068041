"""The filters that see the data ahead, where the printed ones cannot follow."""

import jax
import numpy as np
import pytest

from pslib_jax import inference
from pslib_jax.inference.paper.blocks import plan_blocks
from pslib_jax.inference.paper.paths import simulate_paths
from pslib_jax.model import Prior, risk_sets
from tests.exact import assert_agrees
from tests.inference.paper.baseline import EDGES, falling_hazard, quadrature

VARIANCES = np.array([4, 0.02, 1e-3, 1e-3, 1e-3, 0.05, 1e-3, 1e-3])


@pytest.fixture(scope="module")
def truth():
    return quadrature(falling_hazard(), VARIANCES, np.linspace(-4, 1, 801))


@pytest.fixture(scope="module")
def runs():
    data = risk_sets(**falling_hazard(), edges=EDGES.copy())
    prior = Prior(np.zeros(1), VARIANCES[:, None, None].copy())

    def run(key):
        keys = jax.random.split(key, 4)
        forward = inference.forward_filter(keys[0], data, prior, 500, lookahead="future")
        backward = inference.backward_filter(keys[1], data, prior, forward)
        return {
            "forward": forward,
            "backward": backward,
            "linear": inference.smoothing_step(keys[2], data, prior, forward, backward),
            "quadratic": inference.two_filter_combination(prior, forward, backward),
            "paths": simulate_paths(keys[3], forward, backward),
            "starts": plan_blocks(forward.guide.future.fit.chain).start,
        }

    compiled = jax.jit(run)
    results = [compiled(key) for key in jax.random.split(jax.random.key(0), 240)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def assert_standard(weights, draws, truth):
    """Weighted draws (M, J, K) have the exact means and variances, to a small share of an sd."""
    scores = (draws - truth.mean[:, None]) / truth.sd[:, None]
    assert_agrees((weights * scores).sum(axis=2), 0, 0.06)
    assert_agrees((weights * scores**2).sum(axis=2), 1, 0.1)


@pytest.mark.parametrize("stage", ["forward", "backward", "linear", "quadratic"])
def test_every_stage_follows_the_posterior(runs, truth, stage):
    weights, draws = np.exp(runs[stage].log_weights), runs[stage].particles[..., 0]
    if stage in ("linear", "quadratic"):
        assert_standard(weights, draws, truth)
    else:
        # A filter is exact at its end alone; before that it knows the rest through a Gaussian.
        errors = ((weights * draws).sum(axis=2) - truth.mean) / truth.sd
        assert np.abs(errors.mean(axis=0)).max() < 0.1
        assert_agrees(errors[:, -1 if stage == "forward" else 0], 0, 0.06)
        assert_agrees(np.exp(runs[stage].log_increments.sum(axis=1) - truth.log_evidence), 1, 0.05)


def test_tied_intervals_are_drawn_as_one_block_and_keep_their_ess(runs):
    starts = runs["starts"][0]
    assert np.bincount(starts[starts < starts[-1]]).max() > 1
    assert (1 / np.exp(2 * runs["linear"].log_weights).sum(axis=2)).mean(axis=0).min() > 400


def test_paths_come_from_both_filters_and_follow_the_posterior(runs, truth):
    draws = runs["paths"].draws[..., 0]
    assert_standard(1 / 500, draws.swapaxes(1, 2), truth)
    for name in ("forward", "backward"):
        own = np.isin(draws[0, :100], runs[name].particles[0]).all(axis=1)
        assert 0.3 < own.mean() < 0.7
