"""A pooled fit with the other features, with each method of `Fit`, and in a file."""

import pickle
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import pslib_jax as ps
from experiments.studies.incomplete import impute, simulate
from pslib_jax.analysis.imputation import pooling
from pslib_jax.analysis.imputation.tables import each_table
from pslib_jax.analysis.storage.archive import read_archive, write_archive

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIZE, COUNT = 400, 3
ROW = np.arange(SIZE)
MODEL = {"formula": "arm + marker", "breakpoints": [1, 3], "num_particles": 600}
STUDY = simulate(SIZE, log_odds=-2.5).assign(site=ROW % 25, ward=ROW % 45, start=0.0)
TABLES = [
    table.assign(
        high=table["marker"] > 0,
        weight=1 + np.abs(table["marker"]),
        rate=0.01 * np.exp(0.3 * table["marker"]),
        month=np.ceil(table["time"] * 2) / 2,
    )
    for table in impute(STUDY, COUNT)
]
FEATURES = {
    "plain": {},
    "imputed strata": {"formula": "arm + age", "strata": "high"},
    "many strata, weighted": {"strata": "ward", "weights_col": "weight", "static": True},
    "frailty": {"frailty": "site"},
    "smooth": {"formula": "arm + s(marker, k=5)"},
    "interaction and offset": {"formula": "arm * high + offset(0.3 * marker)"},
    "clusters": {"cluster_col": "site"},
    "random effects": {"formula": "arm + marker + random(site)"},
    "excess": {"expected_col": "rate"},
    "coarse clock": {"duration_col": "month", "resolution": 0.5, "rounding": "up"},
}


def arguments(feature):
    return {"duration_col": "time", "event_col": "event"} | MODEL | FEATURES[feature]


@cache
def pooled(feature="plain"):
    return ps.fit_imputed(TABLES, **arguments(feature))


def results(fit):
    return (
        fit.hazard_ratios(),
        fit.standardize(at={"arm": [0, 1]}, times=2, num_draws=60),
        fit.residuals(),
        fit.log_predictive_density(),
    )


@pytest.mark.filterwarnings("ignore:3 imputed tables are too few")
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_pools_as_separate_fits_do_and_is_saved_whole(feature, tmp_path):
    fit = pooled(feature)
    separate = [ps.fit(table, **arguments(feature)) for table in TABLES]
    profiles = TABLES[0][:3]
    each = [it.predict_cumulative_hazard(profiles, 2) for it in separate]
    band = fit.predict_cumulative_hazard(profiles, 2, level=0.95)
    sd = (band["upper"] - band["lower"]) / 3.92
    assert (np.abs(band["estimate"] - sum(each) / COUNT) < 0.3 * sd).all(axis=None)

    fit.save(tmp_path / "fit")
    for own, loaded in zip(results(fit), results(ps.load(tmp_path / "fit")), strict=True):
        assert np.isfinite(own).all(axis=None)
        np.testing.assert_allclose(loaded, own)


@pytest.mark.filterwarnings("ignore:3 imputed tables are too few")
class TestMethods:
    def test_each_tables_posterior_comes_back_from_the_pooled_draws(self):
        for table, own in zip(TABLES, each_table(pooled()), strict=True):
            alone = ps.fit(table, **arguments("plain"))
            assert np.abs((own.mean - alone.mean) / alone.sd).max() < 0.15

    def test_frailties_are_the_mean_over_the_tables(self):
        fit = pooled("frailty")
        each = [ps.Fit(**vars(it)).frailties()["estimate"] for it in each_table(fit)]
        np.testing.assert_allclose(fit.frailties()["estimate"], sum(each) / COUNT)
        assert not np.allclose(each[0], each[1], rtol=1e-3)

    def test_a_static_effect_stays_exactly_constant(self):
        fit = pooled("many strata, weighted")
        assert (fit.paths[..., 1:] == fit.paths[:, :1, 1:]).all()

    def test_strata_on_other_profiles_in_time_are_pooled_alike(self):
        first, *others = each_table(pooled("many strata, weighted"))
        doubled = replace(
            first, _strata=first._strata / 2, _strata_profiles=2 * first._strata_profiles
        )
        plain, mixed = (pooling.pooled([it, *others], seed=0) for it in (first, doubled))
        np.testing.assert_allclose(
            mixed._strata_profiles @ mixed._strata,
            plain._strata_profiles @ plain._strata,
            atol=1e-9,
        )

    def test_leaving_one_out_is_refused_by_name(self):
        with pytest.raises(ps.DataError, match=r"pools 3 imputed tables\. Use waic"):
            pooled().loo()
        with pytest.raises(ps.DataError, match="pools 3 imputed tables"):
            pooled().to_arviz(log_likelihood=True)

    def test_the_check_against_kaplan_and_meier_says_which_table_it_shows(self):
        legend = pooled().plot_kaplan_meier(by="arm").get_legend()
        assert "Kaplan-Meier, imputed table 1" in [it.get_text() for it in legend.get_texts()]

    def test_calibration_counts_each_subject_once(self):
        assert pooled().calibration(times=2, bins=3)["subjects"].sum() == pytest.approx(SIZE)

    def test_it_survives_pickling_and_prints_its_tables(self):
        copy = pickle.loads(pickle.dumps(pooled()))
        assert copy.waic() == pytest.approx(pooled().waic())
        assert "missing_information" in repr(copy) and "from 3 imputed tables" in repr(copy)

    def test_the_report_tells_of_the_pooling_and_refits_every_table(self, tmp_path):
        pooled().report(tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text(encoding="utf-8")
        assert "had been imputed 3 times" in page and "Missing information" in page
        assert float(re.search(r"largest shift of an estimate is ([\d.]+)", page)[1]) < 0.25

    @pytest.mark.parametrize(
        ("member", "damage"),
        [
            ("imputed_table_of_draw", lambda it: it[1:]),
            ("imputed_table_of_draw", lambda it: it + 1),
            ("imputed_design", lambda it: it[1:]),
            ("imputed_design", lambda it: it * np.nan),
            ("imputed_design_rows", lambda it: it + SIZE),
            ("imputed_stratum", lambda it: it + 5),
        ],
    )
    def test_a_damaged_file_is_refused(self, member, damage, tmp_path):
        pooled("imputed strata" if "stratum" in member else "plain").save(tmp_path / "fit")
        header, arrays = read_archive(tmp_path / "fit")
        write_archive(tmp_path / "fit", header, arrays | {member: damage(arrays[member])})
        with pytest.raises(ps.DataError, match="damaged"):
            ps.load(tmp_path / "fit")


def test_a_level_or_a_value_that_any_table_holds_has_been_seen():
    tables = [table.assign(stage=np.resize(["a", "b", "c"], SIZE)) for table in TABLES[:2]]
    tables[0]["stage"] = np.resize(["a", "b"], SIZE)
    tables[1].loc[tables[1].index[:2], "marker"] = 11.0, 12.0
    model = MODEL | {"formula": "stage + marker", "num_particles": 300}
    with pytest.warns((ps.InferenceWarning, ps.DataWarning)):  # that table 1 lacks the level
        fit = ps.fit_imputed(tables, "time", "event", **model)
    seen = {"stage": "c", "marker": 12.0}
    fit.predict_survival_function(seen, [1])
    fit.standardize(at=seen, times=[1])
    fit.hazard_ratios()
    with pytest.warns(ps.InferenceWarning, match="'marker' is 500, but runs from .* to 12 "):
        fit.predict_survival_function(seen | {"marker": 500.0}, [1])
