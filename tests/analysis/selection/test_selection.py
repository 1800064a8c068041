import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax.analysis import fitting
from tests.analysis.handmade import SMALL, constant_hazard_fit, make_table

TRAIN, TEST = make_table(), make_table(60, seed=3)


@pytest.fixture
def calls(monkeypatch):
    """The study and the options of each fit, which an exact estimate stands in for."""
    seen = []

    def record(study, options, progress=None):
        seen.append((study, options))
        return constant_hazard_fit(study, options)

    monkeypatch.setattr(fitting, "fit_study", record)
    return seen


def test_a_search_on_a_test_set_is_the_comparison_of_separate_fits():
    evolutions = {str(it): it for it in (ps.Discount(0.3), ps.Discount(0.6), ps.Learned())}
    result = ps.select(TRAIN, "time", "dead", evolutions=evolutions.values(), test=TEST, **SMALL)
    fits = {k: ps.fit(TRAIN, "time", "dead", evolution=it, **SMALL) for k, it in evolutions.items()}
    expected = ps.compare(fits, TEST)
    assert list(result.table.index) == [1, 2, 3]
    assert list(result.table["evolution"]) == list(expected.index)
    np.testing.assert_allclose(result.table[expected.columns], expected)
    np.testing.assert_array_equal(result.best.paths, fits[expected.index[0]].paths)


def test_a_search_of_subsets_is_the_comparison_of_their_cross_validations(calls):
    result = ps.select(TRAIN, "time", "dead", subsets=True, folds=3)
    assert len(calls) == 4 * 3 + 1
    formulas = ["1", "x", "z", "x + z"]
    expected = ps.compare(
        {text: ps.cross_validate(TRAIN, "time", "dead", formula=text, folds=3) for text in formulas}
    )
    assert list(result.table["formula"]) == list(expected.index)
    np.testing.assert_allclose(result.table[expected.columns], expected)
    assert "x" in result.best.names
    assert len(result.best.log_predictive_density()) == len(TRAIN)


def test_every_combination_is_tried_and_static_follows_the_formula(calls):
    partitions, evolutions = [ps.EqualEvents(20), [1.0]], [ps.Learned(), ps.Discount(0.5)]
    choices = {"formulas": ["x", "x + z"], "partitions": partitions, "evolutions": evolutions}
    ps.select(TRAIN, "time", "dead", static=["z"], test=TEST, **choices)
    tried = [(s.schema.formula, o.static, o.breakpoints, o.evolution) for s, o in calls]
    assert tried[:-1] == [
        (formula, static, partition, evolution)
        for formula, static in [("x", []), ("x + z", ["z"])]
        for partition in partitions
        for evolution in evolutions
    ]


def test_subsets_keep_factors_splines_and_odd_names_whole(calls):
    table = TRAIN.rename(columns={"x": "blood pressure"}).assign(arm=["u", "v", "w"] * 40)
    formula = "`blood pressure` + arm + poly(z, 2)"
    ps.select(table, "time", "dead", formula=formula, subsets=True, test=table)
    assert sorted(len(study.schema.names) for study, _ in calls[:-1]) == [1, 2, 3, 3, 4, 4, 5, 6]


def test_all_candidates_use_the_rows_that_are_complete_under_all(calls):
    gappy = TRAIN.assign(z=TRAIN["z"].mask(TRAIN.index < 20))
    options = {"formulas": ["x", "x + z"], "folds": 2}
    with pytest.warns(ps.DataWarning, match="Dropped 20"):
        result = ps.select(gappy, "time", "dead", missing="drop", **options)
    expected = ps.select(TRAIN[20:], "time", "dead", **options)
    pd.testing.assert_frame_equal(result.table, expected.table)


def test_a_losers_warning_stays_in_the_table(calls):
    evolutions = [ps.Discount(0.9), ps.Discount(0.5)]
    with pytest.warns(ps.InferenceWarning, match="1 of 2 candidates warned"):
        result = ps.select(TRAIN, "time", "dead", evolutions=evolutions)
    assert list(result.table["warnings"]) == ["", "The particles collapsed."]
    assert repr(result).endswith("yes")
    assert "The particles collapsed." in result._repr_html_()


def test_the_winners_warning_is_raised(calls):
    with pytest.warns(ps.InferenceWarning, match="^The particles collapsed") as caught:
        ps.select(TRAIN, "time", "dead", evolution=ps.Discount(0.9), test=TEST)
    assert len(caught) == 1


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_is_shown_on_request(calls, capsys, progress):
    ps.select(TRAIN, "time", "dead", formulas=["x", "z"], folds=2, progress=progress)
    assert ("/5" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test": TEST, "folds": 3}, "not both"),
        ({"formulas": ["x"], "formula": "z"}, "not both"),
        ({"formulas": "x"}, "must be a list"),
        ({"evolutions": []}, "at least one"),
        ({"partitions": [[2.0, 1.0]]}, r"With formula x \+ z.*increasing"),
        ({"formula": "+".join(f"I(x > {k / 9})" for k in range(11)), "subsets": True}, "11 terms"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ps.DataError, match=message):
        ps.select(TRAIN, "time", "dead", **options)
