import tracemalloc

import numpy as np
import pandas as pd
import pytest
from lifelines import PiecewiseExponentialRegressionFitter

import pslib_jax as ps
from pslib_jax.analysis.prediction import blocks
from pslib_jax.model.curves import hazards
from tests.analysis.handmade import (
    DESIGN,
    EDGES,
    PROFILES,
    cumulative_hazard,
    hazard,
    make_fit,
    make_table,
    over_draws,
)

TIMES = [2.0, 0.0, 0.3, 0.7, 4.0]
REFERENCES = {
    "predict_hazard": lambda path, z, start, end: hazard(path, z, end),
    "predict_cumulative_hazard": cumulative_hazard,
    "predict_survival_function": lambda *args: np.exp(-cumulative_hazard(*args)),
}


@pytest.mark.parametrize("few_times", [0, 100])
@pytest.mark.parametrize("after", [None, 0.45])
@pytest.mark.parametrize("name", REFERENCES)
def test_curves_and_bands_match_quadrature(name, after, few_times, monkeypatch):
    monkeypatch.setattr(hazards, "FEW_TIMES", few_times)
    fit, start = make_fit(), after or 0
    result = getattr(fit, name)(PROFILES, TIMES, conditional_after=after, level=0.9)
    for time in TIMES:
        draws = over_draws(fit, lambda path, z, t=time: REFERENCES[name](path, z, start, start + t))
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=1)
        np.testing.assert_allclose(result["estimate"].loc[time], draws.mean(axis=1), rtol=1e-9)
        np.testing.assert_allclose(result["lower"].loc[time], lower, rtol=1e-9)
        np.testing.assert_allclose(result["upper"].loc[time], upper, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Approximating using")
def test_values_and_layout_match_lifelines():
    table = make_table()
    theirs = PiecewiseExponentialRegressionFitter(list(EDGES[1:-1])).fit(table, "time", "dead")
    path = -np.array([theirs.params_[f"lambda_{j}_"][["Intercept", "x", "z"]] for j in range(4)])
    fit, times = make_fit(paths=path[None]), [0.2, 1.0, 3.5]
    for name in ("predict_survival_function", "predict_cumulative_hazard"):
        expected = getattr(theirs, name)(PROFILES, times=times)
        pd.testing.assert_frame_equal(
            getattr(fit, name)(PROFILES, times=times), expected, check_names=False, rtol=1e-9
        )


def test_each_subject_can_have_survived_its_own_time():
    fit, after = make_fit(), [0.0, 1.0, 2.7]
    together = fit.predict_survival_function(PROFILES, [1.5], conditional_after=after)
    for label, time in zip(PROFILES.index, after, strict=True):
        alone = fit.predict_survival_function(PROFILES.loc[[label]], 1.5, conditional_after=time)
        np.testing.assert_allclose(together[label], alone[label])


def test_remaining_life_is_exact_after_an_enormous_early_hazard():
    paths = np.zeros((1, 4, 3))
    paths[0, 0, 0] = 60
    result = make_fit(paths=paths).predict_survival_function(PROFILES, 2, conditional_after=1)
    np.testing.assert_allclose(result, np.exp(-2))


def test_a_time_off_a_cut_point_by_rounding_takes_the_interval_that_ends_there():
    fit = make_fit()
    result = fit.predict_hazard(PROFILES, [0.1 + 0.2])
    np.testing.assert_allclose(result.iloc[0], np.exp(fit.paths[:, 0] @ DESIGN.T).mean(axis=0))


def test_the_last_hazard_continues_with_a_warning_at_the_callers_line():
    fit = make_fit()
    with pytest.warns(ps.InferenceWarning, match="beyond the last interval") as caught:
        result = fit.predict_cumulative_hazard(PROFILES, [6.0, 9.0])
    assert caught[0].filename == __file__
    np.testing.assert_allclose(result.diff().iloc[1], 3 * fit.predict_hazard(PROFILES, 6).iloc[0])


@pytest.mark.filterwarnings("error")
def test_the_default_times_are_the_edges_and_repeated_labels_are_kept():
    profiles = PROFILES.iloc[[2, 0, 2]][["z", "x"]]
    result = make_fit().predict_survival_function(profiles)
    assert list(result.index) == list(EDGES)
    pd.testing.assert_frame_equal(
        result, make_fit().predict_survival_function(PROFILES)[["c", "b", "c"]]
    )


@pytest.mark.filterwarnings("error", "ignore:'x' is .* no data there")
def test_wild_covariates_give_no_nan():
    wild = pd.DataFrame({"x": [1e7, -1e7], "z": 0.0})
    for name in REFERENCES:
        assert np.isfinite(getattr(make_fit(), name)(wild, level=0.9)).all(axis=None)
    harmful = make_fit(paths=np.tile([0.0, 1.0, 0.0], (1, 4, 1)))
    np.testing.assert_array_equal(harmful.predict_survival_function(wild, [0, 2]), [[1, 1], [0, 1]])


def test_num_draws_takes_the_first_paths():
    fit = make_fit()
    pd.testing.assert_frame_equal(
        fit.predict_hazard(PROFILES, num_draws=7),
        make_fit(paths=fit.paths[:7]).predict_hazard(PROFILES),
    )


def test_the_block_size_does_not_change_the_answer(monkeypatch):
    fit, table = make_fit(), make_table()
    whole = fit.predict_survival_function(table, TIMES, level=0.9)
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 100)
    pd.testing.assert_frame_equal(fit.predict_survival_function(table, TIMES, level=0.9), whole)


