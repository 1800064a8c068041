import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.analysis.handmade import EDGES, PROFILES, make_fit, make_table


def pickled(fit):
    return pickle.loads(pickle.dumps(fit))


@pytest.mark.parametrize("passage", [lambda fit: fit, pickled, copy.deepcopy])
def test_a_fit_is_immutable(passage):
    fit = passage(make_fit())
    for array in (fit.edges, fit.mean, fit.sd, fit.paths, *fit.prior, fit.diagnostics.mc_error):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.method = "other"


def test_a_fit_does_not_share_the_arrays_it_was_given():
    paths = np.zeros((2, 4, 3))
    fit = make_fit(paths=paths)
    paths += 1
    assert not fit.paths.any()


def test_a_pickled_fit_predicts_identically():
    fit = make_fit(formula="center(x) + bs(z, df=4)")
    pd.testing.assert_frame_equal(
        pickled(fit).predict_survival_function(PROFILES),
        fit.predict_survival_function(PROFILES),
        check_exact=True,
    )


def test_summary_has_a_row_for_each_term_and_interval():
    fit = make_fit()
    table = fit.summary(level=0.8).set_index(["term", "interval"])
    assert len(table) == 12
    lower, upper = np.quantile(fit.paths[:, 2, 1], [0.1, 0.9])
    mean, sd = fit.mean[2, 1], fit.sd[2, 1]
    expected = [EDGES[2], EDGES[3], mean, sd, lower, upper, *np.exp([mean, lower, upper])]
    np.testing.assert_allclose(table.loc[("x", 3)], expected)


@pytest.mark.parametrize("level", [0, 1, 95, float("nan"), "0.9", None])
def test_an_impossible_level_is_refused(level):
    with pytest.raises(ps.DataError, match="level must be"):
        make_fit().summary(level)


def test_printing_shows_the_data_the_effects_and_the_warnings():
    fit = make_fit(warnings=("Few particles survived.",))
    cell = f"{fit.mean[3, 1]:.3g} ({fit.sd[3, 1]:.2g})"
    events = f"120 subjects, {make_table()['dead'].sum()} events"
    for shown in (repr(fit), fit._repr_html_()):
        for part in ("x + z", events, "-123.25", "(2.5, 6]", cell, "Few particles survived."):
            assert part in shown
        assert shown.index("hazard_ratio") < shown.index("x + z")
    assert max(map(len, repr(fit).splitlines())) <= 100


def test_markup_in_a_level_or_a_warning_stays_text_in_html():
    table = make_table().assign(arm=["!", "<b>x</b> & $y$"] * 60)
    shown = make_fit(table, formula="arm", warnings=("<i>arm</i>",))._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt; &amp; $y$" in shown
    assert "<i>" not in shown
    assert "mathjax_ignore" in shown
