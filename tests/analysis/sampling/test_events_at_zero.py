"""An event at time 0 must not make the likelihood unbounded in a curve's direction."""

import numpy as np
import pandas as pd
import pytest

from pslib_jax.analysis.sampling.problem import pose
from tests.data.samples import load


@pytest.mark.parametrize(("formula", "share"), [("age", 0), ("s(age)", 0.5)])
def test_it_has_time_at_risk_unless_the_model_is_plain(formula, share):
    table = pd.DataFrame({"time": np.arange(20.0), "dead": 1, "age": 50 + np.arange(20) % 7})
    study = load(table, formula=formula, resolution=0)
    columns = pose(study, np.array([0, study.exit.max()]), np.ones(2, bool)).columns
    assert columns["time"].min() == share * study.exit[study.exit > 0].min()
