import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax.analysis import fitting
from tests.analysis.handmade import SMALL, constant_hazard_fit, make_table, split_rows


@pytest.fixture
def exact(monkeypatch):
    monkeypatch.setattr(fitting, "fit_study", constant_hazard_fit)


def test_each_subject_is_scored_by_the_rate_of_the_other_folds(exact):
    table = make_table().assign(w=[1.5, 2, 5] * 40)
    options = {"formula": "1", "weights_col": "w", "robust": False, "folds": 4}
    result = ps.cross_validate(table, "time", "dead", **options)
    for fold in range(1, 5):
        train, test = table[result["fold"] != fold], table[result["fold"] == fold]
        rate = (train["w"] @ train["dead"]) / (train["w"] @ train["time"])
        expected = test["dead"] * np.log(rate) - rate * test["time"]
        np.testing.assert_allclose(result.loc[test.index, "log_density"], expected)
    deviance = ps.compare({"only": result}).loc["only", "deviance"]
    assert deviance == pytest.approx(-2 * table["w"] @ result["log_density"])


def test_the_copies_of_a_life_table_are_dealt_one_by_one(exact):
    """Dealing whole cells would make a term without effect cost a hundred times too much."""
    costs = []
    for seed in range(20):
        people = make_table(3000, seed).assign(time=lambda it: np.ceil(it["time"] * 2) / 2)
        people["z"] = np.sign(people["z"])
        cells = people.value_counts(["time", "dead", "z"]).reset_index()
        options = {"weights_col": "count", "resolution": 0, "robust": False, "seed": seed}
        small, large = (
            ps.cross_validate(cells, "time", "dead", formula=it, **options) for it in ("1", "z")
        )
        assert small["weight"].sum() == 3000
        costs.append(2 * small["weight"] @ (small["log_density"] - large["log_density"]))
    # The cost is 2.25 less a chi-square on 1 degree of freedom, plus noise from the folds: sd 2.3.
    assert np.mean(costs) == pytest.approx(1.25, abs=3 * 2.3 / np.sqrt(20))


def test_a_cluster_stays_in_one_fold(exact):
    table = make_table().assign(family=np.arange(120) % 17)
    result = ps.cross_validate(table, "time", "dead", formula="1", cluster_col="family")
    assert len(result) == 120
    assert (result["fold"].groupby(table["family"]).nunique() == 1).all()


def test_folds_share_the_events_and_follow_the_seed(exact):
    table = make_table()
    first, other = (ps.cross_validate(table, "time", "dead", seed=k)["fold"] for k in (0, 1))
    assert set(first.value_counts()) == {24}
    assert np.ptp(table["dead"].groupby(first).sum()) <= 1
    assert (first != other).mean() > 0.5


def test_shuffling_and_splitting_rows_change_nothing(exact):
    table = make_table()
    whole = ps.cross_validate(table, "time", "dead")
    parts = ps.cross_validate(split_rows(table), "time", "dead", entry_col="start", id_col="id")
    pd.testing.assert_frame_equal(parts.loc[table.index], whole, check_names=False)


def test_a_warning_of_the_folds_is_raised_once(exact):
    with pytest.warns(ps.InferenceWarning, match="In cross-validation: The particles") as caught:
        ps.cross_validate(make_table(), "time", "dead", evolution=ps.Discount(0.9))
    assert len(caught) == 1


def test_a_fold_of_the_real_sampler_is_a_fit_to_the_other_rows():
    table = make_table()
    result = ps.cross_validate(table, "time", "dead", **SMALL)
    held_out = result["fold"] == 2
    fit = ps.fit(table[~held_out], "time", "dead", **SMALL)
    expected = fit.log_predictive_density(table[held_out])
    np.testing.assert_allclose(result.loc[held_out, "log_density"], expected)


def test_bad_arguments_are_named():
    for folds in (1, 121, 2.5):
        with pytest.raises(ps.DataError, match="folds must be"):
            ps.cross_validate(make_table(), "time", "dead", folds=folds)
    with pytest.raises(TypeError, match="particles"):
        ps.cross_validate(make_table(), "time", "dead", particles=10)


def test_a_group_stays_in_one_fold_and_is_scored_whole(exact):
    table = make_table().assign(family=np.arange(120) % 17)
    result = ps.cross_validate(table, "time", "dead", formula="1", frailty="family", folds=3)
    for family, (fold, _, score, _) in result.iterrows():
        train = table[table["family"].map(result["fold"]) != fold]
        rate, own = train["dead"].sum() / train["time"].sum(), table[table["family"] == family]
        assert score == pytest.approx(own["dead"].sum() * np.log(rate) - rate * own["time"].sum())


def test_subsets_keep_offsets_and_static_may_be_true():
    options = {"formula": "s(x) + offset(z)", "subsets": True, "static": True, "folds": 2}
    result = ps.select(make_table(), "time", "dead", **options, **SMALL)
    assert list(result.table["formula"]) == ["s(x) + offset(z)", "offset(z)"]
    assert not np.ptp(result.best.paths[..., 1], axis=1).any()
