"""Untidy inputs through `fit` and prediction."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pslib_jax as ps
from tests.data.fits import CUTS, assert_same_posterior, clean_fit, fit, fit_aloud
from tests.data.samples import with_cell

START = pd.Timestamp("2020-01-01")


def assert_finite(result):
    assert np.isfinite(result.paths).all() and np.isfinite(result.log_evidence)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda t: t.assign(dead=np.where(t.dead, "yes", "No")), {}),
        (lambda t: t.assign(dead=t.dead + 1), {"event_value": 2}),
        (lambda t: t.assign(dead=np.where(t.dead, "dead", "alive")), {"event_value": "dead"}),
        (lambda t: t.convert_dtypes(dtype_backend="pyarrow"), {"formula": None}),
        (pl.from_pandas, {}),
        (lambda t: t.set_axis(t.index % 7), {}),
        (lambda t: t.assign(time=pd.to_timedelta(t.time, "h").dt.round("s")), {"time_unit": "h"}),
        (
            lambda t: t.assign(on=START, time=START + pd.to_timedelta(t.time, "D").dt.round("s")),
            {"origin_col": "on", "time_unit": "days"},
        ),
    ],
)
def test_the_same_study_in_another_form(table, change, options):
    assert_same_posterior(fit(change(table), **options), clean_fit())


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.csv", lambda t, path: t.to_csv(path, sep=";", decimal=",", encoding="utf-8-sig")),
        ("a.txt", lambda t, path: t.to_csv(path, sep="\t", encoding="utf-16", index=False)),
        ("a.xlsx", lambda t, path: t.to_excel(path)),
        ("a.parquet", lambda t, path: t.to_parquet(path)),
        ("a.dta", lambda t, path: t.to_stata(path, write_index=False)),
    ],
)
def test_files_fit_and_predict_as_the_frame_does(table, tmp_path, name, save):
    save(table, path := tmp_path / name)
    result = fit(path, formula=None)
    assert_same_posterior(result, clean_fit())
    expected = clean_fit().predict_survival_function(table, times=[1.0]).to_numpy()
    np.testing.assert_allclose(result.predict_survival_function(path, times=[1.0]), expected)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.assign(dead=t.dead + 1), "event_value="),
        (lambda t: with_cell(t, "time", 4, -1), "'time' has a negative time in row 4"),
        (lambda t: with_cell(t, "age", 4, np.nan), "'age' has 1"),
        (lambda t: with_cell(t, "age", 4, "<5"), "'<5' in row 4"),
        (lambda t: t.assign(dose=1), "'dose' is constant"),
        (lambda t: t.assign(dead=0), "no events"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_mistakes_are_refused(table, spoil, message):
    with pytest.raises(ps.DataError, match=message):
        fit(spoil(table))


def test_dropped_rows_and_columns_leave_the_clean_fit(table):
    extra = table[:2].assign(age=[np.nan, 60], start=[0, table.time[1]], dead=0)
    untidy = pd.concat([table.assign(start=0), extra], ignore_index=True).rename_axis("id")
    with pytest.warns(ps.DataWarning) as notices:
        result = fit(untidy.reset_index(), formula=None, entry_col="start", missing="drop")
    assert len(notices) == 3
    assert_same_posterior(result, clean_fit())


def test_an_event_at_time_zero_counts_in_the_first_interval(table):
    table.loc[:4, "dead"] = 1
    at_zero, just_after = (
        table.assign(time=table.time.mask(table.index < 5, t)) for t in (0, 1e-9)
    )
    assert_same_posterior(fit(at_zero), fit(just_after))
    assert fit(at_zero).log_evidence != pytest.approx(fit(table[5:]).log_evidence, abs=0.5)


def test_an_event_on_a_cut_point_belongs_to_the_interval_that_ends_there(table):
    table.loc[:9, "dead"] = 1
    before, on, rounded, after = (
        fit(table.assign(time=table.time.mask(table.index < 10, t)))
        for t in (0.3 - 1e-7, 0.3, 0.1 + 0.2, 0.3 + 1e-7)
    )
    assert_same_posterior(on, before)
    assert_same_posterior(rounded, before)
    assert after.mean[0, 0] != pytest.approx(before.mean[0, 0], abs=1e-3 * before.sd[0, 0])


def test_tied_times_give_fewer_intervals(table):
    result = fit(table.assign(time=np.ceil(table.time).clip(1, 6)), breakpoints=ps.EqualEvents(1))
    assert result.edges.tolist() == [0, 1, 2, 3, 4, 5, 6]
    assert_finite(result)


def test_the_state_passes_through_intervals_with_no_events_or_nobody(table):
    table.loc[table.time.between(1, 1.5), "dead"] = 0
    result = fit(table, breakpoints=[1, 1.5, 3, 20, 30], evolution=ps.Learned(integrate=False))
    assert_finite(result)
    # With nobody at risk the last step is the prior's: centred on zero, with the prior's spread.
    step = result.paths[:, -1] - result.paths[:, -2]
    spread = np.sqrt(np.diag(result.prior.cov[-1]))
    assert (np.abs(step.mean(axis=0)) < 0.25 * spread).all()
    np.testing.assert_allclose(step.std(axis=0), spread, rtol=0.25)


def test_entry_inside_an_interval_gives_exactly_the_overlap(table):
    def with_visitors(start, stop):
        visitors = table[:8].assign(start=start, time=stop, dead=0)
        return fit(pd.concat([table.assign(start=0), visitors]), entry_col="start")

    early, late, longer = with_visitors(1.6, 1.9), with_visitors(2.0, 2.3), with_visitors(1.5, 2.3)
    assert_same_posterior(late, early)
    assert longer.log_evidence < early.log_evidence - 0.1


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda t: t.assign(dead=t.dead.mask(t.city == "New York", 0)), "New York"),
        (lambda t: t.assign(dose=2.0 * t.dead - 1), "dose"),
    ],
)
def test_separation_is_finite_and_says_that_the_prior_decides(table, change, name):
    with pytest.warns(ps.InferenceWarning) as notices:
        assert_finite(fit_aloud(change(table)))
    assert any("prior decides" in str(n.message) and name in str(n.message) for n in notices)


def test_prediction_matches_by_name_and_keeps_labels(table):
    whole = clean_fit().predict_survival_function(table, times=CUTS)
    some = table[table.city == "São Paulo"].iloc[[2, 0, 0], ::-1]
    pd.testing.assert_frame_equal(
        clean_fit().predict_survival_function(some, times=CUTS), whole[some.index]
    )
    pd.testing.assert_frame_equal(
        clean_fit().predict_survival_function(table.iloc[4], times=CUTS), whole[[4]]
    )
    assert clean_fit().log_predictive_density(some).index.tolist() == some.index.tolist()
    with pytest.raises(ps.DataError, match="'Oslo'"):
        clean_fit().predict_survival_function(some.assign(city="Oslo"))
