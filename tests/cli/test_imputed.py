"""Imputed tables and event counts, through the command."""

import io

import numpy as np
import pandas as pd
import pytest

import pslib_jax as ps
from experiments.studies import incomplete, recurrent

FIT = "--duration time --event event --breakpoints 2 --num-particles 300 --out out"
STUDY = incomplete.simulate(200)
TABLES = incomplete.impute(STUDY, 3)


@pytest.fixture
def files(folder):
    for number, table in enumerate(TABLES, 1):
        table.to_csv(f"{number}.csv", index=False)
    stacked = pd.concat(it.assign(**{".imp": k}) for k, it in enumerate([STUDY, *TABLES]))
    stacked.to_csv("long.csv", index=False)


@pytest.mark.filterwarnings("ignore:3 imputed tables are too few")
@pytest.mark.parametrize("tables", ["1.csv 2.csv 3.csv --imputed", "long.csv --imputed .imp"])
def test_several_files_or_a_stacked_one_give_the_pooled_fit(pslib, files, tables):
    status, out, _ = pslib(f"fit {tables} {FIT}")
    expected = ps.fit_imputed(TABLES, "time", "event", breakpoints=[2], num_particles=300)
    assert status == 0 and "3 imputed tables" in out
    np.testing.assert_allclose(ps.load("out/fit.pslib").mean, expected.mean, atol=1e-4)
    assert "share of missing information" in " ".join(out.split())


def test_files_may_follow_the_flag(pslib, files):
    status, out, _ = pslib(f"fit {FIT} --imputed 1.csv 2.csv 3.csv")
    assert status == 0 and "3 imputed tables" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1.csv 2.csv", "several FILEs need --imputed"),
        ("1.csv --imputed", "--imputed needs several FILEs, or the column"),
        ("long.csv --imputed number", "no column 'number' (--imputed)"),
        ("1.csv 2.csv --imputed --competing", "--imputed"),
    ],
)
def test_mistakes_are_named(pslib, files, line, message):
    status, _, error = pslib(f"fit {line} {FIT}")
    assert status != 0 and message in error


def test_the_command_predicts_event_counts(pslib):
    options = {"formula": "arm", "frailty": "id", "breakpoints": [1], "num_particles": 200}
    fit = ps.fit(recurrent.simulate(100), **recurrent.COLUMNS, **options)
    fit.save("counts.pslib")
    (arms := pd.DataFrame({"arm": [0, 1]})).to_csv("arms.csv", index=False)
    status, out, _ = pslib("predict counts.pslib arms.csv --quantity event-count --times 2")
    assert status == 0
    counts = pd.read_csv(io.StringIO(out))["event_count"]
    np.testing.assert_allclose(counts, fit.predict_event_count(arms, 2).iloc[0], rtol=1e-5)
