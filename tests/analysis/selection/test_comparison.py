import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.analysis.handmade import log_likelihood, make_fit, make_table

TEST = make_table(12, seed=3)


def two_fits(table=None, **reading):
    return {name: make_fit(table, draws=8, seed=k, **reading) for k, name in enumerate("ab")}


@pytest.mark.parametrize("criterion", ["waic", "deviance"])
def test_totals_and_paired_standard_errors_match_their_formulas(criterion):
    fits, loss = two_fits(), {}
    for name, fit in fits.items():
        values = log_likelihood(fit, TEST)
        penalty = values.var(axis=1) if criterion == "waic" else 0
        loss[name] = -2 * (np.log(np.exp(values).mean(axis=1)) - penalty)
    best, other = sorted(loss, key=lambda name: loss[name].sum())
    gap = loss[other] - loss[best]
    table = ps.compare(fits, TEST, criterion=criterion)
    assert list(table.index) == [best, other]
    assert list(table.columns) == [criterion, "se", "difference", "difference_se"]
    expected = [
        [loss[best].sum(), np.sqrt(12) * loss[best].std(), 0, 0],
        [loss[other].sum(), np.sqrt(12) * loss[other].std(), gap.sum(), np.sqrt(12) * gap.std()],
    ]
    np.testing.assert_allclose(table, expected, rtol=1e-8)


def test_weights_compare_as_repeats():
    weighted = TEST.assign(w=[1, 4] * 6)
    pd.testing.assert_frame_equal(
        ps.compare(two_fits(weighted, weights_col="w")),
        ps.compare(two_fits(TEST.loc[TEST.index.repeat(weighted["w"])])),
    )


def test_subjects_are_paired_by_label():
    table = ps.compare({"a": make_fit(TEST), "b": make_fit(TEST[::-1])})
    np.testing.assert_allclose(table["difference_se"], 0, atol=1e-10)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (lambda: {"a": make_fit(), "b": make_fit(TEST)}, {}, "different subjects"),
        (lambda: [make_fit()], {}, "dict by name"),
        (lambda: {"a": make_fit(), "b": 3.0}, {}, "all fits"),
        (
            lambda: two_fits(TEST.assign(w=1), weights_col="w"),
            {"data": TEST.assign(w=0)},
            "weight 0",
        ),
        (two_fits, {"criterion": "aic"}, "criterion must be"),
        (two_fits, {"criterion": "deviance"}, "Give a test set"),
    ],
)
def test_unfair_comparisons_are_refused(models, options, message):
    with pytest.raises(ps.DataError, match=message):
        ps.compare(models(), **options)


def test_only_units_that_differ_prevent_a_comparison():
    days = make_fit(time_unit="days")
    assert len(ps.compare({"named": days, "plain": make_fit()})) == 2
    with pytest.raises(ps.DataError, match="different units"):
        ps.compare({"days": days, "years": make_fit(time_unit="years")})
