"""Results survive pickling and copying, and ArviZ's own functions take the export."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.analysis.handmade import PROFILES, SMALL, make_fit, make_table

DUPLICATES = (copy.copy, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it)))


def test_copies_of_results_predict_and_print_the_same():
    fit, causes = make_fit(), ps.CompetingRisks({1: make_fit(), 2: make_fit(seed=2)})
    selection = ps.select(make_table(), "time", "dead", formulas=["x", "x + z"], **SMALL)
    for duplicate in DUPLICATES:
        chosen = duplicate(selection)
        pd.testing.assert_frame_equal(chosen.table, selection.table)
        pairs = (duplicate(fit), fit), (duplicate(causes), causes), (chosen.best, selection.best)
        for again, model in pairs:
            expected = model.predict_survival_function(PROFILES)
            assert again.predict_survival_function(PROFILES).equals(expected)
            assert repr(again) == repr(model)
        assert not duplicate(fit).paths.flags.writeable


def test_a_copy_of_a_problem_has_its_arrays():
    import jax

    problem = ps.prepare(make_table(), "time", "dead", formula="x + s(z)", breakpoints=[1.0])
    for duplicate in DUPLICATES:
        again = duplicate(problem)
        trees = (again.data, again.prior), (problem.data, problem.prior)
        jax.tree.map(np.testing.assert_array_equal, *trees)
        assert repr(again) == repr(problem)


@pytest.mark.filterwarnings("ignore")  # ArviZ's, about 40 made-up draws
def test_arviz_summarises_and_stores_the_export(tmp_path):
    import arviz

    fit = make_fit()
    fit.to_arviz().to_netcdf(tmp_path / "fit.nc")
    back = arviz.from_netcdf(tmp_path / "fit.nc")
    means = arviz.summary(back, kind="stats", round_to="none")["mean"]
    np.testing.assert_allclose(means[: fit.mean.size], fit.mean.ravel())
    assert arviz.loo(back).elpd_loo == pytest.approx(arviz.loo(fit.to_arviz()).elpd_loo)
