import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.analysis.robust.studies import fitted, subjects

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FEW_INTERVALS = {"static": True, "breakpoints": [0.3, 1.0]}


@pytest.mark.parametrize(
    "options", [{}, {"cluster_col": "cluster"}, {"frailty": "cluster", **FEW_INTERVALS}]
)
def test_sampling_weights_have_no_scale(options):
    table = subjects(400, 0, 4, spread=0.5)
    small, large = (
        fitted(table.assign(weight=table["weight"] * it), weights_col="weight", **options)
        for it in (1e-3, 1e7)
    )
    np.testing.assert_array_equal(small.edges, large.edges)
    for name in ("hazard_ratios", "hyperparameters", "log_predictive_density"):
        np.testing.assert_allclose(getattr(small, name)(), getattr(large, name)(), rtol=1e-3)
    np.testing.assert_allclose(
        small.log_predictive_density(table), small.log_predictive_density(), rtol=1e-6
    )


def test_copies_within_a_cluster_are_no_evidence_of_change():
    table = subjects(400, 1)
    copies = pd.concat([table] * 5, ignore_index=True)
    one, five = fitted(table), fitted(copies, cluster_col="id")
    assert five._study.weights.mean() == pytest.approx(1 / 5, rel=0.15)
    assert abs(len(five.edges) - len(one.edges)) <= 2
    factors = [fit.time_variation()["log_bayes_factor"] for fit in (one, five)]
    np.testing.assert_allclose(*factors, atol=0.5)
    np.testing.assert_allclose(*(it.hyperparameters()["median"] for it in (one, five)), rtol=0.25)


def test_each_term_s_change_has_its_own_design_effect():
    """The copies share `x` and their times, but not `z`, so only x's evidence is repeated."""
    table = subjects(300, 2)
    copies = pd.concat([table] * 6, ignore_index=True)
    copies["z"] = np.random.default_rng(3).normal(size=len(copies))
    options = {"static": True, "breakpoints": [0.1, 0.2, 0.4, 0.7, 1.1]}
    widths = []
    for fit in (fitted(table, **options), fitted(copies, cluster_col="id", **options)):
        found = fit.time_variation().loc[["x", "z"]]
        widths.append(np.log(found["late_vs_early_upper"] / found["late_vs_early_lower"]))
    np.testing.assert_allclose(widths[1] / widths[0], [1, 6**-0.5], rtol=0.2)


def test_counts_within_clusters_are_their_expanded_table():
    table = subjects(300, 4, 3, spread=0.5)
    table["count"] = np.random.default_rng(5).integers(1, 4, len(table))
    expanded = table.loc[table.index.repeat(table["count"])].reset_index(drop=True)
    options = {"cluster_col": "cluster", "resolution": 0}
    counted, listed = fitted(table, weights_col="count", **options), fitted(expanded, **options)
    np.testing.assert_allclose(counted.hazard_ratios(), listed.hazard_ratios(), rtol=0.02)


def test_a_given_number_of_events_an_interval_takes_no_account_of_clusters():
    copies = pd.concat([subjects(100, 6)] * 3, ignore_index=True)
    fit = fitted(copies, cluster_col="id", breakpoints=ps.EqualEvents(30))
    assert len(fit.mean) == copies["event"].sum() // 30
