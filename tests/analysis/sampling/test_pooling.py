"""When more rounds of draws take the place of moves."""

import numpy as np
import pytest

import pslib_jax as ps
from experiments.studies.groupings import Design
from pslib_jax.analysis.sampling import dense_run

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.InferenceWarning")
SIZE = 500


@pytest.mark.parametrize(
    ("ess", "pareto_k", "suffices"),
    [(0.4, 0.6, True), (0.2, 0.6, False), (0.4, 0.8, False), (3, 0.8, True), (3, 0.9, False)],
)
def test_an_ample_ess_excuses_a_slightly_heavy_tail(ess, pareto_k, suffices):
    assert dense_run._Quality(ess * SIZE, pareto_k, True).suffices(SIZE) == suffices


def test_one_rare_draw_is_diluted_by_further_rounds(monkeypatch):
    weighted_draws, rounds = dense_run.weighted_draws, []

    def with_one_rare_draw(target, noise):
        draws = weighted_draws(target, noise)
        if not rounds:  # a quarter of the first round's weight, which leaves an ESS under 16
            draws.log_weights[0] = np.logaddexp.reduce(draws.log_weights) - np.log(3)
        rounds.append(draws)
        return draws

    monkeypatch.setattr(dense_run, "weighted_draws", with_one_rare_draw)
    table = Design(500, 1, sd=0).table()
    fit = ps.fit(table, "time", "event", formula="arm", static=True, num_particles=SIZE)
    assert len(rounds) > 1 and fit.diagnostics.num_moves == 0
