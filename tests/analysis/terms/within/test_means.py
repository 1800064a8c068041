import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments.support.matched import Design
from pslib_jax.analysis.terms.within.means import stratum_means
from tests.data.samples import load_study

COLUMNS = {"duration_col": "time", "event_col": "event", "strata": "set", "entry_col": "entry"}


@pytest.mark.filterwarnings("ignore::pslib_jax.DataWarning")
@pytest.mark.parametrize("id_col", ["id", None])
def test_the_means_are_over_weighted_subjects_as_they_were_on_entry(id_col):
    subjects = Design(40, 3, late=True).table(0).assign(count=lambda it: 1 + it.id % 3)
    cut = subjects.entry + 0.3 + subjects.id / 1000
    first = subjects.assign(time=np.minimum(subjects.time, cut))
    first["event"] &= subjects.time <= cut
    later = subjects.assign(entry=cut, x=1 - subjects.x)[subjects.time > cut]
    periods = pd.concat([later, first], ignore_index=True)
    study = load_study(periods, formula="x", weights_col="count", id_col=id_col, **COLUMNS)

    totals = subjects.assign(x=subjects.x * subjects["count"]).groupby("set").sum()
    wanted = totals.x / totals["count"]
    np.testing.assert_allclose(stratum_means(study).means[:, 0], wanted - wanted.mean(), atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "named"),
    [("x + z", "'z' is constant"), ("x + a + b", "Each of 'a'.* 'b', or a sum")],
)
def test_what_is_constant_within_strata_is_named_and_gets_a_wide_interval(formula, named):
    table = Design(60, 3).table(0)
    table["z"] = (table.groupby("set").x.transform("mean") > 0.5) * 1.0
    table["a"] = table.id % 2
    table["b"] = table.z - table.a
    with pytest.warns(ps.DataWarning, match=named) as caught:
        fit = ps.fit(table, formula=formula, static=True, num_particles=400, **COLUMNS)
    assert len(caught) == 1
    assert fit.sd[0, -1] > 0.8 and fit.sd[0, 1] < 0.4


@pytest.mark.filterwarnings("error")
def test_the_interaction_of_such_a_covariate_may_stay():
    table = Design(60, 3).table(0).assign(z=lambda it: it.set % 2)
    ps.fit(table, formula="x + x:z", static=True, num_particles=400, **COLUMNS)
