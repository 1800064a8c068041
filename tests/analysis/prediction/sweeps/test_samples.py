"""The averages that come from a sample and an expansion, against those that visit every row."""

import numpy as np
import pytest

import pslib_jax as ps
from pslib_jax.analysis.prediction.evaluation import merged
from pslib_jax.analysis.prediction.predictor import ALL
from pslib_jax.analysis.prediction.sweeps import averages as averaging
from pslib_jax.analysis.prediction.sweeps.curves import Measure
from pslib_jax.analysis.prediction.sweeps.expansion import CHECKED, Expansion
from pslib_jax.analysis.prediction.sweeps.samples import Samples
from pslib_jax.analysis.reporting.standardized import averages
from pslib_jax.data.study.study import Covariates
from tests.analysis.large import NUM_RARE, large_fit, large_table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TABLE, TIMES = large_table(), np.array([0.1, 1.0, 3.3, 6.0])
SMOOTH = "s(z) + x + arm + rare"
CASES = {
    "weights": ("survival", {"weights_col": "w"}),
    "strata": ("risk", {"strata": "site", "formula": SMOOTH}),
    "profiles": ("restricted_mean", {"strata": "site", "profiles": True}),
    "frailty": ("survival", {"frailty": "family"}),
    "causes": ("cumulative_incidence", {"strata": "site"}),
}


def posed(case, **changes):
    quantity, options = CASES[case]
    fits = [large_fit(TABLE, **options, **changes)]
    if case != "causes":
        return fits, Measure(quantity)
    return [*fits, large_fit(TABLE, **options, **changes, seed=2, num_intervals=4)], Measure(
        quantity, 1
    )


def both_ways(fits, measure, settings, monkeypatch):
    """The shortcut's draws, the most rows that it swept under all draws, and the full answer."""
    counts, mean = [], averaging._Task._mean

    def counted(task, rows, shares):
        counts.append(len(rows))
        return mean(task, rows, shares)

    monkeypatch.setattr(averaging, "LEAST_WORK", np.inf)
    full = averages(fits, measure, None, settings, TIMES, None).values
    monkeypatch.setattr(averaging, "LEAST_WORK", 0)
    monkeypatch.setattr(averaging._Task, "_mean", counted)
    return averages(fits, measure, None, settings, TIMES, None).values, max(counts), full


def assert_within_monte_carlo_error(found, full):
    for view in (lambda it: it, lambda it: it[1:] - it[0], lambda it: np.log(it[1:] / it[0])):
        error, allowed = view(found) - view(full), view(full).std(axis=-1) / full.shape[-1] ** 0.5
        assert (np.abs(error.mean(axis=-1)) < allowed).all()
        assert (error.std(axis=-1) < 2.67 * allowed).all()  # the error of an interval's end


@pytest.mark.parametrize("case", CASES)
def test_a_sample_gives_each_draw_of_the_curves_and_their_contrasts(case, monkeypatch):
    found, swept, full = both_ways(*posed(case), [{"arm": 0}, {"arm": 1}], monkeypatch)
    assert swept < len(TABLE) / 3
    assert_within_monte_carlo_error(found, full)


@pytest.mark.parametrize("settings", [[{"rare": 0}, {"rare": 1}], [{"x": 0}, {"x": 0.01}]])
def test_a_vague_contrast_and_a_tiny_one_are_as_good(settings, monkeypatch):
    fit = large_fit(TABLE, formula="x + z + arm + rare")
    found, _, full = both_ways([fit], Measure("risk"), settings, monkeypatch)
    assert_within_monte_carlo_error(found, full)


def test_the_sample_grows_as_far_as_a_wide_posterior_needs(monkeypatch):
    monkeypatch.setattr(averaging, "SMALLEST_SAMPLE", 10)
    found, _, full = both_ways(*posed("strata", sd=0.5), [{"arm": 0}, {"arm": 1}], monkeypatch)
    assert_within_monte_carlo_error(found, full)


def test_where_no_sample_is_good_enough_every_row_is_swept(monkeypatch):
    monkeypatch.setattr(averaging, "SMALLEST_SAMPLE", 10)
    monkeypatch.setattr(averaging, "LARGEST_SAMPLE", 20)
    found, swept, full = both_ways(*posed("strata", sd=0.5), [{}], monkeypatch)
    assert swept == len(TABLE)
    np.testing.assert_array_equal(found, full)


@pytest.mark.parametrize("case", ["strata", "profiles", "causes"])
def test_the_expansion_follows_the_draws_of_a_tight_posterior(case):
    fits, measure = posed(case, sd=0.003, draws=CHECKED)
    rows = fits[0]._study.at(slice(NUM_RARE, 40))
    shares = np.arange(len(rows)) / len(rows)
    checked, linear = Expansion(fits, measure, TIMES, ALL).of(rows, shares)
    assert ((np.log(checked) - linear).std(axis=1) < 0.1 * linear.std(axis=1)).all()


def test_samples_hold_the_rare_level_and_stand_for_everyone():
    fit, shares = large_fit(TABLE), TABLE["w"].to_numpy() / TABLE["w"].sum()
    samples = Samples([fit], fit._study, shares, 1000)
    chosen, stood_for = samples.of_size(300)
    assert set(range(NUM_RARE)) <= set(samples.pool[chosen])
    assert len(chosen) == pytest.approx(300, abs=3 * 300**0.5)
    assert stood_for.sum() == pytest.approx(1, abs=3 / 300**0.5)


def test_rows_that_differ_beside_a_huge_column_are_not_merged():
    design = np.array([[1e30, 0.0], [1e30, 1.0], [1e30, 0.0]])
    rows, weights = merged(Covariates.plain(design), np.array([1.0, 2.0, 4.0]))
    assert dict(zip(rows.design[:, 1], weights, strict=True)) == {0.0: 5.0, 1.0: 2.0}


def test_a_bad_setting_is_refused_even_at_time_zero():
    with pytest.raises(ps.DataError):
        large_fit(TABLE.head(50)).standardize(at={"x": "high"}, times=0)
