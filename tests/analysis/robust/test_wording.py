"""What a fit with robust intervals says, refuses, and still does."""

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.analysis.robust.studies import fitted, subjects

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TABLE = subjects(400, 0, 8, spread=0.8)
OPTIONS = {"cluster_col": "cluster", "weights_col": "weight", "breakpoints": [0.3, 1.0]}


@pytest.fixture(scope="module")
def fit():
    return fitted(TABLE, **OPTIONS)


def test_the_note_says_why_and_survives_saving(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = ps.load(tmp_path / "fit")
    assert "50 clusters of 'cluster'" in loaded.diagnostics.notes[-1]
    assert "not a posterior" in loaded.diagnostics.notes[-1]
    assert np.isnan(loaded.log_evidence)
    pd.testing.assert_frame_equal(loaded.hazard_ratios(), fit.hazard_ratios())


@pytest.mark.parametrize(
    "score",
    [
        lambda fit: fit.waic(),
        lambda fit: fit.loo(),
        lambda fit: fit.to_arviz(log_likelihood=True),
        lambda fit: ps.compare({"a": fit, "b": fit}),
        lambda fit: ps.compare({"a": fit, "b": fit}, TABLE, criterion="waic"),
        lambda _: ps.select(TABLE, "time", "event", formula="x", criterion="waic", **OPTIONS),
    ],
)
def test_scores_that_need_a_posterior_are_refused(fit, score):
    with pytest.raises(ps.DataError, match=r"needs a posterior.*cross_validate"):
        score(fit)


def test_arviz_gets_the_draws_and_the_note(fit):
    posterior = fit.to_arviz().posterior
    np.testing.assert_array_equal(posterior["beta"][0], fit.paths)
    assert "not a posterior" in posterior.attrs["note"]


def test_a_test_set_ranks_by_the_deviance():
    formulas, test = ["x + z", "1"], subjects(400, 1, 8, spread=0.8).query("time < 2")
    found = ps.select(TABLE, "time", "event", formulas=formulas, test=test, **OPTIONS)
    assert list(found.table["formula"]) == formulas
    deviance = -2 * found.best.log_predictive_density(test).sum()
    assert found.table["deviance"].iloc[0] == pytest.approx(deviance)


def test_cross_validation_keeps_clusters_whole_and_takes_its_errors_over_them():
    scores = ps.cross_validate(TABLE, "time", "event", formula="x", folds=2, **OPTIONS)
    assert (scores.groupby(TABLE["cluster"])["fold"].nunique() == 1).all()
    weights = TABLE["weight"] / TABLE["weight"].mean()
    np.testing.assert_allclose(scores["weight"], weights)
    loss = -2 * scores["log_density"]
    totals = ((loss - np.average(loss, weights=weights)) * weights).groupby(TABLE["cluster"]).sum()
    assert ps.compare({"x": scores}).loc["x", "se"] == pytest.approx(np.linalg.norm(totals))
    with pytest.raises(ps.DataError, match="needs a posterior"):
        ps.compare({"x": scores}, criterion="waic")
