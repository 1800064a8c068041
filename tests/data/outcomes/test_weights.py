import itertools

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax._options import TableOptions
from pslib_jax.data.study.loading import load_study

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng(0)
SUBJECTS = pd.DataFrame(
    {"time": RANDOM.exponential(20, 600), "event": RANDOM.integers(0, 2, 600), "x": range(600)}
)
SURVEY, COUNTS = RANDOM.integers(500, 9000, 600), RANDOM.integers(1, 5, 600)


def read(table, weights, **options):
    options = TableOptions("time", "event", formula="x", weights_col="w", resolution=0, **options)
    return load_study(table.assign(w=weights), options)


@pytest.mark.parametrize("scale", [1e-4, 0.37, 1234.567, 1e7 + 0.3])
def test_fractional_weights_are_sampling_weights_on_kish_s_scale(scale):
    study = read(SUBJECTS, COUNTS * scale)
    of_events = COUNTS[SUBJECTS["event"] == 1]
    assert study.schema.robust
    assert study.weights @ study.event == pytest.approx(of_events.sum() ** 2 / (of_events**2).sum())
    np.testing.assert_allclose(study.weights / study.weights[0], COUNTS / COUNTS[0])


@pytest.mark.parametrize(("weights", "robust"), [(COUNTS, "auto"), (COUNTS * 2.5, False)])
def test_frequencies_are_kept_as_they_are(weights, robust):
    study = read(SUBJECTS, weights, robust=robust)
    assert not study.schema.robust
    np.testing.assert_array_equal(study.weights, weights)


@pytest.mark.parametrize(
    ("time", "weights", "sign"),
    [
        (SUBJECTS["time"], SURVEY, "none of the small counts"),
        (np.ceil(SUBJECTS["time"]), SURVEY, "none of the small counts"),
        (SUBJECTS["time"], 10 - 9 * SUBJECTS["event"], "case-cohort"),
    ],
)
def test_whole_sampling_weights_draw_a_warning_that_either_answer_ends(time, weights, sign):
    table = SUBJECTS.assign(time=time)
    with pytest.warns(ps.DataWarning, match=f"{sign}.*robust=True.*robust=False"):
        read(table, weights)
    assert read(table, weights, robust=True).schema.robust
    assert not read(table, weights, robust=False).schema.robust


@pytest.mark.parametrize(
    ("times", "events", "groups"),
    [(range(1, 16), (0, 1), 2), ([1, 2, 5, 10, 20], (0, 1), 8), (range(1, 80), (1,), 1)],
)
def test_a_life_table_draws_no_warning(times, events, groups):
    cells = itertools.product(times, events, range(groups))
    table = pd.DataFrame(cells, columns=["time", "event", "x"]).assign(x=lambda it: it.index)
    assert not read(table, SURVEY[: len(table)]).schema.robust


def test_clusters_are_not_ignored_in_silence():
    with pytest.warns(ps.DataWarning, match="no account of the clusters"):
        read(SUBJECTS.assign(site=COUNTS), COUNTS, cluster_col="site", robust=False)
