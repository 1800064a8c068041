import inspect
import io

import jax
import matplotlib.image
import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax.analysis import fitting
from tests.analysis.handmade import PROFILES, SMALL, constant_hazard_fit, make_fit, make_table

STUDY = "study.csv --duration time --event dead"
QUICK = "--breakpoints 0.3 1 2.5 --num-particles 500"


def test_fit_prints_and_writes_the_librarys_result(pslib):
    status, out, _ = pslib(f"fit {STUDY} {QUICK} --seed 4 --level 0.8 --out deep/out")
    expected = ps.fit("study.csv", "time", "dead", seed=4, **SMALL)
    assert status == 0
    printed = pd.read_csv(io.StringIO(out.split("\n\n")[1]), sep=r"\s+")
    np.testing.assert_allclose(printed["mean"], expected.summary()["mean"], rtol=1e-3)
    pd.testing.assert_frame_equal(pd.read_csv("deep/out/summary.csv"), expected.summary(0.8))
    np.testing.assert_array_equal(ps.load("deep/out/fit.pslib").paths, expected.paths)
    assert matplotlib.image.imread("deep/out/effects.png").std() > 0


def test_a_european_file_with_named_events_and_a_gap(pslib):
    table = make_table()
    table.loc[3, "x"] = np.nan
    coded = table.assign(dead=table["dead"].map({True: "décédé", False: "vivant"}))
    coded.to_csv("study.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    reading = "--sep ; --decimal , --encoding cp1252 --event-value décédé --missing drop"
    status, _, err = pslib(f"fit {STUDY} {QUICK} {reading} --out out")
    assert status == 0
    assert err.startswith("pslib: warning: Dropped 1 of 120 rows.")
    expected = ps.fit(table.dropna(), "time", "dead", **SMALL)
    np.testing.assert_allclose(ps.load("out/fit.pslib").mean, expected.mean, atol=1e-4)


def test_every_argument_of_fit_has_a_flag(pslib, monkeypatch):
    given, accepted = {}, set(inspect.signature(ps.fit).parameters)
    monkeypatch.setattr(fitting, "fit", lambda data, **options: given.update(options) or make_fit())
    pslib(
        f"fit {STUDY} --formula x --entry a --id b --weights c --origin d --time-unit years "
        "--event-value 2 --missing drop --equal-events 9 --discount 0.4 --initial-mean -1 2 "
        "--initial-variance 9 --static x --method pslib --num-particles 7 --seed 3 --no-progress "
        "--lower l --strata s t --frailty f --resolution 0.5 --no-subsample "
        "--cluster g --no-robust --rounding nearest --expected r"
    )
    assert set(given) == accepted - {"data", "devices"}  # JAX objects have no spelling
    initial = given.pop("initial")
    assert (list(initial.mean), initial.cov) == ([-1, 2], 9)
    assert given == {
        **{"duration_col": "time", "event_col": "dead", "formula": "x", "entry_col": "a"},
        **{"id_col": "b", "weights_col": "c", "origin_col": "d", "time_unit": "years"},
        **{"event_value": "2", "missing": "drop", "static": ["x"], "method": "pslib"},
        **{"breakpoints": ps.EqualEvents(9), "evolution": ps.Discount(0.4)},
        **{"num_particles": 7, "seed": 3, "progress": False, "subsample": False},
        **{"lower_col": "l", "strata": ["s", "t"], "frailty": "f", "resolution": 0.5},
        **{"cluster_col": "g", "robust": False, "rounding": "nearest", "expected_col": "r"},
    }


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("study.csv --order 2", {"evolution": ps.Learned(order=2)}),
        ("study.csv --no-integrate --widths", {"evolution": ps.Learned(1, False, True)}),
        ("study.csv --learned --static", {"evolution": ps.Learned(), "static": True}),
        ("study.csv --method dense", {"method": "dense"}),
        ("--static study.csv", {"evolution": None, "static": True}),
        ("--static x --strata a b study.csv", {"static": ["x"], "strata": ["a", "b"]}),
        ("study.csv --event-value d\udcc3\udca9c\udcc3\udca8s", {"event_value": "décès"}),
    ],
)
def test_flags_reach_the_fit(pslib, monkeypatch, line, expected):
    given = {}
    monkeypatch.setattr(fitting, "fit", lambda data, **options: given.update(options) or make_fit())
    assert pslib(f"fit {line} --duration time --event dead")[0] == 0
    assert {name: given[name] for name in expected} == expected


