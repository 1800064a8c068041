import numpy as np
import pytest
from SurvSet.data import SurvLoader

from pslib_jax import DataError, DataWarning
from pslib_jax.data.study.partition import resolve_edges
from tests.data.samples import load_study

pytestmark = pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")


def load_public(name, **options):
    frame = SurvLoader().load_dataset(name)["df"]
    times = {"duration_col": "time"}
    if "time2" in frame:
        times = {"duration_col": "time2", "entry_col": "time", "id_col": "pid"}
    return frame, load_study(frame, event_col="event", **times, **options)


@pytest.mark.parametrize("name", ["TRACE", "veteran", "GBSG2", "ovarian", "nwtco", "flchain"])
def test_every_covariate_but_the_identifier_is_used(name):
    with pytest.warns(DataWarning) as notices:
        frame, study = load_public(name, missing="drop")
    assert any("'pid' looks like an identifier" in str(notice.message) for notice in notices)
    assert set(study.schema.variables) == set(frame) - {"pid", "time", "event"}
    assert len(study.exit) == len(frame.dropna())
    assert np.ptp(study.design[:, 1:], axis=0).all()
    assert (np.diff(resolve_edges(None, study)) > 0).all()


@pytest.mark.parametrize(
    ("name", "tick"), [("veteran", 0), ("TRACE", 0), ("GBSG2", 0), ("Dialysis", 1), ("UnempDur", 1)]
)
def test_only_coarse_times_get_a_clock(name, tick):
    study = load_public(name, formula="1")[1]
    assert study.schema.resolution == tick
    assert len(resolve_edges(None, study)) - 1 <= 32


def test_start_stop_rows():
    frame, study = load_public("heart")
    assert (len(study.exit), len(study.subjects)) == (172, 103)
    assert study.entry.tolist() == frame["time"].tolist()


def test_competing_events_must_be_named():
    with pytest.raises(DataError, match="holds 0, 1, 2"):
        load_public("follic")
