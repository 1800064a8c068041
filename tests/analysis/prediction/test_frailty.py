import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import gamma, truncexpon

import pslib_jax as ps
from pslib_jax.analysis.prediction import blocks, units
from pslib_jax.analysis.record import FRAILTY_VARIANCE
from tests.analysis.handmade import (
    DESIGN,
    PROFILES,
    cumulative_hazard,
    hazard,
    integral,
    make_fit,
    make_table,
    over_frailty,
    widened,
)

Z, ONE = DESIGN[1], PROFILES.iloc[[1]]


def families(count=24):
    table = make_table(count).assign(family=np.arange(count) % 6, w=[1, 2, 1, 3] * (count // 4))
    spanned = table["dead"] & (table.index % 5 < 3)
    return table.assign(start=0.1 * table["time"], low=table["time"] * np.where(spanned, 0.4, 1))


def frail(variance=0.8, draws=1, table=None, **reading):
    table = families() if table is None else table
    return widened(make_fit(table, draws=draws, frailty="family", **reading), variance)


def group_likelihood(path, rows):
    terms = []
    for row in rows.itertuples():
        z = np.array([1, row.x, row.z])
        spans = (row.start, row.low), (row.low, row.time)
        before, within = (cumulative_hazard(path, z, *span) for span in spans)
        terms.append((row, before, within, hazard(path, z, row.time)))

    def given(u):
        return np.prod([
            (np.exp(-u * before) * (-np.expm1(-u * within) if within else u * rate) ** row.dead)
            ** row.w
            for row, before, within, rate in terms
        ])  # fmt: skip

    return given


@pytest.mark.parametrize("variance", [0.05, 1.0, 3.0])
@pytest.mark.parametrize("after", [0.0, 0.7])
def test_every_prediction_averages_over_the_frailty(variance, after):
    fit = frail(variance)
    path, ask = fit.paths[0], {"conditional_after": after}

    def alive(time, power=0):
        total = cumulative_hazard(path, Z, 0, after + time)
        return over_frailty(lambda u: u**power * np.exp(-u * total), variance)

    def check(result, expected):
        np.testing.assert_allclose(np.ravel(result), expected, rtol=1e-6)

    check(fit.predict_survival_function(ONE, 2.0, **ask), alive(2) / alive(0))
    check(fit.predict_cumulative_hazard(ONE, 2.0, **ask), np.log(alive(0) / alive(2)))
    check(fit.predict_hazard(ONE, 2.0, **ask), hazard(path, Z, after + 2) * alive(2, 1) / alive(2))
    check(
        fit.predict_percentile(ONE, 0.8, **ask), brentq(lambda t: alive(t) - 0.8 * alive(0), 0, 5)
    )
    area = integral(lambda t: alive(t - after), after, after + 2) / alive(0)
    check(fit.predict_restricted_mean(ONE, 2.0, **ask), area)
    along = fit.predict_survival_along(ONE.assign(s=after), after + 2, start_col="s")
    check(along, alive(2) / alive(0))


def test_a_fixed_frailty_scales_the_hazard():
    fit, plain = frail(draws=5), make_fit(families(), draws=5)
    np.testing.assert_allclose(
        fit.predict_cumulative_hazard(PROFILES, frailty=2),
        2 * plain.predict_cumulative_hazard(PROFILES),
    )
    pd.testing.assert_frame_equal(
        fit.predict_contrast(PROFILES, ONE, frailty=1), plain.predict_contrast(PROFILES, ONE)
    )
    survival = fit.predict_survival_function(PROFILES).to_numpy()
    np.testing.assert_allclose(fit.predict_contrast(PROFILES, ONE), survival - survival[:, [1]])


@pytest.mark.parametrize("variance", [1e-3, 0.5, 4.0])
def test_groups_are_scored_and_their_frailties_found_as_by_quadrature(variance, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 30)
    monkeypatch.setattr(units, "SPAN_ELEMENTS", 3)
    table = families()
    fit = frail(variance, 2, entry_col="start", lower_col="low", weights_col="w")
    scores, means = fit.log_predictive_density(), fit.frailties()["estimate"]
    for family, rows in table.groupby("family"):
        moments = []
        for path, own in zip(fit.paths, fit._hyperparameters[FRAILTY_VARIANCE], strict=True):
            given = group_likelihood(path, rows)
            moments.append([over_frailty(lambda u, n=n, f=given: u**n * f(u), own) for n in (0, 1)])
        mass, first = np.transpose(moments)
        assert scores[family] == pytest.approx(np.log(mass.mean()), abs=1e-5)
        assert means[family] == pytest.approx((first / mass).mean(), rel=1e-5)


def test_spans_are_scored_without_a_frailty_too():
    table = families().assign(w=1)
    fit = make_fit(table, draws=1, entry_col="start", lower_col="low")
    expected = [group_likelihood(fit.paths[0], table.loc[[row]])(1.0) for row in table.index]
    np.testing.assert_allclose(fit.log_predictive_density(), np.log(expected))


def test_a_fitted_group_has_the_conjugate_posterior():
    table, path = families(), make_fit(draws=1).paths
    fit = widened(make_fit(table, paths=path.repeat(4000, axis=0), frailty="family"))
    fit._hyperparameters[FRAILTY_VARIANCE] = np.full(4000, 0.5)
    rows = table.query("family == 4")
    total = sum(cumulative_hazard(path[0], [1, r.x, r.z], 0, r.time) for r in rows.itertuples())
    shape, rate = 2 + rows["dead"].sum(), 2 + total
    ends = fit.frailties(0.8).loc[4, ["lower", "upper"]]
    np.testing.assert_allclose(gamma(shape, scale=1 / rate).cdf(ends), [0.1, 0.9], atol=0.02)
    result = fit.predict_survival_function({"x": 0.5, "z": 0, "family": 4}, 2, frailty="fitted")
    assert result.iloc[0, 0] == pytest.approx(
        (1 + cumulative_hazard(path[0], Z, 0, 2) / rate) ** -shape
    )


def test_a_fitted_group_with_spans_gets_the_gamma_law_of_its_posteriors_moments():
    fit, rows = frail(entry_col="start", lower_col="low"), families().query("family == 2")
    assert (rows["low"] < rows["time"]).any()
    given = group_likelihood(fit.paths[0], rows.assign(w=1))
    mass, first, second = (over_frailty(lambda u, n=n: u**n * given(u), 0.8) for n in range(3))
    mean, variance = first / mass, second / mass - (first / mass) ** 2
    total = cumulative_hazard(fit.paths[0], Z, 0.5, 2.5)
    ask = {"conditional_after": 0.5, "frailty": "fitted"}
    result = fit.predict_survival_function(ONE.assign(family=2), 2, **ask)
    law = gamma(mean**2 / variance, scale=variance / mean)
    assert result.iloc[0, 0] == pytest.approx(law.expect(lambda u: np.exp(-u * total)))


def test_residuals_use_the_fitted_frailty_and_average_an_event_over_its_span():
    table = families().assign(w=1)
    fit, expected = frail(entry_col="start", lower_col="low"), {}
    for _, rows in table.groupby("family"):
        given = group_likelihood(fit.paths[0], rows)
        mean = over_frailty(lambda u, f=given: u * f(u), 0.8) / over_frailty(given, 0.8)
        for row in rows.itertuples():
            spells = (row.start, row.low), (row.low, row.time)
            before, within = (
                mean * cumulative_hazard(fit.paths[0], [1, row.x, row.z], *it) for it in spells
            )
            expected[row.Index] = row.dead - before - (truncexpon(within).mean() if within else 0)
    np.testing.assert_allclose(fit.residuals(), pd.Series(expected).sort_index(), atol=1e-7)


def test_compare_scores_a_fit_without_a_frailty_by_the_other_fits_groups():
    plain, tiny = make_fit(families(), draws=9), frail(1e-7, 9)
    assert plain.waic() != pytest.approx(tiny.waic(), rel=1e-3)  # by subject, it is another number
    table = ps.compare({"plain": plain, "frail": tiny})
    np.testing.assert_allclose(table["waic"], tiny.waic(), rtol=1e-5)
    assert tiny.to_arviz().log_likelihood["survival"].dims[-1] == "group"


@pytest.mark.parametrize(
    ("X", "frailty", "message"),
    [
        (ONE, "fitted", "no column 'family'"),
        (ONE.assign(family=9), "fitted", "9.*new group"),
        (ONE, 0, "frailty must be"),
        (ONE, True, "frailty must be"),
    ],
)
def test_a_bad_frailty_is_named(X, frailty, message):
    with pytest.raises(ps.DataError, match=message):
        frail().predict_median(X, frailty=frailty)
    with pytest.raises(ps.DataError, match="no frailty"):
        make_fit().frailties()
