import warnings

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps

pytestmark = pytest.mark.filterwarnings("error::pslib_jax.DataWarning")
RELAPSE, DEATH, CLOSING = 0.4, 0.25, 5
NOBODY = pd.DataFrame(index=[0])
QUICK = {"formula": "1", "num_particles": 200}


def followed(count, of_relapse=np.ceil, of_death=np.array):
    """A relapse counts once it is found, so a death before the next visit hides it."""
    rng = np.random.default_rng(0)
    found = of_relapse(rng.exponential(1 / RELAPSE, count))
    times = np.stack([found, rng.exponential(1 / DEATH, count), np.full(count, CLOSING)])
    status = np.array(["relapse", "death", "none"])[times.argmin(axis=0)]
    time = times.min(axis=0)
    return pd.DataFrame({"time": np.where(status == "death", of_death(time), time), "end": status})


def fit(table, **options):
    return ps.fit_competing(table, "time", "end", **{"censored": "none", **QUICK, **options})


def on_the_day():
    return fit(followed(8000))


def in_whole_days():
    return fit(followed(8000, of_death=lambda time: np.ceil(365 * time) / 365))


def with_lower_ends(first_visits=1.0):
    table = followed(8000, lambda time: first_visits + np.ceil(time - first_visits))
    last = np.where(table["end"] == "none", first_visits + CLOSING - 1, table["time"])
    low = np.where(table["end"] == "relapse", np.maximum(last - 1, 0), last)
    return fit(table.assign(time=np.minimum(last, CLOSING), low=low), lower_col="low")


def on_schedules_of_their_own():
    return with_lower_ends(np.random.default_rng(1).uniform(0.5, 1, 8000))


@pytest.mark.parametrize(
    "fitted", [on_the_day, in_whole_days, with_lower_ends, on_schedules_of_their_own]
)
def test_incidences_are_true_when_one_cause_is_seen_at_visits(fitted):
    risks, times = fitted(), np.array([1, 2, 4])
    left = -np.expm1(-(RELAPSE + DEATH) * times)
    for cause, rate in (("relapse", RELAPSE), ("death", DEATH)):
        ours = risks.predict_cumulative_incidence(NOBODY, times, cause).to_numpy()[:, 0]
        truth = left * rate / (RELAPSE + DEATH)
        np.testing.assert_allclose(ours, truth, atol=0.018)  # 3 standard errors


@pytest.mark.parametrize("stated", [{}, {"resolution": 1}, {"rounding": "up"}])
def test_each_cause_keeps_its_clock_for_new_rows(stated, tmp_path):
    table = followed(400)
    fit(table, **stated).save(tmp_path / "risks")
    fits = ps.load(tmp_path / "risks").fits
    assert [fits[cause]._study.schema.resolution for cause in ("relapse", "death")] == [1, 0]
    assert fits["relapse"]._study.exit.tolist() == np.floor(table["time"]).tolist()
    assert fits["death"]._study.exit.tolist() == table["time"].tolist()
    for one in fits.values():
        np.testing.assert_allclose(one.log_predictive_density(table), one.log_predictive_density())


@pytest.mark.parametrize("of_death", [np.array, lambda time: np.ceil(365 * time) / 365])
def test_a_stated_rounding_reaches_a_cause_too_rare_to_get_a_clock_unasked(of_death):
    table = followed(2000, lambda time: np.ceil(30 * time), of_death)
    relapse = fit(table, rounding="up").fits["relapse"]._study
    assert relapse.exit.tolist() == np.floor(table["time"]).tolist()
    np.testing.assert_allclose((relapse.exit - relapse.lower)[relapse.event], 1)


def test_visits_off_their_schedule_are_not_hidden_by_an_exact_cause():
    def around_visits(time):
        return np.ceil(2.5 * time) + np.random.default_rng(1).uniform(-0.05, 0.05, len(time))

    with pytest.warns(ps.DataWarning, match="For cause 'relapse'.*If those are visits") as raised:
        risks = fit(followed(500, around_visits))
    assert risks.fits["relapse"].diagnostics.data_warnings == (str(raised[0].message),)


def test_a_rare_cause_takes_its_rounding_from_the_common_one():
    table = followed(1500, np.array).assign(time=lambda it: np.floor(it["time"]))
    table.loc[table.query("end == 'death' and time > 0").index[:15], "end"] = "rare"
    assert {it._study.schema.clock.rounding for it in fit(table).fits.values()} == {"down"}


def test_a_code_for_censoring_that_no_row_has_is_named_once_and_kept_by_every_cause():
    table = followed(150, np.array)
    numbered = table.assign(end=table["end"].map({"none": 1, "relapse": 2, "death": 3}))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", ps.DataWarning)
        risks = fit(numbered.query("time < 5"), censored=0)
    (message,) = (str(it.message) for it in raised if it.category is ps.DataWarning)
    assert "never holds 0, the value of censored" in message
    assert all(it.diagnostics.data_warnings == (message,) for it in risks.fits.values())
    assert list(fit(numbered, censored=1).fits) == [2, 3]
    assert list(fit(numbered.query("time < 5"), censored=[]).fits) == [2, 3]


def test_an_empty_column_of_causes_is_called_empty():
    table = pd.DataFrame({"time": [1.0, 2.0], "cause": [None, None]})
    with pytest.raises(ps.DataError, match="'cause' is empty, so it names no cause"):
        ps.fit_competing(table, "time", "cause", censored="none")


def test_a_cause_that_reads_like_censoring_is_named():
    table = followed(150, np.array).replace({"death": "Lost to follow-up"})
    with pytest.warns(ps.DataWarning, match="'Lost to follow-up' is fitted as a cause"):
        fit(table)
