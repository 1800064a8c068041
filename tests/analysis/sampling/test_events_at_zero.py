"""An event at time 0 must not make the likelihood unbounded in a curve's direction."""

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments.studies.curves import curves_by_sex
from pslib_jax.analysis.sampling.problem import pose
from tests.data.samples import load


@pytest.mark.parametrize(("formula", "share"), [("age", 0), ("s(age)", 0.5)])
def test_it_has_time_at_risk_unless_the_model_is_plain(formula, share):
    table = pd.DataFrame({"time": np.arange(20.0), "dead": 1, "age": 50 + np.arange(20) % 7})
    study = load(table, formula=formula, resolution=0)
    problem = pose(study, np.array([0, study.exit.max()]), np.ones(2, bool))
    assert problem.columns["time"].min() == share * study.exit[study.exit > 0].min()
    assert len(problem.notes) == (share > 0)


def test_the_fit_says_so_and_its_scores_are_finite():
    table = curves_by_sex(300).table
    table.loc[:4, ["time", "event"]] = 0.0, True
    fit = ps.fit(table, "time", "event", formula="s(age, by=sex)", num_particles=500)
    moved = table.time[table.time > 0].min() / 2
    assert f"event at time 0 is taken to be at {moved:.3g}," in " ".join(fit.diagnostics.notes)
    assert np.isfinite(fit.log_predictive_density(table)).all() and np.isfinite(fit.log_evidence)
