import numpy as np
import pytest
from scipy import stats

import pslib_jax as ps
from tests.analysis.robust.studies import exponential_influence, fitted, subjects

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = {"static": True, "breakpoints": [0.5]}


def test_few_clusters_get_student_s_interval_and_advice_that_ends_the_warning():
    table = subjects(1600, 0, 200, spread=0.8)
    with pytest.warns(ps.InferenceWarning, match="only 8 clusters.*frailty='cluster'"):
        fit = fitted(table, cluster_col="cluster", breakpoints=ps.EqualWidth(1))
    pulls = exponential_influence(table, table["event"], np.ones(1600), table["cluster"])
    reach = stats.t(7).ppf(0.975) * np.sqrt(8 / 7) * np.linalg.norm(pulls[:, 1])
    assert 1.96 * fit.sd[0, 1] == pytest.approx(reach, rel=0.03)
    fitted(table, frailty="cluster", **QUICK)

    with pytest.warns(ps.InferenceWarning, match="strata='cluster'"):
        fitted(table, formula="z", cluster_col="cluster", weights_col="weight", **QUICK)
    fitted(table, formula="z", strata="cluster", weights_col="weight", **QUICK)


def test_an_effect_that_two_clusters_hold_is_named():
    table = subjects(800, 1, 20, spread=0.5)
    with pytest.warns(ps.InferenceWarning, match="two values of 'x'"):
        fitted(table.assign(x=1 * (table["cluster"] < 2)), cluster_col="cluster", **QUICK)


def test_a_handful_of_events_among_many_rows_is_too_few():
    table = subjects(300, 3)
    event_times = np.sort(table.loc[table["event"] == 1, "time"])

    def fit_to_first(count):
        end = event_times[count - 1]
        early = table.assign(
            time=table["time"].clip(upper=end), event=table["event"] * (table["time"] <= end)
        )
        return fitted(early, formula="z", weights_col="weight", static=True)

    with pytest.warns(ps.InferenceWarning, match="events lie in only 5 of the 300 rows"):
        fit_to_first(5)
    assert not fit_to_first(20).diagnostics.warnings


def test_clusters_that_give_no_sandwich_are_refused():
    table = subjects(200, 2, 4)
    with pytest.raises(ps.DataError, match="Every row has the same 'cluster'"):
        fitted(table.assign(cluster=1), cluster_col="cluster")
    with pytest.raises(ps.DataError, match="lie in several clusters"):
        fitted(table, frailty="cluster", cluster_col="id")
