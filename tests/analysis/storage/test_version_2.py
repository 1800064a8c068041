"""`version_2.pslib` is `fit_everything()`, as the first release of that format saved it."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from pslib_jax.data.study.new_rows import read_study
from tests.analysis.storage.test_saving import as_npy, rewrite

KEPT = Path(__file__).with_name("version_2.pslib")


def make_table():
    """Evenly scattered values, which depend on no random generator."""
    u = np.outer(np.sqrt([2, 3, 5, 7, 11]), np.arange(1, 61)) % 1
    time = np.floor(-3 * np.log(u[0]))
    return pd.DataFrame(
        {
            "time": np.minimum(time, 5),
            "dead": time < 5,
            "seen": np.where((u[1] < 0.3) & (time > 1), 1, np.nan),
            **{"age": 40 + 40 * u[1], "east": u[2], "north": 900 * u[3], "dose": 1 + u[4]},
            **{"site": ["a", "b", "c"] * 20, "arm": ["u", "v"] * 30},
            "family": [f"f{i // 4}" for i in range(60)],
        }
    )


def fit_everything():
    formula = "arm + s(age, k=5) + s(east, north, k=6) + offset(log(dose))"
    roles = {"lower_col": "seen", "strata": "site", "frailty": "family", "resolution": 1}
    options = {"breakpoints": [2, 4], "static": ["s(age)"], "num_particles": 100}
    return ps.fit(make_table(), "time", "dead", formula=formula, **roles, **options)


def assert_equal(one, other):
    if isinstance(one, pd.DataFrame | pd.Index):
        assert one.equals(other)
    elif hasattr(one, "to_dict"):
        assert one.to_dict() == other.to_dict()
    elif dataclasses.is_dataclass(one):
        for field in dataclasses.fields(one):
            assert_equal(getattr(one, field.name), getattr(other, field.name))
    else:
        np.testing.assert_equal(one, other)


@pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")
@pytest.mark.parametrize("pareto_k", [np.nan, np.inf])
def test_every_field_comes_back(tmp_path, pareto_k):
    fit = fit_everything()
    fit = dataclasses.replace(
        fit,
        diagnostics=dataclasses.replace(fit.diagnostics, pareto_k=pareto_k),
        _quantiles=fit.paths[:27],
        _quantile_error=fit.sd,
    )
    fit.save(tmp_path / "fit")
    back = ps.load(tmp_path / "fit")
    assert_equal(back, fit)
    assert list(back._hyperparameters) == list(fit._hyperparameters) and repr(back) == repr(fit)


def test_the_kept_file_reads_rows_and_predicts_as_it_did():
    fit, table, arrays = ps.load(KEPT), make_table(), np.load(KEPT)
    study = read_study(fit._study.schema, table)
    for name in ("design", "basis", "offset", "stratum", "lower", "exit", "group"):
        np.testing.assert_allclose(getattr(study, name), arrays[name], atol=1e-10)
    # Row 1 is in the second stratum. Time 3 spends 2 in the first interval and 1 in the second.
    steady = arrays["curves"] @ arrays["basis"][1] + np.log(table.dose[1])
    log_hazard = arrays["paths"] @ arrays["design"][1] + arrays["strata"][..., 1] + steady[:, None]
    variance = fit._hyperparameters["frailty variance"]
    expected = ((1 + variance * (np.exp(log_hazard) @ [2, 1, 0])) ** (-1 / variance)).mean()
    survival = fit.predict_survival_function(table[1:2].drop(columns="family"), 3)
    assert survival.iloc[0, 0] == pytest.approx(expected, rel=1e-6)


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copy(KEPT, tmp_path))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("curves", lambda it: it[:, 1:]),
        ("strata", lambda it: it * np.nan),
        ("hyperparameter_0", lambda it: it[1:]),
        ("basis", lambda it: it[:, 1:]),
        ("stratum", lambda it: it + 1),
        ("group", lambda it: it - 1),
        ("lower", lambda it: it + 9),
    ],
)
def test_an_inconsistent_array_is_refused(copy, name, change):
    rewrite(copy, f"{name}.npy", lambda _: as_npy(change(np.load(KEPT)[name])))
    with pytest.raises(ps.DataError, match="damaged"):
        ps.load(copy)


@pytest.mark.parametrize(
    "change",
    [
        lambda it: it.update(optional=[]),
        lambda it: it.update(hyperparameters=[]),
        lambda it: it.update(version=0),
        lambda it: it["schema"].update(frailty=None),
        lambda it: it["schema"].update(strata=[["a"], ["a"], ["c"]]),
        lambda it: it["schema"].update(offsets=[["offset(arm)", 0]]),
        lambda it: it["schema"]["clock"].update(tick=-1),
        lambda it: it["schema"]["smooths"][0].update(linear=[99]),
        lambda it: it["schema"]["smooths"][0]["knots"].reverse(),
        lambda it: it["schema"]["smooths"][1]["loadings"].pop(),
        lambda it: it["schema"]["factors"][-1].update(code="x0.sum()"),
    ],
)
def test_an_inconsistent_header_is_refused(copy, change):
    def changed(raw):
        change(header := json.loads(raw))
        return json.dumps(header)

    rewrite(copy, "fit.json", changed)
    with pytest.raises(ps.DataError, match=r"damaged|altered"):
        ps.load(copy)