def test_select_compares_orders(pslib, monkeypatch):
    monkeypatch.setattr(fitting, "fit_study", constant_hazard_fit)
    assert pslib(f"select {STUDY} --order 1 2 --discount 0.5 --folds 2 --out out")[0] == 0
    assert pd.read_csv("out/ranking.csv")["evolution"].nunique() == 3


def test_predict_prints_a_tidy_curve(pslib):
    _, out, _ = pslib("predict saved.pslib new.csv --times 1 2 --level 0.9 --id who")
    result = pd.read_csv(io.StringIO(out))
    expected = make_fit().predict_survival_function(PROFILES, [1, 2], level=0.9)
    assert list(result.columns) == ["subject", "time", "survival", "lower", "upper"]
    for column, part in {"survival": "estimate", "lower": "lower", "upper": "upper"}.items():
        wide = result.pivot(index="time", columns="subject", values=column)
        np.testing.assert_allclose(wide[PROFILES.index], expected[part])


@pytest.mark.parametrize(
    ("quantity", "times"),
    [("hazard", [2]), ("cumulative-hazard", [2]), ("restricted-mean", [2]), ("median", [])],
)
def test_predict_other_quantities(pslib, quantity, times):
    flags = f"--quantity {quantity} --conditional-after 0.5 {'--times 2' * len(times)}"
    result = pd.read_csv(io.StringIO(pslib(f"predict saved.pslib new.csv {flags}")[1]))
    name = quantity.replace("-", "_")
    expected = getattr(make_fit(), f"predict_{name}")(PROFILES, *times, conditional_after=0.5)
    assert list(result["subject"]) == [1, 2, 3]
    np.testing.assert_allclose(result[name], np.ravel(expected))


def test_labels_that_look_like_formulas_stay_text(pslib):
    labels = ["=1+1", "-3", '@a "b", <c> $d$']
    PROFILES.assign(who=labels).to_csv("new.csv", index=False)
    assert pslib("predict saved.pslib new.csv --times 1 --id who --out out")[:2] == (0, "")
    written = pd.read_csv("out/predictions.csv")
    assert list(written["subject"]) == ["'=1+1", "-3", f"'{labels[2]}"]
    assert matplotlib.image.imread("out/survival.png").std() > 0


def test_select_writes_the_librarys_ranking(pslib, monkeypatch):
    monkeypatch.setattr(fitting, "fit_study", constant_hazard_fit)
    status, out, _ = pslib(f"select {STUDY} --subsets --discount 0.5 0.9 --folds 2 --out out")
    evolutions = [ps.Discount(0.5), ps.Discount(0.9)]
    with pytest.warns(ps.InferenceWarning):
        expected = ps.select(
            "study.csv", "time", "dead", subsets=True, evolutions=evolutions, folds=2
        )
    assert status == 0
    assert out.startswith(repr(expected))
    assert "rank 8 warned: The particles collapsed." in out
    ranking = pd.read_csv("out/ranking.csv", index_col="rank", keep_default_na=False)
    pd.testing.assert_frame_equal(ranking, expected.table)
    assert ps.load("out/fit.pslib").names == expected.best.names


def test_simulate_writes_the_simulators_study(pslib, folder):
    line = "simulate --subjects 50 --covariates 1 --intervals 6 --scheme independent --seed 2"
    out = pslib(line)[1]
    pslib(f"{line} --out out")
    expected = ps.model.simulate(jax.random.key(2), 50, 1, 6, scheme="independent")
    assert out == (folder / "out/data.csv").read_text()
    columns = np.column_stack([expected.time, expected.event, expected.covariates])
    np.testing.assert_allclose(pd.read_csv("out/data.csv")[["time", "event", "x1"]], columns, 1e-6)
    truth = pd.read_csv("out/coefficients.csv")
    np.testing.assert_allclose(truth[["Intercept", "x1"]], expected.coefficients, 1e-6)
