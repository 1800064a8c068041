"""`version_3.pslib` is `with_profiles(fit_everything())`, as the first release of that format
saved it."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from tests.analysis.storage.test_saving import as_npy, rewrite
from tests.analysis.storage.test_version_2 import assert_equal, fit_everything, make_table

KEPT = Path(__file__).with_name("version_3.pslib")


def with_profiles(fit):
    """Its three strata share two shapes over its three intervals."""
    profiles = np.array([[1.0, -1.0], [1.0, 0.0], [1.0, 1.0]])
    return dataclasses.replace(fit, _strata=fit._strata[:, :2], _strata_profiles=profiles)


@pytest.mark.filterwarnings("ignore::pslib_jax.InferenceWarning")
def test_profiles_and_pulled_draws_come_back_and_give_the_same_tables(tmp_path):
    fit = with_profiles(fit_everything())
    fit.save(tmp_path / "fit")
    back = ps.load(tmp_path / "fit")
    assert_equal(back, fit)
    assert not back._pulled.deviations.flags.writeable
    for table in (lambda it: it.summary(0.8), lambda it: it.hazard_ratios(periods=[3])):
        pd.testing.assert_frame_equal(table(back), table(fit))


def test_the_kept_file_predicts_and_tabulates_as_it_did():
    fit, table, arrays = ps.load(KEPT), make_table(), np.load(KEPT)
    # Row 1 is in the second stratum. Time 3 spends 2 in the first interval and 1 in the second.
    steady = arrays["curves"] @ arrays["basis"][1] + np.log(table.dose[1])
    of_stratum = arrays["strata"][..., 1] @ arrays["strata_profiles"].T
    log_hazard = arrays["paths"] @ arrays["design"][1] + of_stratum + steady[:, None]
    variance = fit._hyperparameters["frailty variance"]
    expected = ((1 + variance * (np.exp(log_hazard) @ [2, 1, 0])) ** (-1 / variance)).mean()
    survival = fit.predict_survival_function(table[1:2].drop(columns="family"), 3)
    assert survival.iloc[0, 0] == pytest.approx(expected, rel=1e-6)
    ends = fit.summary().query("term == 'arm[T.v]'")[["lower", "upper"]]
    when_saved = [[-0.5829, 0.7122], [-0.7028, 0.909], [-0.7988, 1.5035]]
    np.testing.assert_allclose(ends, when_saved, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("strata_profiles", lambda it: it[:, 1:]),
        ("strata_profiles", lambda it: it[1:]),
        ("strata_profiles", lambda it: it * np.nan),
        ("pulled_deviations", lambda it: it[..., 1:]),
        ("pulled_fields", lambda it: it[1:]),
        ("pulled_pulls", lambda it: it[0]),
        ("pulled_centre", lambda it: it * np.nan),
        ("pulled_weights", lambda it: -it),
        ("pulled_weights", lambda it: 0 * it),
        ("pulled_surrogate_weights", lambda it: 2 * it),
        ("pulled_variances", lambda it: it.astype(int)),
    ],
)
def test_an_inconsistent_array_is_refused(tmp_path, name, change):
    copy = Path(shutil.copy(KEPT, tmp_path))
    rewrite(copy, f"{name}.npy", lambda _: as_npy(change(np.load(KEPT)[name])))
    with pytest.raises(ps.DataError, match="damaged"):
        ps.load(copy)