def test_memory_is_bounded_for_100_000_subjects():
    fit, table = make_fit(draws=250), make_table(100_000)
    tracemalloc.start()
    result = fit.predict_survival_function(table, [1.0, 5.0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.shape == (2, 100_000)
    assert peak < 100e6  # subjects x draws x intervals would be 800 MB


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [-1.0]}, "times"),
        ({"times": [np.nan]}, "times"),
        ({"times": [np.inf]}, "times"),
        ({"times": ["soon"]}, "times"),
        ({"conditional_after": [1, 2]}, "2 times for 3 rows"),
        ({"level": 95}, "level"),
        ({"num_draws": 0}, "num_draws"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ps.DataError, match=message):
        make_fit().predict_survival_function(PROFILES, **arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("after", [0.45, 1.0, [0.0, 2.0, 3.3], 6.0])
def test_the_default_times_end_with_the_data(after):
    fit = make_fit()
    times = fit.predict_survival_function(PROFILES, conditional_after=after).index
    assert times[0] == 0
    assert times[-1] + np.max(after) == pytest.approx(6)
    pd.testing.assert_series_equal(
        fit.predict_restricted_mean(PROFILES, conditional_after=after),
        fit.predict_restricted_mean(PROFILES, times[-1], conditional_after=after),
    )


@pytest.mark.filterwarnings("error")
def test_predictions_start_from_the_first_entry(tmp_path):
    late = make_fit(make_table().query("time > 0.5").assign(start=0.5), entry_col="start")
    late.save(tmp_path / "fit")
    late, whole = ps.load(tmp_path / "fit"), make_fit()
    with pytest.warns(UserWarning, match="nobody was at risk before time 0.5"):
        result = late.predict_survival_function(PROFILES, [0.2, 0.5, 2.0])
    expected = whole.predict_survival_function(PROFILES, [0, 0, 1.5], conditional_after=0.5)
    np.testing.assert_allclose(result, expected)
    assert result.attrs["start"] == late.predict_hazard(PROFILES).index[0] == 0.5
    assert "first entry, 0.5" in repr(late)
    np.testing.assert_allclose(
        late.predict_percentile(PROFILES, 0.7),
        0.5 + whole.predict_percentile(PROFILES, 0.7, conditional_after=0.5),
    )
    np.testing.assert_allclose(
        late.predict_restricted_mean(PROFILES, 3),
        0.5 + whole.predict_restricted_mean(PROFILES, 2.5, conditional_after=0.5),
    )
    with pytest.warns(UserWarning, match="nobody was at risk before time 0.5"):
        from_zero = late.predict_survival_function(PROFILES, conditional_after=0)
    np.testing.assert_allclose(from_zero, whole.predict_survival_function(PROFILES))
