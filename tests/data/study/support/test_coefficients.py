"""Where the prior decides, the warning names the cause, and its remedy ends the warning."""

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments.support import studies
from pslib_jax._errors import collected
from pslib_jax.data.study.support.coefficients import known_causes
from tests.data.samples import load


@pytest.fixture(scope="module")
def table():
    rng, count = np.random.default_rng(0), 1000
    year, arm = rng.integers(2000, 2015, count), rng.integers(0, 2, count)
    death = rng.exponential(np.exp(arm * (0.5 + 0.06 * (year - 2007))))
    stage = rng.integers(1, 4, count)
    columns = {"time": np.minimum(death, 2), "dead": death < 2, "arm": arm, "year": year}
    return pd.DataFrame(columns | {"stage": stage, "late": 1 * (stage > 1)})


def warnings_of(table, formula):
    with collected() as found:
        ps.fit(table, "time", "dead", formula=formula, static=True, num_particles=1000)
    return " ".join(found)


def test_a_partner_far_from_zero(table):
    assert "write center(year)" in warnings_of(table, "arm * year")
    assert not warnings_of(table, "arm * center(year)")


def test_terms_that_determine_each_other(table):
    assert "Among 'C(stage)', 'late', some" in warnings_of(table, "arm + C(stage) + late")
    assert not warnings_of(table, "arm + C(stage)")


def test_a_reference_level_with_no_events(table):
    table = table.assign(dead=table.dead & (table.stage > 1))
    study = load(table, formula="arm + C(stage)")
    (cause,) = known_causes(study, study.schema.terms["C(stage)"])
    assert "no event with C(stage) = 1:" in cause
    assert not known_causes(study, study.schema.terms["arm"])


def test_a_small_reference_level_with_an_event_only_widens_the_intervals():
    assert not studies.survset("burn").fit().diagnostics.warnings
